-- Area of a quarter of the unit disc that lies beyond a line at distance d from its centre.
CREATE OR REPLACE MACRO cam_disc_cap(d) AS (acos(d) - d * sqrt(1 - d * d)) / 2
