-- ISOPHOT's rows of `iso_photometry`.
CREATE OR REPLACE MACRO pht_fluxes() AS TABLE
SELECT cal_set, tdt, instrument, target, "filter", wavelength, method, colour_correction, p.simulated,
       -- A map's centroid may be a neighbour's, so a map counts for the position that was aimed at.
       coalesce(CASE WHEN method <> 'map' THEN p.ra END, o.ra) AS ra,
       coalesce(CASE WHEN method <> 'map' THEN p."dec" END, o."dec") AS "dec",
       -- Results of earlier releases have no total.
       coalesce(total_flux, flux) AS flux_jy, coalesce(total_flux_err, flux_err) AS flux_err_jy, false AS in_raster,
       joined_problems([p.problems, pht_problems(status, subtracted)]) AS problems
FROM pht_photometry p JOIN observations o USING (tdt)
WHERE instrument = 'PHT' AND valid AND polariser IS NULL AND method <> 'uncorrected'
