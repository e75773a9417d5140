-- Aperture photometry on every ISOCAM map and on every plane of a cube, whose rows then are a spectrum.
-- The centre is in degrees and radii are in arcsec. Cells count with their exact share of the circle. The median of
-- the ring from sky_inner to sky_outer is subtracted, if given. `flux` is in mJy, with no aperture correction, and is
-- NULL if less than `least_coverage` of the circle was observed. Ingested cubes have no cal_set and no errors.
CREATE OR REPLACE MACRO cam_photometry(
    centre_ra, centre_dec, radius, sky_inner := NULL, sky_outer := NULL, least_coverage := 0.999
) AS TABLE
WITH placed AS (
    SELECT *, bearing - radians(grid_angle) AS turn, distance * sin(turn) AS u, distance * cos(turn) AS v,
           grid_cell / 2 AS h, radius::DOUBLE AS r
    FROM cam_cells_near(centre_ra, centre_dec, greatest(radius, sky_outer))
), cam_shared AS (
    SELECT *, cam_disc_corner(u + h, v + h, r) - cam_disc_corner(u - h, v + h, r)
              - cam_disc_corner(u + h, v - h, r) + cam_disc_corner(u - h, v - h, r) AS area
    FROM placed
)
FROM cam_aperture_sums('cam_shared', pi() * radius * radius, radius::DOUBLE, sky_inner, sky_outer, least_coverage)
