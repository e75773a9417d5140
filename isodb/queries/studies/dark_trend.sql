-- Dark signal against revolution, orbital phase and temperature
-- A least-squares line in revolution, without outliers, beside the fixed darks of LWS (Gry et al. 2003, table 5.4).
-- The slopes in phase and temperature are those that remain at a given revolution.
-- empty: no observation has a dark measurement; ingest LIAC, LSCA or LIPD files of LWS, or read-outs of ISOPHOT or ISOCAM, and run `isodb process`
WITH by_observation AS (  -- the flashes of one observation are not independent, so they count as one point
    SELECT cal_set, instrument, detector, revolution, any_value(unit) AS unit, bool_or(simulated) AS simulated,
           count(*) FILTER (NOT outlier) AS n, count(*) FILTER (outlier) AS n_outliers,
           avg(dark) FILTER (NOT outlier) AS y, max(dark_err) FILTER (NOT outlier) AS y_err,
           avg(orbit_phase) FILTER (NOT outlier) AS phase, avg(temperature) FILTER (NOT outlier) AS temperature
    FROM judged_darks() GROUP BY cal_set, instrument, detector, revolution, tdt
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
           line_slope(y, revolution) AS slope_per_revolution, line_slope_err(y, revolution) AS slope_per_revolution_err,
           line_slope(y_left, phase_left) AS slope_per_phase, line_slope_err(y_left, phase_left) AS slope_per_phase_err,
           line_slope(y_left, temperature_left) AS slope_per_temperature,
           line_slope_err(y_left, temperature_left) AS slope_per_temperature_err,
           line_scatter(y, revolution) AS scatter, any_value(unit) AS unit, bool_or(simulated) AS simulated
    FROM detrended GROUP BY cal_set, instrument, detector
)
SELECT fits.*, fixed.dark AS fixed_dark, fixed.dark_err AS fixed_dark_err
FROM fits LEFT JOIN published.cal_lcdk fixed ON instrument = 'LWS' AND fixed.detector = fits.detector
ORDER BY fits.cal_set, instrument, detector_order(fits.detector)
