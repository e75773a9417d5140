-- Each illuminator against the others
-- The flux scale assumes that the illuminators kept their power (Gry et al. 2003, section 5.2.1). One that fades
-- gives a falling ratio here, whatever the detectors do.
-- plot: x=illuminator_status y=slope_per_revolution colour=flash_type
WITH settings AS (
    SELECT cal_set, tdt, flash, illuminator_status, simulated, response, response_err,
           list((illuminator_status, response)) OVER (PARTITION BY cal_set, tdt, flash, detector) AS all_settings
    FROM lws_illuminators WHERE response > 0
), by_flash AS (
    SELECT cal_set, tdt, flash, illuminator_status, simulated,
           median(response / list_median([other[2] FOR other IN all_settings IF other[1] <> illuminator_status])) AS y
    FROM settings GROUP BY ALL
), points AS (
    SELECT by_flash.*, flash_type, (cal_set, flash_type, illuminator_status) AS series,
           tdt[:3]::DOUBLE AS x, NULL::DOUBLE AS y_err
    FROM by_flash JOIN (FROM lws_flashes WHERE detector = 'SW1' AND used) USING (cal_set, tdt, flash)
), kept AS (
    SELECT *, CASE WHEN NOT outlier THEN y END AS ratio FROM with_outliers(points)
)
SELECT cal_set, flash_type, illuminator_status, count(kept.ratio) AS n, count(*) - count(kept.ratio) AS n_outliers,
       regr_avgx(kept.ratio, x) AS revolution,
       avg(kept.ratio) AS ratio, line_scatter(kept.ratio, x) / sqrt(count(kept.ratio)) AS ratio_err,
       line_slope(kept.ratio, x) AS slope_per_revolution, line_slope_err(kept.ratio, x) AS slope_per_revolution_err,
       bool_or(simulated) AS simulated
FROM kept GROUP BY cal_set, flash_type, illuminator_status
ORDER BY cal_set, flash_type, illuminator_status
