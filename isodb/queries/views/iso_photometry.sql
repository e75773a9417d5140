WITH fluxes AS (
    SELECT cal_set, tdt, instrument, target, spectrum, raster_point, raster_line, in_raster, ra, "dec", simulated,
           band AS "filter", reference_wavelength AS wavelength, flux_jy, flux_err_jy, coverage, extrapolation_err_jy,
           'synthetic' AS method, problems
    FROM band_fluxes()
    UNION ALL BY NAME
    FROM pht_fluxes()
    UNION ALL BY NAME
    FROM cam_fluxes()
)
SELECT fluxes.*, coalesce(origin, 'user') AS origin FROM fluxes LEFT JOIN origins() USING (cal_set, tdt, instrument)
