-- The level that each processed observation started from.
CREATE OR REPLACE MACRO origins() AS TABLE
SELECT cal_set, s.tdt, instrument,
       CASE WHEN bool_or(step IN ('lws_spd', 'pht_ramps', 'cam_frames')) THEN 'raw'
            WHEN bool_or(step IN ('lws_spd_import', 'lws_parallel')) THEN 'spd'
            ELSE 'product' END AS origin
FROM catalogue.set_results s JOIN catalogue.results USING (result_id)
WHERE s.tdt IS NOT NULL
GROUP BY cal_set, s.tdt, instrument
