WITH fits AS (
    SELECT *, 'LWS' AS instrument FROM lws_lines
    UNION ALL BY NAME
    SELECT *, 'SWS' AS instrument, CASE WHEN band[1] > '4' THEN band END AS setting FROM sws_lines
    UNION ALL BY NAME
    SELECT *, 'PHT' AS instrument, measurement::VARCHAR AS setting FROM pht_listed_lines
), weighted AS (
    SELECT *, flux_err ^ -2 AS weight, sum(flux * flux_err ^ -2) OVER same / sum(flux_err ^ -2) OVER same AS mean,
           flux_err ^ -2 / max(flux_err ^ -2) OVER same AS share
    FROM fits
    WINDOW same AS (PARTITION BY cal_set, result_id, spectrum, raster_point, raster_line, mode, setting, rest_wavelength)
), averaged AS (
    SELECT cal_set, tdt, instrument, spectrum, target, raster_point, raster_line, species, rest_wavelength, simulated,
           any_value(mean) AS flux,
           -- Detectors that disagree enlarge the error.
           sqrt(greatest(1, sum(weight * (weighted.flux - mean) ^ 2) / nullif(count(*) - 1, 0)) / sum(weight)) AS flux_err,
           bool_or(detected) AS is_seen, max(detection_sigmas) AS needed, min(upper_limit) AS lowest_limit,
           count(*) FILTER (contains(problems, 'broad')) > 0 AS is_band,
           weighted_avg(wavelength, coalesce(wavelength_err, 1) ^ -2) AS wavelength,
           weighted_avg(velocity, coalesce(wavelength_err, 1) ^ -2) AS velocity,
           min(velocity_err) AS velocity_err, weighted_avg(fwhm, weight) AS fwhm,
           weighted_avg(continuum, weight) AS continuum,
           sqrt(sum((weight * flux_sys_err) ^ 2)) / sum(weight) AS flux_sys_err,
           list(problems) FILTER (share > 0.1) AS own_problems
    FROM weighted
    GROUP BY cal_set, result_id, tdt, instrument, spectrum, target, raster_point, raster_line, mode, setting, species,
             rest_wavelength, simulated
), combined AS (
    SELECT * EXCLUDE (is_seen, is_band, needed, lowest_limit),
           -- Detectors may show together a line that neither does alone.
           coalesce(abs(flux) >= needed * flux_err AND (is_seen OR flux > 0 AND NOT is_band), is_seen) AS detected,
           -- Where a detector saw a line that the others deny, the limit lies a detection above the mean.
           CASE WHEN detected THEN NULL
                WHEN is_seen THEN greatest(flux, 0) + needed * flux_err
                ELSE lowest_limit END AS upper_limit
    FROM averaged
    UNION ALL BY NAME
    -- PHT-S's bands, and the nameless lines of results that were stored without a table of listed ones.
    SELECT cal_set, tdt, 'PHT' AS instrument, raster_point, raster_line, wavelength, fwhm, detected, simulated,
           flux / 1e4 AS flux, flux_err / 1e4 AS flux_err, [problems] AS own_problems
    FROM pht_lines
    WHERE contains(problems, 'broad') OR (cal_set, tdt) NOT IN (SELECT (cal_set, tdt) FROM pht_listed_lines)
)
SELECT c.* EXCLUDE (target), o.target, origin, joined_problems(own_problems) AS problems
FROM combined c JOIN origins() USING (cal_set, tdt, instrument) JOIN observations o USING (tdt, instrument)
UNION ALL BY NAME
SELECT c.* EXCLUDE (instrument), b.instrument, 'user' AS origin, joined_problems(own_problems) AS problems
FROM combined c JOIN spectra_binned b USING (spectrum, target)
