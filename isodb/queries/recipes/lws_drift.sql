-- The drift of each half revolution that has more than one observation's flashes, and the mission's mean for all others.
WITH lines AS (
    FROM illuminator_drift WHERE cal_set = $cal_set AND n > 2
    UNION ALL BY NAME
    FROM illuminator_mean WHERE cal_set = $cal_set
)
SELECT revolution, CASE WHEN half = 1 THEN 0 ELSE coalesce(boost_phase, getvariable('handover')::DOUBLE) END AS phase_start, detector,
       orbit_phase, response, slope_per_hour, slope_per_hour_err
FROM lines WHERE instrument = 'LWS'
