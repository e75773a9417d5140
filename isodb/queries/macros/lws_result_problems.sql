-- The problems of LWS's final results, a row for each.
CREATE OR REPLACE MACRO lws_result_problems() AS TABLE
SELECT cal_set, tdt, problems FROM lws_checks
UNION ALL
-- A blend, or a line without a name, says nothing against the rest of its spectrum.
SELECT cal_set, tdt, 'displaced' FROM lws_lines WHERE contains(problems, 'displaced') AND tdt IS NOT NULL
