-- LWS measures its dark signal at the start of each closed flash (Gry et al. 2003, section 5.4).
CREATE OR REPLACE MACRO lws_darks() AS TABLE
SELECT cal_set, instrument, detector, tdt, itk, revolution, phase_at(o, itk) AS orbit_phase,
       dark, dark_err, detector_temperature AS temperature, f.simulated
FROM lws_flashes f JOIN observations o USING (tdt)
WHERE instrument = 'LWS' AND closed
