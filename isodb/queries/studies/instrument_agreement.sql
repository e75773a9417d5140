-- Ratio of two instruments' spectra of one target, where they overlap
-- A target is the same by name or by position. An ingested spectrum of no stated instrument counts as its own.
-- parameter: match_radius = 60: largest distance of a match, in arcsec
-- plot: x=wavelength y=ratio
WITH spectra AS (
    SELECT *, concat_ws(' ', instrument, tdt, spectrum) AS label, coalesce(upper(instrument), result_id) AS maker,
           name_key(target) AS key
    FROM binned_spectra() WHERE NOT in_raster
), candidates AS (  -- each pair has an ingested spectrum, as long as only LWS is processed
    SELECT a.id AS a_id, b.id AS b_id
    FROM spectra a JOIN (FROM spectra WHERE tdt IS NULL) b ON a.maker <> b.maker
    WHERE (a.tdt IS NOT NULL OR a.label < b.label)
      AND (a.key = b.key OR separation(a.ra, a."dec", b.ra, b."dec") <= getvariable('match_radius')::DOUBLE)
), pairs AS (
    SELECT a, b FROM candidates JOIN spectra a ON a.id = a_id JOIN spectra b ON b.id = b_id
), bins AS (
    SELECT a.id AS a_id, b.id AS b_id, coalesce(a.cal_set, b.cal_set) AS cal_set, a.target, a.label AS first, b.label AS second,
           a.simulated OR b.simulated AS simulated, exp((bin + 0.5) * bin_width()) AS at,
           b.flux_jy[bin - b.first_bin + 1] / nullif(a.flux_jy[bin - a.first_bin + 1], 0) AS value
    FROM (SELECT *, unnest(range(greatest(a.first_bin, b.first_bin),
                                 least(a.first_bin + len(a.flux_jy), b.first_bin + len(b.flux_jy)))) AS bin FROM pairs)
    WHERE least(a.coverage[bin - a.first_bin + 1], b.coverage[bin - b.first_bin + 1]) >= 0.5
)
SELECT cal_set, target, first, second, median("at") AS wavelength, count(value) AS n, median(value) AS ratio,
       CASE WHEN n > 2 THEN 1.2533 * 1.4826 * mad(value) / sqrt(n) END AS ratio_err, simulated
FROM bins GROUP BY a_id, b_id, cal_set, target, first, second, simulated
ORDER BY cal_set, target, first, second
