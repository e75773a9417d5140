-- The photometry of each map, from a table of `cam_cells_near` that also has each cell's `area` within an aperture of
-- `whole` square arcsec. `radius` is that of a circle, for its aperture correction.
CREATE OR REPLACE MACRO cam_aperture_sums(shared, whole, radius, sky_inner, sky_outer, least_coverage) AS TABLE
WITH marked AS (
    SELECT *, coalesce(distance BETWEEN sky_inner AND sky_outer, false) AS is_sky,
           sum_err ^ 2 + coalesce(pattern_err, 0) ^ 2 AS cell_variance, contains(problems, 'dead_pixels') AS is_cut
    FROM query_table(shared)
), sums AS (
    SELECT cal_set, tdt, plane, "filter", wavelength, polariser, bool_or(simulated) AS simulated,
           sky_inner IS NOT NULL OR sky_outer IS NOT NULL AS has_ring,
           sum(area) AS seen, sum(area * filled) / whole AS coverage,
           median(brightness) FILTER (is_sky) AS background, if(has_ring, background, 0) AS sky,
           sum(area * brightness) - sky * seen AS net,
           sum(area ^ 2 * cell_variance)
           + if(has_ring, pi() / 2 * sum(cell_variance) FILTER (is_sky) * (seen / count(*) FILTER (is_sky)) ^ 2, 0) AS variance,
           coalesce(sum(area * memory_err) - seen * coalesce(median(memory_err) FILTER (is_sky), 0), 0) AS of_memory,
           coalesce(sum(area * start_err) - seen * coalesce(median(start_err) FILTER (is_sky), 0), 0) AS of_start,
           sum(area * brightness) FILTER (is_cut) - sky * sum(area) FILTER (is_cut) AS cut,
           bool_or(is_cut AND distance < grid_cell) AS is_cut_inside,
           list(DISTINCT problems) FILTER (area > 1e-3 * grid_cell ^ 2) AS of_cells,
           1e9 * radians(1 / 3600) ^ 2 AS to_mjy
    FROM marked GROUP BY cal_set, tdt, plane, "filter", wavelength, polariser
), corrected AS (
    SELECT sums.*, n_images, coverage >= least_coverage - 1e-6 AS is_whole,
           -- The flat under a source, and its projection, are good to about 0.8%.
           sqrt(of_memory ^ 2 + of_start ^ 2 + (0.008 * net) ^ 2) AS systematic,
           cam_growth(growth, growth_step, radius) - if(
               has_ring,
               (cam_growth(growth, growth_step, sky_outer) - cam_growth(growth, growth_step, sky_inner))
               * radius ^ 2 / (sky_outer ^ 2 - sky_inner ^ 2),
               0
           ) AS enclosed
    FROM sums LEFT JOIN cam_planes USING (cal_set, tdt, plane) WHERE seen > 1e-9
)
SELECT cal_set, tdt, plane, "filter", wavelength, polariser,
       if(is_whole, net * to_mjy, NULL) AS flux,
       if(is_whole, sqrt(variance + systematic ^ 2) * to_mjy, NULL) AS flux_err,
       net / seen AS brightness, background, least(coverage, 1) AS coverage, simulated,
       if(is_whole AND variance IS NOT NULL, systematic * to_mjy, NULL) AS flux_sys_err,
       1 / enclosed AS aperture_correction,
       joined_problems([
           -- A cut star spoils the flux only if it lies in the middle, or gives a good part of it.
           array_to_string([
               name FOR name IN string_split(joined_problems(of_cells), ', ')
               IF name <> 'dead_pixels' OR is_cut_inside OR abs(cut) > greatest(0.1 * abs(net), sqrt(variance))
           ], ', ').nullif(''),
           CASE WHEN abs(of_start) > greatest(if(n_images > 1, 0.1, 0.06) * abs(net), if(n_images > 1, 2, 1) * sqrt(variance))
                THEN 'unknown_start' END,
           CASE WHEN coverage < 0.999 - 1e-6 THEN 'incomplete' END
       ]) AS problems
FROM corrected ORDER BY cal_set, tdt, wavelength, plane
