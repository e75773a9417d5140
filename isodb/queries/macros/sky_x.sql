-- One Cartesian coordinate of a direction, in arcsec. Two differ by no more than their separation, which costs far more.
CREATE OR REPLACE MACRO sky_x(ra, declination) AS 3600 * degrees(cos(radians(declination)) * cos(radians(ra)))
