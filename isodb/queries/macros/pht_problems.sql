-- What the status word of an ISOPHOT flux says against it.
CREATE OR REPLACE MACRO pht_problems(status, subtracted) AS
nullif(concat_ws(', ', CASE WHEN NOT subtracted THEN 'background_included' END,
                       CASE WHEN status & 2048 > 0 THEN 'drifting' END,
                       CASE WHEN status & 1024 > 0 THEN 'extrapolated' END,
                       CASE WHEN status & 32768 > 0 THEN 'glitches' END,
                       CASE WHEN status & 8192 > 0 THEN 'incomplete' END,
                       CASE WHEN status & 16384 > 0 THEN 'poor_fit' END), '')
