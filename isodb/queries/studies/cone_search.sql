-- Observations near a position
-- In SQL, the macro observations_near(ra, dec, radius) does the same.
-- parameter: ra =: right ascension, J2000, in degrees
-- parameter: dec =: declination, in degrees
-- parameter: radius = 60: in arcsec
-- plot: x=ra y=dec colour=instrument
-- empty: no observation of the archive lies there; raise the radius, or ask ESA's log with `isodb search`
FROM observations_near(getvariable('ra'), getvariable('dec'), getvariable('radius')::DOUBLE)
