-- How fluxes change from set $a to set $b, on the points that are valid and nominal in both.
WITH a AS (SELECT * FROM lws_aar WHERE cal_set = $a AND tdt IN (SELECT unnest($tdts::VARCHAR[]))),
     b AS (SELECT * FROM lws_aar WHERE cal_set = $b AND tdt IN (SELECT unnest($tdts::VARCHAR[]))),
-- The other instruments' results, each with what tells it from the others of its observation.
others AS (
    FROM (
        SELECT cal_set, tdt, simulated, concat_ws(' ', detector, filter) AS detector, valid, flux, flux_err,
               (measurement, aperture, polariser)::VARCHAR AS point
        FROM pht_photometry WHERE method IS DISTINCT FROM 'uncorrected'
        UNION ALL SELECT cal_set, tdt, simulated, 'PHT-S', valid, flux, flux_err,
                         concat_ws(' ', measurement, raster_point, raster_line, pixel)
        FROM pht_spectra
        UNION ALL SELECT cal_set, tdt, simulated, concat_ws(' ', detector, filter), brightness IS NOT NULL, brightness,
                         brightness_err, concat_ws(' ', plane, x, y, grid_cell, grid_angle, grid_width, grid_height)
        FROM cam_maps
    ) WHERE cal_set IN ($a, $b) AND tdt IN (SELECT unnest($tdts::VARCHAR[]))
),
pairs AS (
    SELECT tdt, detector, coalesce(a.simulated, b.simulated) AS simulated,
           coalesce(a.valid AND a.nominal, false) AS in_a,
           coalesce(b.valid AND b.nominal, false) AS in_b,
           a.flux AS flux_a, b.flux AS flux_b, a.flux_err, b.wavelength - a.wavelength AS shift,
           b.flux - a.flux AS change
    FROM a FULL JOIN b USING (tdt, itk, detector)
    UNION ALL
    SELECT tdt, detector, coalesce(a.simulated, b.simulated), coalesce(a.valid, false), coalesce(b.valid, false),
           a.flux, b.flux, a.flux_err, NULL, NULL -- their units are not those of the change
    FROM (FROM others WHERE cal_set = $a) a FULL JOIN (FROM others WHERE cal_set = $b) b USING (tdt, detector, point)
)
SELECT tdt, detector,
       count(*) FILTER (in_a AND in_b) AS n,
       count(*) FILTER (in_a AND NOT in_b) AS only_a,
       count(*) FILTER (in_b AND NOT in_a) AS only_b,
       median(flux_b / nullif(flux_a, 0)) FILTER (in_a AND in_b) AS median_ratio,
       median(change) FILTER (in_a AND in_b) AS median_change,
       max(abs(flux_b - flux_a) / nullif(flux_err, 0)) FILTER (in_a AND in_b) AS max_sigmas,
       median(shift) AS wavelength_shift,
       simulated
FROM pairs
GROUP BY tdt, detector, simulated
ORDER BY tdt, detector[1] DESC, detector
