-- ISOCAM's rows of `iso_photometry`.
CREATE OR REPLACE MACRO cam_fluxes() AS TABLE
SELECT cal_set, tdt, instrument, target, "filter", wavelength, 'fit' AS method, s.simulated, s.ra, s."dec",
       flux / 1000 AS flux_jy, flux_err / 1000 AS flux_err_jy, false AS in_raster, s.problems
FROM cam_sources s JOIN observations USING (tdt)
WHERE instrument = 'CAM' AND valid
