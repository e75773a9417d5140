-- Aperture photometry on every ISOCAM map and on every plane of a cube, whose rows then are a spectrum.
-- The centre is in degrees and radii are in arcsec. Cells count with their exact share of the circle. The median of
-- the ring from sky_inner to sky_outer is subtracted, if given. `flux` is in mJy, with no aperture correction, and is
-- NULL if less than `least_coverage` of the circle was observed. Ingested cubes have no cal_set and no errors.
CREATE OR REPLACE MACRO cam_photometry(
    centre_ra, centre_dec, radius, sky_inner := NULL, sky_outer := NULL, least_coverage := 0.999
) AS TABLE
WITH cells AS (
    SELECT cal_set, tdt, plane, "filter", wavelength, polariser, ra, "dec", brightness, sum_err, grid_cell, grid_angle,
           filled, simulated
    FROM cam_maps
    UNION ALL BY NAME
    SELECT tdt, plane, 'CVF' AS "filter", wavelength, ra, "dec", brightness, grid_cell, grid_angle, 1 AS filled,
           simulated
    FROM cam_cubes WHERE brightness IS NOT NULL
), near AS (
    SELECT *, radians(ra - centre_ra::DOUBLE) AS turn, radians(centre_dec::DOUBLE) AS middle,
           separation(ra, "dec", centre_ra::DOUBLE, centre_dec::DOUBLE) AS distance,
           atan2(sin(turn), cos(middle) * tan(radians("dec")) - sin(middle) * cos(turn)) - radians(grid_angle) AS bearing
    FROM cells
    WHERE abs("dec" - centre_dec::DOUBLE) * 3600 <= greatest(radius, sky_outer) + grid_cell
), placed AS (
    SELECT *, distance * sin(bearing) AS u, distance * cos(bearing) AS v, grid_cell / 2 AS h, radius::DOUBLE AS r
    FROM near WHERE distance <= greatest(radius, sky_outer) + grid_cell
), shared AS (
    SELECT *, coalesce(distance BETWEEN sky_inner AND sky_outer, false) AS is_sky,
           cam_disc_corner(u + h, v + h, r) - cam_disc_corner(u - h, v + h, r)
           - cam_disc_corner(u + h, v - h, r) + cam_disc_corner(u - h, v - h, r) AS area
    FROM placed
), sums AS (
    SELECT cal_set, tdt, plane, "filter", wavelength, polariser, bool_or(simulated) AS simulated,
           sum(area) AS seen, sum(area * filled) AS filled,
           sum(area * brightness) AS total, sum((area * sum_err) ^ 2) AS variance,
           median(brightness) FILTER (is_sky) AS background,
           pi() / 2 * sum(sum_err ^ 2) FILTER (is_sky) / (count(*) FILTER (is_sky)) ^ 2 AS background_variance,
           1e9 * radians(1 / 3600) ^ 2 AS to_mjy
    FROM shared GROUP BY cal_set, tdt, plane, "filter", wavelength, polariser
), net AS (
    SELECT *, filled / (pi() * radius * radius) AS coverage, sky_inner IS NOT NULL OR sky_outer IS NOT NULL AS has_ring,
           total - if(has_ring, background * seen, 0) AS net,
           sqrt(variance + if(has_ring, background_variance * seen ^ 2, 0)) AS net_err
    FROM sums WHERE seen > 1e-9
)
SELECT cal_set, tdt, plane, "filter", wavelength, polariser,
       if(coverage >= least_coverage - 1e-6, net * to_mjy, NULL) AS flux,
       if(coverage >= least_coverage - 1e-6, net_err * to_mjy, NULL) AS flux_err,
       net / seen AS brightness, background, least(coverage, 1) AS coverage, simulated
FROM net ORDER BY cal_set, tdt, wavelength, plane
