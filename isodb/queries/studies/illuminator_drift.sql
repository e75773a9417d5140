-- Detector response against time, in each half revolution
-- Particle hits raise the response until a bias boost restores it, at the start and in the middle of a revolution
-- (Gry et al. 2003, section 4.5.1). Each half gets a line, weighted by the flashes' errors, which grow if the
-- scatter exceeds them. ISOPHOT's flashes are its FCS measurements. The second boost is placed where LWS's
-- responses fall between two observations, and else at `handover`.
-- empty: no observation has a response and an orbital phase; ingest LIAC or LGIF files of LWS, or import LCIR for its lower levels, and run `isodb process`
WITH points AS (
    SELECT *, hash(cal_set, detector, revolution, half) AS series,
           phase * orbit_hours() AS x, response AS y, response_err AS y_err
    FROM flash_responses()
), neighbours AS (  -- few flashes do not tell their scatter, but between boosts LWS's response does not fall
    SELECT * REPLACE (outlier OR coalesce(instrument = 'LWS' AND y - lead(y) OVER along > 0.03 * y + 5 * y_err
                                          AND y - lag(y) OVER along > 0.03 * y + 5 * y_err, false) AS outlier)
    FROM with_outliers(points) WINDOW along AS (PARTITION BY series ORDER BY x)
), weighted AS (
    SELECT *, CASE WHEN NOT outlier THEN y_err ^ -2 END AS w FROM neighbours
), means AS (
    SELECT series, weighted_avg(x, w) AS mean_x, weighted_avg(y, w) AS mean_y FROM weighted GROUP BY series
), centred AS (
    SELECT *, x - mean_x AS dx, y - mean_y AS dy FROM weighted JOIN means USING (series)
), sums AS (
    SELECT cal_set, instrument, detector, revolution, half, count(w) AS n, count(*) - count(w) AS n_outliers,
           weighted_avg(phase, w) AS orbit_phase, weighted_avg(y, w) AS response, bool_or(simulated) AS simulated,
           any_value(boost_phase) AS boost_phase,
           sum(w) AS total, CASE WHEN count(w) > 1 THEN sum(w * dx * dx) END AS xx,
           sum(w * dx * dy) AS xy, sum(w * dy * dy) AS yy
    FROM centred GROUP BY cal_set, instrument, detector, revolution, half
)
SELECT *, sqrt(greatest(1, (yy - xy ^ 2 / xx) / nullif(n - 2, 0))) AS excess,
       excess / sqrt(total) AS response_err, xy / xx AS slope_per_hour, excess / sqrt(xx) AS slope_per_hour_err
FROM sums
ORDER BY cal_set, revolution, half, instrument, detector_order(detector)
