SELECT *, pixel % 32 AS x, pixel // 32 AS y
FROM (
    SELECT cal_set, tdt, configuration, detector, "filter", wavelength, beam, polariser, simulated,
           unnest(range(1024))::INTEGER AS pixel, unnest(pixel_ra) AS ra, unnest(pixel_dec) AS "dec",
           unnest(signal) AS signal, unnest(rms) AS rms, unnest(n_used) AS n_used, unnest(flux) AS flux,
           unnest(flux_err) AS flux_err, unnest(brightness) AS brightness, unnest(brightness_err) AS brightness_err
    FROM cam_images
)
