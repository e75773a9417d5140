-- The mission's mean drift of the response
-- The weighted mean of the half revolutions' slopes, and their mean response at one orbital phase. The original
-- pipeline used such a mean where a half revolution had no flashes (Gry et al. 2003, section 4.5.1).
-- plot: x=detector y=slope_per_hour colour=half
-- empty: no observation has a response and an orbital phase; ingest LIAC or LGIF files of LWS, or import LCIR for its lower levels, and run `isodb process`
WITH points AS (
    SELECT *, (cal_set, detector, half) AS series, 0.0 AS x, slope_per_hour AS y, slope_per_hour_err AS y_err
    FROM illuminator_drift
), weighted AS (
    SELECT *, CASE WHEN NOT outlier THEN y_err ^ -2 END AS w FROM with_outliers(points)
), moved AS (
    SELECT *, sum(w * y) OVER whole / sum(w) OVER whole AS slope,
           avg(orbit_phase) FILTER (NOT outlier) OVER whole AS phase,
           CASE WHEN NOT outlier THEN response + slope * (phase - orbit_phase) * orbit_hours() END AS level
    FROM weighted WINDOW whole AS (PARTITION BY series)
)
SELECT cal_set, instrument, detector, half, count(w) AS n, count(*) - count(w) AS n_outliers, any_value(phase) AS orbit_phase,
       avg(level) AS response,
       greatest(stddev(level), avg(response_err) FILTER (NOT outlier)) / sqrt(count(w)) AS response_err,
       any_value(slope) AS slope_per_hour,
       sqrt(greatest(sum(w), sum((w * (y - slope)) ^ 2) * count(w) / nullif(count(w) - 1, 0))) / sum(w) AS slope_per_hour_err,
       bool_or(simulated) AS simulated
FROM moved GROUP BY cal_set, instrument, detector, half
ORDER BY cal_set, half, instrument, detector_order(detector)
