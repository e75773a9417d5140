-- Dark measurements far from their detector's trend
-- Bright sources and a warm detector mount both raise the dark (Gry et al. 2003, sections 4.5.1 and 6.8).
-- plot: x=revolution y=sigmas colour=detector
FROM dark_points WHERE outlier ORDER BY cal_set, abs(sigmas) DESC
