-- How fluxes change from set $a to set $b, on the points that are valid and nominal in both.
WITH a AS (SELECT * FROM lws_aar WHERE cal_set = $a AND tdt IN (SELECT unnest($tdts::VARCHAR[]))),
     b AS (SELECT * FROM lws_aar WHERE cal_set = $b AND tdt IN (SELECT unnest($tdts::VARCHAR[]))),
pairs AS (
    SELECT tdt, detector, coalesce(a.simulated, b.simulated) AS simulated,
           coalesce(a.valid AND a.nominal, false) AS in_a,
           coalesce(b.valid AND b.nominal, false) AS in_b,
           a.flux AS flux_a, b.flux AS flux_b, a.flux_err, b.wavelength - a.wavelength AS shift
    FROM a FULL JOIN b USING (tdt, itk, detector)
)
SELECT tdt, detector,
       count(*) FILTER (in_a AND in_b) AS n,
       count(*) FILTER (in_a AND NOT in_b) AS only_a,
       count(*) FILTER (in_b AND NOT in_a) AS only_b,
       median(flux_b / nullif(flux_a, 0)) FILTER (in_a AND in_b) AS median_ratio,
       median(flux_b - flux_a) FILTER (in_a AND in_b) AS median_change,
       max(abs(flux_b - flux_a) / nullif(flux_err, 0)) FILTER (in_a AND in_b) AS max_sigmas,
       median(shift) AS wavelength_shift,
       simulated
FROM pairs
GROUP BY tdt, detector, simulated
ORDER BY tdt, detector[1] DESC, detector
