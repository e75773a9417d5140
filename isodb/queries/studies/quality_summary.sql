-- What needs a look in each observation
-- The problems of its results, whichever instrument it is of; `problem_names` explains each. For LWS, also
-- the checks of Gry et al. (2003), section 4.2, their list of observations with warm detectors (section 6.8),
-- and the fallbacks that isodb took.
-- plot: x=revolution y=valid_share colour=aot
-- empty: the set has no results; ingest files, and run `isodb process`
WITH tried AS (
    SELECT cal_set, tdt, instrument FROM catalogue.set_results JOIN provenance USING (cal_set, tdt, table_name)
    WHERE instrument <> 'LWS' OR table_name = 'lws_aar' OR step IN ('lws_spd', 'lws_spd_import')
    UNION SELECT cal_set, tdt, instrument FROM failures
), detectors AS (
    SELECT cal_set, tdt, count(*) AS n, count(flux) AS n_valid, count(*) FILTER (status & 2 > 0) AS n_saturated,
           avg(flux) < -4 * avg(flux_sys_err) - 4 * avg(flux_err) / sqrt(count(flux)) AS negative,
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
of_lws AS (
    SELECT cal_set, tdt, instrument, n, valid_share, saturated_share, lost_ramps, [
               CASE WHEN coalesce(valid_share, 0) = 0 THEN 'no spectrum' WHEN dead THEN 'detector without data' END,
               CASE WHEN negative THEN 'negative' END,
               CASE WHEN flat THEN 'flat' END,
               CASE WHEN lost_ramps > 0 THEN 'telemetry gaps' END,
               CASE WHEN saturated_share > 0.05 THEN 'saturated' END,  -- fewer may be by glitches
               CASE WHEN warm THEN 'warm detectors' END,
               CASE WHEN all_open THEN 'no closed flash' END,
               CASE WHEN one_flash THEN 'response from one flash' END] AS signs
    FROM tried LEFT JOIN spectra USING (cal_set, tdt) LEFT JOIN gaps USING (cal_set, tdt) LEFT JOIN groups USING (cal_set, tdt)
    LEFT JOIN flashes USING (cal_set, tdt) LEFT JOIN warm USING (cal_set, tdt)
    WHERE instrument = 'LWS'
), named AS (
    SELECT * EXCLUDE (problems), ['failed at ' || step] || coalesce(signs, []) || [CASE WHEN attitude_error > 0 THEN 'attitude error' END]
           || coalesce(string_split(replace(problems, 'grating_profile', 'grating profile left in'), ', '), []) AS names
    FROM tried JOIN observations USING (tdt, instrument) LEFT JOIN of_lws USING (cal_set, tdt, instrument)
    LEFT JOIN failures USING (cal_set, tdt, instrument) LEFT JOIN result_problems() USING (cal_set, tdt, instrument)
)
SELECT *, nullif(array_to_string([name FOR name, i IN names IF list_position(names, name) = i], ', '), '') AS problems
FROM named ORDER BY cal_set, problems IS NULL, tdt, instrument
