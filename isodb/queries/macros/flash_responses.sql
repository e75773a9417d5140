-- The responses that calibrate observations, placed in the orbit: LWS's flashes, and ISOPHOT's FCS measurements.
-- The latter have no reference, so they are relative to the pixel's median with the same filter, aperture and emitter.
-- parameter: handover = 0.5: orbital phase of the second bias boost
CREATE OR REPLACE MACRO flash_responses() AS TABLE
WITH fcs AS (
    SELECT cal_set, tdt, pht_channel(detector, pixel) AS detector, ("filter", aperture, beam, emitter) AS setup, simulated,
           avg(itk) AS itk, avg(responsivity) AS mean, sqrt(sum(responsivity_err ^ 2)) / count(*) AS mean_err
    FROM pht_responsivity WHERE valid GROUP BY cal_set, tdt, measurement, detector, pixel, setup, simulated
), responses AS (
    SELECT cal_set, tdt, 'LWS' AS instrument, detector, itk_lit AS itk, response, response_err, simulated
    FROM lws_flashes WHERE used
    UNION ALL
    SELECT cal_set, tdt, 'PHT', detector, itk, mean / median(mean) OVER alike, mean_err / median(mean) OVER alike, simulated
    FROM fcs WINDOW alike AS (PARTITION BY cal_set, detector, setup, simulated)
)
SELECT cal_set, instrument, detector, revolution, response, response_err, f.simulated,
       phase_at(o, itk) AS phase,
       -- No observation runs across a boost, so its start decides for all of its flashes.
       CASE WHEN o.orbit_phase < getvariable('handover')::DOUBLE THEN 1 ELSE 2 END AS half
FROM responses f JOIN observations o USING (tdt, instrument)
WHERE response_err > 0 AND o.orbit_phase IS NOT NULL
