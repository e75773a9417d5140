-- What needs a look in each LWS observation
-- The checks of Gry et al. (2003), section 4.2, their list of observations with warm detectors (section 6.8),
-- and the fallbacks that isodb took.
-- plot: x=revolution y=valid_share colour=aot
WITH tried AS (
    SELECT cal_set, tdt FROM provenance WHERE table_name = 'lws_spd'
    UNION SELECT cal_set, tdt FROM failures WHERE instrument = 'LWS'
), detectors AS (
    SELECT cal_set, tdt, count(*) AS n, count(flux) AS n_valid, count(*) FILTER (status & 2 > 0) AS n_saturated,
           avg(flux) < -3 * avg(flux_sys_err) - 3 * avg(flux_err) / sqrt(count(flux)) AS negative,
           count(flux) > 1 AND min(flux) = max(flux) AS flat
    FROM lws_aar WHERE nominal GROUP BY cal_set, tdt, detector
), spectra AS (
    SELECT cal_set, tdt, sum(n)::BIGINT AS n, sum(n_valid) / sum(n) AS valid_share, sum(n_saturated) / sum(n) AS saturated_share,
           bool_or(negative) AS negative, bool_or(flat) AS flat, bool_or(n_valid = 0) AS dead
    FROM detectors GROUP BY cal_set, tdt
), gaps AS (SELECT cal_set, tdt, sum(lost_ramps)::BIGINT AS lost_ramps FROM scan_exposures() GROUP BY ALL),
groups AS (SELECT cal_set, tdt, NOT bool_and(bracketed) AS one_flash FROM lws_groups GROUP BY ALL),
flashes AS (SELECT cal_set, tdt, bool_or(closed) IS NOT TRUE AS all_open FROM lws_flashes GROUP BY ALL),
warm AS (SELECT DISTINCT cal_set, tdt, true AS warm FROM cal_lws_warm_up),
profiles AS (
    SELECT cal_set, tdt, true AS has_profile FROM provenance
    WHERE table_name = 'lws_aar' AND contains(parameters, '"remove_profile": false')
),
failed AS (SELECT cal_set, tdt, step FROM failures WHERE instrument = 'LWS')
SELECT *, nullif(concat_ws(', ',
           'failed at ' || step,
           CASE WHEN coalesce(valid_share, 0) = 0 THEN 'no spectrum' WHEN dead THEN 'detector without data' END,
           CASE WHEN negative THEN 'negative' END,
           CASE WHEN flat THEN 'flat' END,
           CASE WHEN lost_ramps > 0 THEN 'telemetry gaps' END,
           CASE WHEN saturated_share > 0 THEN 'saturated' END,
           CASE WHEN attitude_error > 0 THEN 'attitude error' END,
           CASE WHEN warm THEN 'warm detectors' END,
           CASE WHEN has_profile THEN 'grating profile left in' END,
           CASE WHEN all_open THEN 'no closed flash' END,
           CASE WHEN one_flash THEN 'response from one flash' END), '') AS problems
FROM tried JOIN (FROM observations WHERE instrument = 'LWS') USING (tdt)
LEFT JOIN spectra USING (cal_set, tdt) LEFT JOIN gaps USING (cal_set, tdt) LEFT JOIN groups USING (cal_set, tdt)
LEFT JOIN flashes USING (cal_set, tdt) LEFT JOIN warm USING (cal_set, tdt) LEFT JOIN failed USING (cal_set, tdt)
LEFT JOIN profiles USING (cal_set, tdt)
ORDER BY cal_set, problems IS NULL, tdt
