-- LWS measures its dark signal at the start of each closed flash (Gry et al. 2003, section 5.4).
-- An observation without flashes gives the darks that ESA's pipeline took from them, each the mean of two, by its scans.
CREATE OR REPLACE MACRO lws_darks() AS TABLE
WITH darks AS (
    SELECT cal_set, tdt, detector, itk, dark, dark_err, detector_temperature AS temperature, simulated
    FROM lws_flashes WHERE closed
    UNION ALL
    SELECT cal_set, tdt, detector, (min(itk_start) + max(itk_end)) // 2, dark, max(dark_err), NULL, simulated
    FROM lws_scans ANTI JOIN lws_flashes USING (cal_set, tdt)
    WHERE NOT fixed_dark
    GROUP BY cal_set, tdt, detector, dark, simulated
)
SELECT cal_set, instrument, detector, tdt, itk, revolution, phase_at(o, itk) AS orbit_phase,
       dark, dark_err, temperature, d.simulated
FROM darks d JOIN observations o USING (tdt)
WHERE instrument = 'LWS'
