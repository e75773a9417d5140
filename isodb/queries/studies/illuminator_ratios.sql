-- Each illuminator against the others
-- The flux scale assumes that the illuminators kept their power (Gry et al. 2003, section 5.2.1). One that fades
-- gives a falling ratio here, whatever the detectors do.
-- plot: x=illuminator_status y=slope_per_revolution colour=flash_type
-- empty: it needs the single illuminators, which ESA's summaries lack; ingest LIPD with LSPD, or raw files, and import LCIR
WITH others AS (
    SELECT cal_set, tdt, flash, own.illuminator_status, own.simulated, own.response / median(other.response) AS ratio
    FROM lws_illuminators own JOIN lws_illuminators other USING (cal_set, tdt, flash, detector)
    WHERE other.illuminator_status <> own.illuminator_status AND least(own.response, other.response) > 0
    GROUP BY cal_set, tdt, flash, detector, own.illuminator_status, own.simulated, own.response
), by_flash AS (
    SELECT cal_set, tdt, flash, illuminator_status, simulated, median(ratio) AS y FROM others GROUP BY ALL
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
