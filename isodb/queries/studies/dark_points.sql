-- Every dark measurement, with its place in the mission and the orbit
-- LWS measures its dark signal at the start of each closed flash (Gry et al. 2003, section 5.4).
-- plot: x=temperature y=dark panels=detector
WITH measured AS (
    SELECT cal_set, instrument, detector, tdt, itk, revolution, phase_at(o, itk) AS orbit_phase,
           dark, dark_err, detector_temperature AS temperature, f.simulated
    FROM lws_flashes f JOIN observations o USING (tdt)
    WHERE instrument = 'LWS' AND closed
), points AS (
    SELECT *, (cal_set, instrument, detector) AS series, revolution::DOUBLE AS x, dark AS y, dark_err AS y_err
    FROM measured
)
FROM with_outliers(points)
ORDER BY cal_set, tdt, itk, detector[1] DESC, detector
