-- Fixed darks: the mission's mean without outliers. The error is the scatter between observations,
-- since that is how far the fixed dark is from any one of them.
SELECT detector, dark,
       sqrt(coalesce(scatter, dark_err) ^ 2 + coalesce(step ^ 2 * share_after_step * (1 - share_after_step), 0)) AS dark_err
FROM dark_trend
WHERE cal_set = $cal_set AND instrument = 'LWS'
