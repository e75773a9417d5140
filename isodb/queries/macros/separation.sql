-- Angle in arcsec between two positions in degrees. The haversine holds across RA 0 and at the poles.
CREATE OR REPLACE MACRO separation(ra1, dec1, ra2, dec2) AS
7200 * degrees(asin(sqrt(least(1, sin(radians(dec2 - dec1) / 2) ^ 2
                                  + cos(radians(dec1)) * cos(radians(dec2)) * sin(radians(ra2 - ra1) / 2) ^ 2))))
+ 0 * (ra1 + dec1 + ra2 + dec2)  -- least() passes over NULL; this brings it back
