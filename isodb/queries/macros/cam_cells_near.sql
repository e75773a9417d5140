-- The cells of ISOCAM's maps and cubes that reach within `reach` arcsec of a position in degrees, with their distance
-- in arcsec and their bearing in radians east of north.
CREATE OR REPLACE MACRO cam_cells_near(centre_ra, centre_dec, reach) AS TABLE
WITH cells AS (
    SELECT cal_set, tdt, plane, "filter", wavelength, polariser, ra, "dec", brightness, sum_err, grid_cell, grid_angle,
           filled, simulated, memory_err, start_err, pattern_err, problems
    FROM cam_maps
    UNION ALL BY NAME
    SELECT tdt, plane, 'CVF' AS "filter", wavelength, ra, "dec", brightness, grid_cell, grid_angle, 1 AS filled,
           simulated
    FROM cam_cubes WHERE brightness IS NOT NULL
), near AS (
    SELECT *, radians(ra - centre_ra::DOUBLE) AS east, radians(centre_dec::DOUBLE) AS middle,
           separation(ra, "dec", centre_ra::DOUBLE, centre_dec::DOUBLE) AS distance,
           atan2(sin(east), cos(middle) * tan(radians("dec")) - sin(middle) * cos(east)) AS bearing
    FROM cells WHERE abs("dec" - centre_dec::DOUBLE) * 3600 <= reach + grid_cell
)
FROM near WHERE distance <= reach + grid_cell
