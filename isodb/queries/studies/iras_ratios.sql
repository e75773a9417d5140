-- Mean ratio of ISO to IRAS: overall, by flux and by class
-- A source counts once, however often it was observed, since its IRAS error is the same each time.
-- plot: x=iras_jy y=ratio colour=sample panels=band log=x
-- empty unless FROM listed_sources WHERE coalesce(fnu_12, fnu_25, fnu_60, fnu_100) IS NOT NULL: the archive has no list of IRAS fluxes; add one with `isodb ingest --catalog iras FILE`
-- empty unless FROM iso_photometry: no spectrum or ISOPHOT source lies in an IRAS band; ingest LSAN, SWAA or PPAP files, and run `isodb process`
-- empty unless FROM iras_matches: no listed source with a flux in the same band lies within match_radius of a target, or has its name; ISOPHOT's fluxes count only if their background was subtracted
-- empty: every match fails a criterion; `isodb study iras_matches` says which, and --set changes them
WITH sources AS (
    SELECT cal_set, CASE WHEN cal_set IS NOT NULL THEN instrument END AS instrument, catalog, band, median(ratio) AS y, any_value(iras_jy) AS iras_jy,
           median(sqrt(abs(ratio_err ^ 2 - extrapolation_err ^ 2))) AS y_err, median(extrapolation_err) AS shared_err,
           min(class) AS class, bool_or(simulated) AS simulated
    FROM iras_comparison GROUP BY cal_set, 2, catalog, band, source, iras_comparison.iras_jy
), samples AS (
    SELECT *, 'all' AS sample, NULL AS label FROM sources
    UNION ALL
    SELECT *, 'flux', CASE WHEN iras_jy < 10 THEN 'under 10 Jy' WHEN iras_jy < 30 THEN '10-30 Jy'
                           WHEN iras_jy < 100 THEN '30-100 Jy' WHEN iras_jy < 400 THEN '100-400 Jy' ELSE 'over 400 Jy' END
    FROM sources
    UNION ALL
    SELECT *, 'class', class FROM sources WHERE class IS NOT NULL
), points AS (
    SELECT *, (cal_set, instrument, catalog, band, sample, label) AS series, 0.0 AS x FROM samples
)
SELECT cal_set, instrument, catalog, band, sample, label,
       count(*) FILTER (NOT outlier) AS n, count(*) FILTER (outlier) AS n_outliers,
       median(p.iras_jy) AS iras_jy, avg(y) FILTER (NOT outlier) AS ratio, stddev(y) FILTER (NOT outlier) AS scatter,
       avg(shared_err) FILTER (NOT outlier) AS extrapolation_err,
       sqrt(greatest(scatter, median(y_err) FILTER (NOT outlier)) ^ 2 / n + extrapolation_err ^ 2) AS ratio_err,
       bool_or(simulated) AS simulated
FROM with_outliers(points) p GROUP BY cal_set, instrument, catalog, band, sample, label
ORDER BY cal_set, instrument, catalog, len(band), band, sample, median(p.iras_jy)
