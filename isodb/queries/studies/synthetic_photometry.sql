-- Every spectrum through the IRAS bands, and any that were ingested
-- Gaps are interpolated, and each end is continued by a power law through the spectrum's last 20% in wavelength.
-- LWS starts at 43 um, within the 60 um band, so read `coverage` and `extrapolated` before trusting a flux.
-- plot: x=flux_jy y=coverage colour=band log=x
-- empty: no spectrum reaches into a band; ingest LSAN or SWAA files and run `isodb process`, or use `isodb ingest --spectrum`
FROM band_fluxes()
ORDER BY cal_set, tdt, target, spectrum, raster_line, raster_point, reference, band
