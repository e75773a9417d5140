-- Scatter between repeated observations of a target
-- From synthetic photometry of single pointings under the same name. Those with a problem are left out, and counted.
-- Outliers stay in, since they may be the source's bursts. The quiet scatter is that without them.
-- parameter: min_coverage = 0.75: share of the band that the spectrum must cover
-- plot: x=flux_jy y=scatter colour=band log=x
-- empty: no target has two spectra that cover the same band; ingest repeated observations, and run `isodb process`
WITH fluxes AS (
    SELECT *, (cal_set, name_key(target), band) AS series, 0.0 AS x, flux_jy AS y, flux_err_jy AS y_err
    FROM band_fluxes()
    WHERE tdt IS NOT NULL AND target IS NOT NULL AND NOT in_raster AND coverage >= getvariable('min_coverage')::DOUBLE
), points AS (FROM fluxes WHERE own_problems IS NULL),
flagged AS (SELECT series, count(own_problems) AS n_flagged FROM fluxes GROUP BY series),
means AS (
    SELECT series, cal_set, min(target) AS target, band, count(*) AS n, count(*) FILTER (outlier) AS n_outliers,
           avg(y) AS flux_jy, stddev(y) AS deviation, bool_or(simulated) AS simulated,
           stddev(y) FILTER (NOT outlier) / nullif(abs(avg(y) FILTER (NOT outlier)), 0) AS quiet_scatter
    FROM with_outliers(points) GROUP BY cal_set, band, series HAVING n > 1
)
SELECT *, deviation / sqrt(n) AS flux_err_jy, deviation / nullif(abs(flux_jy), 0) AS scatter,
       scatter / sqrt(2 * (n - 1)) AS scatter_err
FROM means JOIN flagged USING (series) ORDER BY cal_set, target, band
