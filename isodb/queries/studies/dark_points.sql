-- Every dark measurement, with its place in the mission and the orbit
-- Each instrument has its own unit.
-- plot: x=temperature y=dark panels=detector
-- empty: no observation has a dark measurement; ingest LIAC, LSCA or LIPD files of LWS, or read-outs of ISOPHOT or ISOCAM, and run `isodb process`
FROM judged_darks()
ORDER BY cal_set, tdt, instrument, itk, detector_order(detector)
