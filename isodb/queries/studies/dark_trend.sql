-- Dark signal against revolution, orbital phase and temperature
-- A least-squares line in revolution, without outliers, beside the fixed darks of LWS (Gry et al. 2003, table 5.4).
-- A step is fitted with the line where that is significant, by 4 sigma at its best place.
-- The slopes in phase and temperature are those that remain at a given revolution.
-- empty: no observation has a dark measurement; ingest LIAC, LSCA or LIPD files of LWS, or read-outs of ISOPHOT or ISOCAM, and run `isodb process`
WITH observed AS (  -- the flashes of one observation are not independent, so they count as one point
    SELECT cal_set, instrument, detector, revolution, any_value(unit) AS unit, bool_or(simulated) AS simulated,
           count(*) FILTER (NOT outlier) AS n, count(*) FILTER (outlier) AS n_outliers,
           avg(dark) FILTER (NOT outlier) AS y, max(dark_err) FILTER (NOT outlier) AS y_err,
           avg(orbit_phase) FILTER (NOT outlier) AS phase, avg(temperature) FILTER (NOT outlier) AS temperature
    FROM judged_darks() GROUP BY cal_set, instrument, detector, revolution, tdt
), residuals AS (
    SELECT cal_set, instrument, detector, revolution, count(*) OVER whole AS total, regr_sxx(y, revolution) OVER whole AS xx,
           revolution - avg(revolution) OVER whole AS dx,
           y - avg(y) OVER whole - regr_slope(y, revolution) OVER whole * dx AS residual
    FROM observed WHERE y IS NOT NULL WINDOW whole AS (PARTITION BY cal_set, instrument, detector)
), splits AS (  -- a step before each revolution, less what the line explains of it
    SELECT cal_set, instrument, detector, revolution, total, xx, count(*) OVER later AS n_later, sum(dx) OVER later AS moment,
           sum(residual) OVER later AS excess, sum(residual ^ 2) OVER (PARTITION BY cal_set, instrument, detector) AS squares,
           n_later * (1 - n_later / total) - moment ^ 2 / xx AS information
    FROM residuals WHERE xx > 0 WINDOW later AS (PARTITION BY cal_set, instrument, detector ORDER BY revolution DESC)
), steps AS (
    SELECT cal_set, instrument, detector, revolution AS step_revolution, n_later / total AS share_after_step,
           excess / information AS step, greatest(squares - excess * step, 0) AS remaining,
           sqrt(remaining / (total - 3) / information) AS step_err, moment / xx * step_err AS slope_err_by_step
    FROM splits WHERE least(n_later, total - n_later) >= 3 AND information > 1e-6 AND remaining < squares * exp(-16 / (total - 3))
    QUALIFY row_number() OVER (PARTITION BY cal_set, instrument, detector ORDER BY remaining, revolution) = 1
), by_observation AS (
    SELECT * REPLACE (y - coalesce(step * ((revolution >= step_revolution)::INT - share_after_step), 0) AS y)
    FROM observed LEFT JOIN steps USING (cal_set, instrument, detector)
), trends AS (
    SELECT cal_set, instrument, detector,
           coalesce(line_slope(y, revolution), 0) AS of_dark,
           coalesce(line_slope(phase, revolution), 0) AS of_phase,
           coalesce(line_slope(temperature, revolution), 0) AS of_temperature
    FROM by_observation GROUP BY ALL
), detrended AS (
    SELECT *, y - of_dark * revolution AS y_left, phase - of_phase * revolution AS phase_left,
           temperature - of_temperature * revolution AS temperature_left
    FROM by_observation JOIN trends USING (cal_set, instrument, detector)
), fits AS (
    SELECT cal_set, instrument, detector, sum(n)::BIGINT AS n, sum(n_outliers)::BIGINT AS n_outliers,
           regr_avgx(y, revolution) AS revolution, avg(y) AS dark,
           coalesce(line_scatter(y, revolution) / sqrt(count(y)), max(y_err)) AS dark_err,
           line_slope(y, revolution) AS slope_per_revolution,
           sqrt(line_slope_err(y, revolution) ^ 2 + coalesce(any_value(slope_err_by_step), 0) ^ 2) AS slope_per_revolution_err,
           any_value(step_revolution) AS step_revolution, any_value(step) AS step, any_value(step_err) AS step_err,
           any_value(share_after_step) AS share_after_step,
           line_slope(y_left, phase_left) AS slope_per_phase, line_slope_err(y_left, phase_left) AS slope_per_phase_err,
           line_slope(y_left, temperature_left) AS slope_per_temperature,
           line_slope_err(y_left, temperature_left) AS slope_per_temperature_err,
           line_scatter(y, revolution) AS scatter, any_value(unit) AS unit, bool_or(simulated) AS simulated
    FROM detrended GROUP BY cal_set, instrument, detector
)
SELECT fits.*, fixed.dark AS fixed_dark, fixed.dark_err AS fixed_dark_err
FROM fits LEFT JOIN published.cal_lcdk fixed ON instrument = 'LWS' AND fixed.detector = fits.detector
ORDER BY fits.cal_set, instrument, detector_order(fits.detector)
