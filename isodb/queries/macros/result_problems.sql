-- The problems of each observation's final results, from the small tables that hold them.
CREATE OR REPLACE MACRO result_problems() AS TABLE
SELECT cal_set, tdt, instrument, joined_problems(list(DISTINCT problems)) AS problems FROM (
    SELECT cal_set, tdt, 'LWS' AS instrument, problems FROM lws_result_problems()
    UNION ALL
    SELECT cal_set, tdt, 'PHT', problems FROM pht_result_problems()
    UNION ALL
    SELECT cal_set, tdt, 'CAM', problems FROM cam_result_problems()
    UNION ALL
    SELECT cal_set, tdt, 'SWS', problems FROM sws_checks
    UNION ALL
    SELECT cal_set, tdt, 'SWS', 'undersampled' FROM sws_lines WHERE detected AND contains(problems, 'undersampled')
) WHERE problems IS NOT NULL GROUP BY ALL
