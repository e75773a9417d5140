-- ISOPHOT's dark measurements in V/s, with the tabulated dark put back.
CREATE OR REPLACE MACRO pht_darks() AS TABLE
SELECT cal_set, instrument, pht_channel(detector, pixel) AS detector, tdt, itk, revolution, p.orbit_phase,
       signal + coalesce(dark, 0) AS dark, signal_err AS dark_err, temperature, p.simulated
FROM pht_scp p JOIN observations USING (tdt)
WHERE instrument = 'PHT' AND beam = 'dark' AND valid
