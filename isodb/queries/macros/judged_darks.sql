-- The rows of `dark_points`, in no order.
CREATE OR REPLACE MACRO judged_darks() AS TABLE
WITH measured AS (
    SELECT *, 'A' AS unit FROM lws_darks()
    UNION ALL BY NAME SELECT *, 'V/s' AS unit FROM pht_darks()
    UNION ALL BY NAME SELECT *, 'ADU/G/s' AS unit FROM cam_darks()
), points AS (
    SELECT *, hash(cal_set, instrument, detector) AS series, revolution::DOUBLE AS x, dark AS y, dark_err AS y_err
    FROM measured
)
FROM with_outliers(points)
