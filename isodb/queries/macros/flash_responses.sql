-- The responses that calibrate observations, placed in the orbit: LWS's flashes, and ISOPHOT's FCS measurements.
-- The latter have no reference, so they are relative to the pixel's median with the same filter, aperture and emitter.
-- parameter: handover = 0.5: orbital phase of the second bias boost, in revolutions whose flashes do not show it
-- parameter: boost_range = 0.15: how far from that phase a fall of LWS's responses is taken for the boost; 0 for never
CREATE OR REPLACE MACRO flash_responses() AS TABLE
WITH fcs AS (
    SELECT cal_set, tdt, pht_channel(detector, pixel) AS detector, ("filter", aperture, beam, emitter) AS setup, simulated,
           avg(itk) AS itk, avg(responsivity) AS mean, sqrt(sum(responsivity_err ^ 2)) / count(*) AS mean_err
    FROM pht_responsivity WHERE valid GROUP BY cal_set, tdt, measurement, detector, pixel, setup, simulated
), responses AS (
    SELECT cal_set, tdt, 'LWS' AS instrument, detector, itk_lit AS itk, response, response_err, simulated
    FROM lws_flashes WHERE used
    UNION ALL
    -- Without them, ESA's groups stand in. All lie on one line between two flashes, so only the outer two count.
    SELECT cal_set, tdt, 'LWS', detector, itk_reference, response, response_err, simulated
    FROM lws_groups ANTI JOIN (FROM lws_flashes WHERE used) USING (cal_set, tdt)
    QUALIFY itk_reference IN (min(itk_reference) OVER (PARTITION BY cal_set, tdt),
                              max(itk_reference) OVER (PARTITION BY cal_set, tdt))
    UNION ALL
    SELECT cal_set, tdt, 'PHT', detector, itk, mean / median(mean) OVER alike, mean_err / median(mean) OVER alike, simulated
    FROM fcs WINDOW alike AS (PARTITION BY cal_set, detector, setup, simulated)
), placed AS MATERIALIZED (
    SELECT cal_set, tdt, instrument, detector, revolution, response, response_err, f.simulated,
           phase_at(o, itk) AS phase, o.orbit_phase AS start_phase
    FROM responses f JOIN observations o USING (tdt, instrument)
    WHERE response_err > 0 AND o.orbit_phase IS NOT NULL
), steps AS (  -- from one observation to the next. Two flashes on either side must show it, since one may be bad
    SELECT *, lag(tdt) OVER along AS tdt_before, lag(start_phase) OVER along AS start_before,
           ln(greatest(response, lead(response) OVER along))
           - ln(least(lag(response) OVER along, lag(response, 2) OVER along)) AS step,
           sqrt((response_err / response) ^ 2 + lag((response_err / response) ^ 2) OVER along) AS step_err
    FROM placed WHERE instrument = 'LWS' AND response > 0
    WINDOW along AS (PARTITION BY cal_set, revolution, detector ORDER BY phase)
), falls AS (  -- the response only rises, but for a boost, which all detectors show
    SELECT cal_set, revolution, start_before, start_phase, median(step) AS fall,
           1.25 * greatest(median(step_err), 1.4826 * mad(step)) / sqrt(count(*)) AS fall_err
    FROM steps WHERE tdt <> tdt_before AND start_before < start_phase
    GROUP BY ALL HAVING count(*) > 2 AND fall < -0.01 AND fall < -5 * fall_err
), boosts AS (  -- between the two observations, and as near to the usual phase as that allows
    SELECT cal_set, revolution, arg_min(place, fall) AS found FROM (
        SELECT *, least(greatest(getvariable('handover')::DOUBLE, start_before + 1e-6), start_phase) AS place FROM falls
    ) WHERE abs(place - getvariable('handover')::DOUBLE) <= getvariable('boost_range')::DOUBLE GROUP BY ALL
)
SELECT cal_set, instrument, detector, revolution, response, response_err, simulated, phase,
       coalesce(found, getvariable('handover')::DOUBLE) AS boost_phase,
       -- No observation runs across a boost, so its start decides for all of its flashes.
       CASE WHEN start_phase < boost_phase THEN 1 ELSE 2 END AS half, tdt
FROM placed LEFT JOIN boosts USING (cal_set, revolution)
