-- The rows of `dark_points`, in no order.
CREATE OR REPLACE MACRO judged_darks() AS TABLE
WITH measured AS (
    SELECT *, 'A' AS unit FROM lws_darks()
    UNION ALL BY NAME SELECT *, 'V/s' AS unit FROM pht_darks()
    UNION ALL BY NAME SELECT *, 'ADU/G/s' AS unit FROM cam_darks()
), points AS (
    SELECT *, hash(cal_set, instrument, detector) AS series, revolution::DOUBLE AS x, dark AS y, dark_err AS y_err
    FROM measured
), marked AS (FROM with_outliers(points)),
by_observation AS (  -- three in a row that stand out on one side are no outliers, but the dark's new level
    SELECT series, x, tdt, sign(sum(sigmas) FILTER (outlier)) AS side FROM marked GROUP BY ALL
), threes AS (
    SELECT *, side = lag(side) OVER along AND side = lead(side) OVER along AS is_middle
    FROM by_observation WINDOW along AS (PARTITION BY series ORDER BY x, tdt)
), levels AS (
    SELECT series, tdt, bool_or(is_middle) OVER (PARTITION BY series ORDER BY x, tdt ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING) AS is_level
    FROM threes
)
SELECT marked.* REPLACE (outlier AND NOT coalesce(is_level, false) AS outlier) FROM marked LEFT JOIN levels USING (series, tdt)
