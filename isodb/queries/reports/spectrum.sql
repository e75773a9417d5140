-- The points of one observation that are fit to be shown. Rows of release 0.1 have their steps in lws_spd only.
SELECT a.detector, a.wavelength, a.flux, a.raster_point, a.raster_line, a.simulated,
       coalesce(a.mechanism_step, s.grating_commanded) AS position
FROM lws_aar a
LEFT JOIN lws_spd s USING (cal_set, tdt, itk, detector)
WHERE cal_set = $cal_set AND tdt = $tdt AND a.valid AND a.nominal
