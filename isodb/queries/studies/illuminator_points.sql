-- Each flash's response, at its orbital phase
-- These are the measurements behind `illuminator_drift`.
-- plot: x=orbit_phase y=response panels=detector
-- empty: the set has no illuminator flash and no FCS measurement
SELECT *, phase AS orbit_phase FROM flash_responses()
