-- Processed and ingested spectra together. `id` tells them apart.
CREATE OR REPLACE MACRO binned_spectra() AS TABLE
SELECT *, hash(cal_set, result_id, spectrum, raster_point, raster_line) AS id FROM (
    SELECT b.*, aot, target, ra, "dec",
           coalesce(attitude_type = 'R', false) OR n_rows > 1 AS in_raster
    FROM (SELECT *, 'LWS' AS instrument FROM lws_binned UNION ALL BY NAME SELECT *, 'SWS' AS instrument FROM sws_binned) b
    JOIN observations USING (tdt, instrument)
    JOIN (SELECT result_id, n_rows FROM catalogue.results WHERE table_name IN ('lws_binned', 'sws_binned')) USING (result_id)
    UNION ALL BY NAME
    -- The several tables of one file are likely to be several positions.
    SELECT *, count(*) OVER (PARTITION BY result_id) > 1 AS in_raster FROM spectra_binned
)
