-- The pointings and slew samples of all parallel and serendipity observations around a position.
WITH seen AS (
    SELECT tdt, result_id, simulated, utk, detector, wavelength, ra, "dec", brightness, brightness_err, n_samples
    FROM lws_pointings WHERE cal_set = $cal_set
    UNION ALL
    SELECT tdt, result_id, simulated, utk, detector, wavelength, ra, "dec", brightness, brightness_err, 1
    FROM lws_parallel WHERE cal_set = $cal_set AND valid AND pointing IS NULL AND mode = 'serendipity'
), beams AS (
    SELECT detector, arg_min(solid_angle, abs(b.wavelength - r.wavelength)) AS solid_angle
    FROM cal_lws_beam b JOIN cal_lws_rest r USING (cal_set, detector) WHERE cal_set = $cal_set GROUP BY detector
)
FROM seen JOIN beams USING (detector)
WHERE simulated = $simulated AND separation(ra, "dec", $ra, $dec) <= $radius
ORDER BY utk, wavelength
