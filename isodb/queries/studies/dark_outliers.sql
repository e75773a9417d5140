-- Dark measurements far from their detector's trend
-- Bright sources and a warm detector mount both raise the dark (Gry et al. 2003, sections 4.5.1 and 6.8).
-- plot: x=revolution y=sigmas colour=detector
-- empty unless FROM dark_points: no observation has a dark measurement; ingest LIAC, LSCA or LIPD files of LWS, or read-outs of ISOPHOT or ISOCAM, and run `isodb process`
-- empty: no dark measurement is an outlier
FROM dark_points WHERE outlier ORDER BY cal_set, abs(sigmas) DESC
