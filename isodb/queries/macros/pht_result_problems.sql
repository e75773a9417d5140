-- The problems of ISOPHOT's final results, a row for each.
CREATE OR REPLACE MACRO pht_result_problems() AS TABLE
(SELECT cal_set, tdt, joined_problems([problems, pht_problems(status, subtracted)]) AS problems FROM pht_photometry
 WHERE method IS DISTINCT FROM 'uncorrected'
 QUALIFY subtracted OR NOT bool_or(subtracted) OVER (PARTITION BY cal_set, tdt))
UNION ALL
(SELECT cal_set, tdt, pht_problems(bit_or(status), subtracted) FROM pht_spectra WHERE valid
 GROUP BY cal_set, tdt, measurement, subtracted
 QUALIFY subtracted OR NOT bool_or(subtracted) OVER (PARTITION BY cal_set, tdt))
UNION ALL
SELECT cal_set, tdt, problems FROM pht_lines WHERE detected
