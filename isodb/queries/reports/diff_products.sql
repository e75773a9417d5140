-- Set $a against the products of ESA's pipeline: photocurrents against LSPD, fluxes against LSAN.
WITH chosen AS (SELECT unnest($tdts::VARCHAR[]) AS tdt),
-- What was copied from LSPD or LSAN would agree with it by construction.
fitted AS (
    SELECT tdt FROM provenance SEMI JOIN chosen USING (tdt)
    WHERE cal_set = $a AND table_name = 'lws_spd' AND step = 'lws_spd'
),
calibrated AS (
    SELECT tdt FROM provenance SEMI JOIN chosen USING (tdt)
    WHERE cal_set = $a AND table_name = 'lws_aar' AND step <> 'lws_lsan'
),
esa AS (
    SELECT 'LSPD' AS product, tdt, simulated, itk, detector, value,
           status & 4 = 0 AND status >> 5 <> 0 AND value <> 0 AS valid
    FROM (
        SELECT tdt, simulated, gpsctkey AS itk, unnest($detectors::VARCHAR[]) AS detector,
               unnest(lspdphc)::DOUBLE AS value, unnest(lspdstat) AS status
        FROM raw_lspd SEMI JOIN fitted USING (tdt)
    )
    UNION ALL BY NAME
    SELECT 'LSAN' AS product, tdt, simulated, lsanitk AS itk, ($detectors::VARCHAR[])[lsandet + 1] AS detector,
           lsanflx::DOUBLE AS value, lsanwav AS wavelength,
           lsanstat & (256 + 2048) = 0 AS valid  -- neither invalid nor outside the nominal range
    FROM raw_lsan SEMI JOIN calibrated USING (tdt)
), ours AS (
    SELECT 'LSPD' AS product, tdt, itk, detector, photocurrent AS value, photocurrent_err AS error, valid
    FROM lws_spd WHERE cal_set = $a
    UNION ALL BY NAME
    SELECT 'LSAN' AS product, tdt, itk, detector, flux AS value, flux_err AS error, wavelength, valid AND nominal AS valid
    FROM lws_aar WHERE cal_set = $a
), pairs AS (
    SELECT product, tdt, detector, simulated,
           coalesce(ours.valid, false) AS in_ours, coalesce(esa.valid, false) AS in_esa,
           ours.value / nullif(esa.value, 0) AS ratio,
           abs(ours.value - esa.value) / nullif(ours.error, 0) AS sigmas,
           ours.wavelength - esa.wavelength AS shift
    FROM (SELECT * FROM ours SEMI JOIN (SELECT DISTINCT product, tdt FROM esa) USING (product, tdt)) ours
    FULL JOIN esa USING (product, tdt, itk, detector)
)
SELECT tdt, product, detector,
       count(*) FILTER (in_ours AND in_esa) AS n,
       count(*) FILTER (in_ours AND NOT in_esa) AS only_isodb,
       count(*) FILTER (in_esa AND NOT in_ours) AS only_esa,
       median(ratio) FILTER (in_ours AND in_esa) AS median_ratio,
       1.4826 * mad(ratio) FILTER (in_ours AND in_esa) AS ratio_scatter,
       max(sigmas) FILTER (in_ours AND in_esa) AS max_sigmas,
       median(shift) AS wavelength_shift,
       bool_or(simulated) AS simulated
FROM pairs
GROUP BY tdt, product, detector
ORDER BY tdt, product DESC, detector[1] DESC, detector
