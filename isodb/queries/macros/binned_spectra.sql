-- Processed and ingested spectra together. `id` tells them apart.
CREATE OR REPLACE MACRO binned_spectra() AS TABLE
SELECT *, hash(cal_set, result_id, raster_point, raster_line) AS id FROM (
    SELECT b.*, instrument, aot, target, ra, "dec",
           attitude_type = 'R' OR count(*) OVER (PARTITION BY cal_set, tdt) > 1 AS in_raster
    FROM lws_binned b JOIN observations USING (tdt)
    WHERE instrument = 'LWS'
    UNION ALL BY NAME
    SELECT *, false AS in_raster FROM spectra_binned
)
