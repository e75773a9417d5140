-- Ratio of two instruments' spectra of one target, where they overlap
-- A target is the same by name or by position. An ingested spectrum of no stated instrument counts as its own.
-- Bins that have a problem on either side are left out, and counted.
-- parameter: match_radius = 60: largest distance of a match, in arcsec
-- plot: x=wavelength y=ratio
-- empty: no target has overlapping spectra of two instruments; ingest its SWAA and LSAN, and run `isodb process`
WITH pht_s AS (  -- the other spectra of iso_spectra are stored on the common grid too
    SELECT hash(cal_set, tdt, part) AS id, *, floor(ln(wavelength) / bin_width())::INTEGER AS bin
    FROM iso_spectra WHERE instrument = 'PHT' AND tdt IS NOT NULL
), sides AS MATERIALIZED (
    SELECT *, concat_ws(' ', instrument, tdt, spectrum) AS label, coalesce(upper(instrument), result_id) AS maker,
           name_key(target) AS key, floor("dec" * 3600 / getvariable('match_radius')::DOUBLE) AS strip
    FROM (
        SELECT id, cal_set, tdt, instrument, spectrum, target, ra, "dec", result_id, simulated
        FROM binned_spectra() WHERE NOT in_raster
        UNION ALL BY NAME
        SELECT DISTINCT id, cal_set, tdt, instrument, o.target, ra, "dec", o.simulated
        FROM pht_s JOIN observations o USING (tdt, instrument) WHERE attitude_type IS DISTINCT FROM 'R'
    )
), candidates AS (  -- strips of declination keep the join small
    SELECT a, b FROM sides a JOIN sides b ON a.key = b.key AND a.maker <> b.maker
    UNION
    SELECT a, b FROM sides a CROSS JOIN (VALUES (-1), (0), (1)) AS t(step)
    JOIN sides b ON b.strip = a.strip + step AND a.maker <> b.maker
    WHERE separation(a.ra, a."dec", b.ra, b."dec") <= getvariable('match_radius')::DOUBLE
), pairs AS (
    SELECT a.id AS a_id, b.id AS b_id, coalesce(a.cal_set, b.cal_set) AS cal_set, a.target, a.label AS first,
           b.label AS second, a.simulated OR b.simulated AS simulated
    FROM candidates
    WHERE coalesce(a.cal_set = b.cal_set, true) AND (a.tdt IS NULL, a.label) < (b.tdt IS NULL, b.label)
), bins AS (
    SELECT id, bin, flux, problems IS NOT NULL OR len([own FOR own IN spans IF bin >= own.first AND bin < own.stop]) > 0 AS is_flagged
    FROM (
        SELECT id, problems,
               [{'first': part_first_bin[i], 'stop': part_first_bin[i] + part_edges[i + 1] - part_edges[i]}
                    FOR names, i IN coalesce(part_problems, []) IF names <> ''] AS spans,
               unnest(range(first_bin, first_bin + len(flux_jy))) AS bin, unnest(flux_jy) AS flux,
               unnest(coverage) AS seen
        FROM binned_spectra() WHERE id IN (SELECT unnest([a_id, b_id]) FROM pairs)
    ) WHERE seen >= 0.5
    UNION ALL
    SELECT id, bin, avg(flux_jy), bool_or(problems <> 'background_included') IS TRUE FROM pht_s GROUP BY id, bin
), ratios AS (
    SELECT pairs.*, exp((a.bin + 0.5) * bin_width()) AS "at", a.is_flagged OR b.is_flagged AS has_problem,
           CASE WHEN NOT has_problem THEN b.flux / nullif(a.flux, 0) END AS value
    FROM pairs JOIN bins a ON a.id = a_id JOIN bins b ON b.id = b_id AND b.bin = a.bin
)
SELECT cal_set, target, first, second, median("at") AS wavelength, count(value) AS n, median(value) AS ratio,
       CASE WHEN n > 2 THEN 1.2533 * 1.4826 * mad(value) / sqrt(n) END AS ratio_err, simulated,
       count(*) FILTER (has_problem) AS n_flagged
FROM ratios GROUP BY a_id, b_id, cal_set, target, first, second, simulated
ORDER BY cal_set, target, first, second
