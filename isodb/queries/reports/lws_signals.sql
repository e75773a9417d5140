-- The valid science ramps of observations, with the dark and the response that hold for each.
-- `photocurrent` has the set's corrections; `measured` has none but the cut to a quarter second.
WITH ramps AS (
    SELECT tdt, detector, itk, s.scan, s.direction, s.raster_point, s.raster_line, s.simulated,
           grating_commanded, grating_position, fp_position,
           coalesce(t.photocurrent, n.photocurrent, q.photocurrent, s.photocurrent) AS photocurrent,
           coalesce(t.photocurrent_err, n.photocurrent_err, q.photocurrent_err, s.photocurrent_err) AS photocurrent_err,
           coalesce(q.photocurrent, s.photocurrent) AS measured,
           coalesce(q.corrected, false) OR (mechanism_status >> 4 & 1023) BETWEEN 1 AND 22 AS is_short
    FROM lws_spd s
    LEFT JOIN lws_quarter_second q USING (cal_set, tdt, itk, detector)
    LEFT JOIN lws_strong_source n USING (cal_set, tdt, itk, detector)
    LEFT JOIN lws_steady t USING (cal_set, tdt, itk, detector)
    WHERE cal_set = $cal_set AND tdt IN (SELECT unnest($tdts::VARCHAR[])) AND coalesce(q.valid, s.valid)
), scans AS (
    SELECT tdt, detector, group_number, s.itk_start, dark, response, drift, itk_reference
    FROM lws_scans s JOIN lws_groups g USING (cal_set, tdt, group_number, detector)
    WHERE cal_set = $cal_set AND tdt IN (SELECT unnest($tdts::VARCHAR[]))
)
SELECT r.*, group_number, itk_start AS scan_start, dark, response,
       1 + coalesce(drift, 0) * (itk - itk_reference) / 16384 AS drift
FROM ramps r ASOF JOIN scans s ON r.tdt = s.tdt AND r.detector = s.detector AND r.itk >= s.itk_start
WHERE response > 0
ORDER BY r.tdt, itk, r.detector
