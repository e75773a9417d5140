-- As `cam_photometry`, in a box of `width` by `height` arcsec whose height lies along the position angle `angle`, in
-- degrees east of north. A box has no aperture correction.
CREATE OR REPLACE MACRO cam_box_photometry(
    centre_ra, centre_dec, width, height, angle := 0, sky_inner := NULL, sky_outer := NULL, least_coverage := 0.999
) AS TABLE
WITH corners AS (
    -- Each cell's four sides, in units in which the box runs from -1 to 1.
    SELECT *, radians(grid_angle - angle) AS turn, grid_cell / sqrt(2) AS h,
           distance * sin(bearing - radians(angle)) AS u, distance * cos(bearing - radians(angle)) AS v,
           (u + h * sin(turn + (side + 0.5) * pi() / 2)) / (width / 2) AS x0,
           (v + h * cos(turn + (side + 0.5) * pi() / 2)) / (height / 2) AS y0,
           (u + h * sin(turn + (side + 1.5) * pi() / 2)) / (width / 2) AS x1,
           (v + h * cos(turn + (side + 1.5) * pi() / 2)) / (height / 2) AS y1
    FROM cam_cells_near(centre_ra, centre_dec, greatest(sqrt(width ^ 2 + height ^ 2) / 2, sky_outer)), range(4) t(side)
), sides AS (
    -- The area of the box under a side is its width there, times the mean of its height when that is clipped.
    SELECT *, (y1 - y0) / nullif(x1 - x0, 0) AS slope,
           y0 + slope * (cam_clipped(x0) - x0) AS a, y0 + slope * (cam_clipped(x1) - x0) AS b,
           (cam_clipped(x1) - cam_clipped(x0)) * if(
               abs(b - a) < 1e-7, cam_clipped(a),
               (cam_clipped(b) * (b - cam_clipped(b) / 2) - cam_clipped(a) * (a - cam_clipped(a) / 2)) / (b - a)
           ) AS under
    FROM corners
), cam_shared AS (
    SELECT * EXCLUDE (side, x0, y0, x1, y1, slope, a, b, under), coalesce(abs(sum(under)), 0) * width * height / 4 AS area
    FROM sides GROUP BY ALL
)
SELECT * REPLACE (NULL::DOUBLE AS aperture_correction)
FROM cam_aperture_sums('cam_shared', width * height, NULL, sky_inner, sky_outer, least_coverage)
