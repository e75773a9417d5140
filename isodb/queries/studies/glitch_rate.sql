-- Glitches per second, by detector and orbital phase
-- These are the glitches found: those in discarded read-outs, or below the threshold, are not in the rate.
-- The threshold is a fraction of the ramp, so bright sources show fewer.
-- Without raw files, they are those that ESA's pipeline found, from `lws_glitch_counts`.
-- parameter: phase_step = 0.1: width of the ranges of orbital phase
-- plot: x=orbit_phase y=rate panels=detector
-- empty: no LWS glitches are counted; ingest LSPD with its statistics, LWGH with LSPD or LSCA, or raw files and what `isodb cal needs` names
WITH exposures AS (
    SELECT cal_set, tdt, s.simulated, getvariable('phase_step')::DOUBLE AS step, sum(exposure) AS exposure,
           (floor(avg(phase_at(o, (itk_start + itk_end) / 2)) / step) + 0.5) * step AS phase
    FROM scan_exposures() s JOIN observations o USING (tdt)
    SEMI JOIN (FROM provenance WHERE table_name = 'lws_glitches' AND step = 'lws_spd') USING (cal_set, tdt)
    WHERE instrument = 'LWS' GROUP BY cal_set, tdt, s.simulated
), counts AS (
    SELECT cal_set, tdt, detector, count(*) AS found FROM lws_glitches WHERE NOT in_flash GROUP BY ALL
), counted AS (
    SELECT cal_set, tdt, simulated, detector, exposure, phase, coalesce(found, 0) AS k
    FROM exposures CROSS JOIN (SELECT DISTINCT detector FROM lws_groups) LEFT JOIN counts USING (cal_set, tdt, detector)
    UNION ALL
    SELECT cal_set, tdt, c.simulated, detector, exposure,
           (floor(phase_at(o, itk) / getvariable('phase_step')::DOUBLE) + 0.5) * getvariable('phase_step')::DOUBLE, glitches
    FROM lws_glitch_counts c JOIN observations o USING (tdt) WHERE instrument = 'LWS'
), rates AS (
    SELECT *, k / exposure AS y, (cal_set, detector, phase) AS series, 0.0 AS x FROM counted WHERE phase IS NOT NULL
), points AS (
    SELECT *, sqrt(median(y) OVER (PARTITION BY series) * exposure + 1) / exposure AS y_err FROM rates
), kept AS (
    SELECT *, sum(k) FILTER (NOT outlier) OVER whole / sum(exposure) FILTER (NOT outlier) OVER whole AS mean
    FROM with_outliers(points) WINDOW whole AS (PARTITION BY series)
)
SELECT cal_set, detector, round(phase, 6) AS orbit_phase,
       count(*) FILTER (NOT outlier) AS n, count(*) FILTER (outlier) AS n_outliers,
       sum(k) FILTER (NOT outlier)::BIGINT AS glitches, sum(kept.exposure) FILTER (NOT outlier) AS exposure,
       any_value(mean) AS rate,
       -- Counting noise, or the scatter between observations if that is larger.
       sqrt(greatest(glitches, 1, sum((k - mean * kept.exposure) ^ 2) FILTER (NOT outlier)))
       / sum(kept.exposure) FILTER (NOT outlier) AS rate_err,
       bool_or(simulated) AS simulated
FROM kept GROUP BY cal_set, detector, phase
ORDER BY cal_set, detector[1] DESC, detector, phase
