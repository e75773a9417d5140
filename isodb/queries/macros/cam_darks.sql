-- ISOCAM's dark levels in ADU/G/s. They depend on the integration time, so each counts as a detector: 'LW 5.04 s'.
-- Darks that follow light are left out, since the array remembers it.
CREATE OR REPLACE MACRO cam_darks() AS TABLE
SELECT cal_set, instrument, format('{} {:g} s', detector, integration_time) AS detector, tdt, itk, revolution,
       o.orbit_phase + d."time" / 3600 / orbit_hours() AS orbit_phase,
       level AS dark, level_err AS dark_err, temperature, d.simulated
FROM cam_dark_images d JOIN observations o USING (tdt)
WHERE instrument = 'CAM' AND NOT after_light
