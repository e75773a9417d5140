-- ISOPHOT's sources in the filters that have an IRAS band's reference wavelength. Both instruments quote fluxes for a
-- constant nu F_nu, so any colour correction is undone.
CREATE OR REPLACE MACRO pht_band_fluxes() AS TABLE
SELECT hash(cal_set, p.result_id, measurement, method) AS id, cal_set, tdt, instrument, "filter", target, aot, p.simulated,
       coalesce(CASE WHEN method <> 'map' THEN p.ra END, o.ra) AS ra,
       coalesce(CASE WHEN method <> 'map' THEN p."dec" END, o."dec") AS "dec",
       method = 'map' AS is_map, 'IRAS' || wavelength::INTEGER AS band,
       flux * coalesce(colour_correction, 1) AS flux_jy, flux_err * coalesce(colour_correction, 1) AS flux_err_jy,
       0.0::DOUBLE AS extrapolation_err_jy
FROM pht_photometry p JOIN observations o USING (tdt)
WHERE instrument = 'PHT' AND valid AND subtracted AND polariser IS NULL AND method <> 'uncorrected'
  AND wavelength IN (12, 25, 60, 100)
