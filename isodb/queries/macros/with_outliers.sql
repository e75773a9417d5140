-- Adds `sigmas` and `outlier` to a table with the columns series, x, y and y_err.
-- Each series gets a line through the medians of its outer thirds, which outliers cannot pull; a constant x
-- gives the plain median. An outlier lies 4 sigma from it, by the scatter or by its own error, whichever is larger.
-- Series of fewer than five points have none.
CREATE OR REPLACE MACRO with_outliers(points) AS TABLE
WITH given AS (FROM query_table(points) WHERE isfinite(x) AND isfinite(y)),
thirds AS (SELECT series, x, y, ntile(3) OVER (PARTITION BY series ORDER BY x, y) AS third FROM given),
slopes AS (
    SELECT series,
           coalesce((median(y) FILTER (third = 3) - median(y) FILTER (third = 1))
                    / nullif(median(x) FILTER (third = 3) - median(x) FILTER (third = 1), 0), 0) AS robust_slope
    FROM thirds GROUP BY series
),
lines AS (
    SELECT series, robust_slope, count(*) AS robust_n,
           median(y - robust_slope * x) AS robust_level, 1.4826 * mad(y - robust_slope * x) AS robust_scatter
    FROM given JOIN slopes USING (series) GROUP BY series, robust_slope
)
SELECT given.*,
       (y - robust_level - robust_slope * x) / nullif(greatest(robust_scatter, y_err), 0) AS sigmas,
       coalesce(robust_n >= 5 AND abs(sigmas) > 4, false) AS outlier
FROM given JOIN lines USING (series)
