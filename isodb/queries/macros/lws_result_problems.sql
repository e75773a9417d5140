-- The problems of LWS's final results, a row for each.
CREATE OR REPLACE MACRO lws_result_problems() AS TABLE
SELECT cal_set, tdt, problems FROM lws_checks
UNION ALL
-- A blend, or a line without a name, says nothing against the rest of its spectrum.
SELECT cal_set, tdt, 'displaced' FROM lws_lines WHERE contains(problems, 'displaced') AND tdt IS NOT NULL
UNION ALL
-- ESA's pipeline removed the drift of L01 and L03 only (Gry et al. 2003, section 4.4.1 and table 7.26).
SELECT cal_set, tdt, 'no_drift_correction' FROM catalogue.set_results JOIN catalogue.results USING (result_id, tdt)
WHERE step = 'lws_lsan' AND tdt IN (
    SELECT tdt FROM headers JOIN observations USING (tdt)
    WHERE aot IN ('L01', 'L03') AND starts_with(file, 'LSAN')
      AND keyword IN ('LORELDN', 'LORELOPT') AND (NOT logical OR number = 0))
