-- The problems of ISOCAM's final results, a row for each.
CREATE OR REPLACE MACRO cam_result_problems() AS TABLE
SELECT cal_set, tdt, problems FROM cam_planes
UNION ALL
-- A source that is extended, crowded or at the edge says nothing against the others.
SELECT cal_set, tdt, 'unknown_start' FROM cam_sources WHERE contains(problems, 'unknown_start') AND n_pointings = 1
