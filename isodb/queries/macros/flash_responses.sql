-- The responses that calibrate observations, placed in the orbit.
-- parameter: handover = 0.5: orbital phase of the second bias boost
CREATE OR REPLACE MACRO flash_responses() AS TABLE
SELECT cal_set, detector, revolution, response, response_err, f.simulated,
       phase_at(o, itk_lit) AS phase,
       -- No observation runs across a boost, so its start decides for all of its flashes.
       CASE WHEN o.orbit_phase < getvariable('handover')::DOUBLE THEN 1 ELSE 2 END AS half
FROM lws_flashes f JOIN observations o USING (tdt)
WHERE instrument = 'LWS' AND used AND response_err > 0 AND o.orbit_phase IS NOT NULL
