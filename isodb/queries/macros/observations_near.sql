-- The observations within `radius` arcsec of a position in degrees.
CREATE OR REPLACE MACRO observations_near(centre_ra, centre_dec, radius) AS TABLE
FROM (SELECT *, separation(ra, "dec", centre_ra::DOUBLE, centre_dec::DOUBLE) AS separation FROM observations)
WHERE separation <= radius
ORDER BY separation, tdt
