-- Every dark measurement, with its place in the mission and the orbit
-- Each instrument has its own unit.
-- plot: x=temperature y=dark panels=detector
-- empty: no observation has a dark measurement; ingest LIAC, LSCA or LIPD files of LWS, or read-outs of ISOPHOT or ISOCAM, and run `isodb process`
WITH measured AS (
    SELECT *, 'A' AS unit FROM lws_darks()
    UNION ALL BY NAME SELECT *, 'V/s' AS unit FROM pht_darks()
    UNION ALL BY NAME SELECT *, 'ADU/G/s' AS unit FROM cam_darks()
), points AS (
    SELECT *, (cal_set, instrument, detector) AS series, revolution::DOUBLE AS x, dark AS y, dark_err AS y_err
    FROM measured
)
FROM with_outliers(points)
ORDER BY cal_set, tdt, instrument, itk, detector_order(detector)
