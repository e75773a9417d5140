-- Aperture photometry on each single ISOCAM image, with the whole pixels whose centres lie within `radius` arcsec.
-- For point sources that are smaller than a pixel, this is more exact than the mosaic. The median of the sky ring
-- is subtracted. `flux` is in mJy, and NULL where the aperture has an unknown pixel or touches the array's edge.
CREATE OR REPLACE MACRO cam_image_photometry(centre_ra, centre_dec, radius, sky_inner, sky_outer) AS TABLE
WITH pixels AS (
    SELECT *, separation(ra, "dec", centre_ra::DOUBLE, centre_dec::DOUBLE) AS distance,
           distance <= radius AS inside, distance BETWEEN sky_inner AND sky_outer AS is_sky,
           coalesce(flux / nullif(brightness, 0), flux_err / nullif(brightness_err, 0)) AS to_mjy
    FROM cam_image_pixels WHERE abs("dec" - centre_dec::DOUBLE) * 3600 <= greatest(radius, sky_outer)
), sums AS (
    SELECT cal_set, tdt, configuration, "filter", wavelength, beam, polariser, simulated,
           bool_and(flux IS NOT NULL AND x BETWEEN 1 AND 30 AND y BETWEEN 1 AND 30) FILTER (inside) AS whole,
           sum(flux) FILTER (inside) AS total, sum(flux_err ^ 2) FILTER (inside) AS variance,
           sum(to_mjy) FILTER (inside) AS area, median(brightness) FILTER (is_sky) AS background,
           pi() / 2 * avg(brightness_err ^ 2) FILTER (is_sky) / count(brightness) FILTER (is_sky) AS background_variance
    FROM pixels GROUP BY cal_set, tdt, configuration, "filter", wavelength, beam, polariser, simulated
)
SELECT cal_set, tdt, configuration, "filter", wavelength, beam, polariser,
       if(whole, total - background * area, NULL) AS flux,
       if(whole, sqrt(variance + background_variance * area ^ 2), NULL) AS flux_err, background, simulated
FROM sums WHERE whole IS NOT NULL ORDER BY cal_set, tdt, configuration
