-- Each LWS scan with its time on ramps, and the ramps that telemetry gaps took from within it.
CREATE OR REPLACE MACRO scan_exposures() AS TABLE
WITH scans AS (
    SELECT *, (itk_end - itk_start) / 16384 AS span FROM lws_scans WHERE detector = 'SW1'
), timed AS (
    -- Ramps last a power of two of seconds, and gaps can only make them look longer.
    SELECT *, 2 ^ floor(log2(min(span / nullif(n_ramps - 1, 0)) OVER (PARTITION BY cal_set, tdt)) + 0.1) AS ramp
    FROM scans
)
SELECT cal_set, tdt, itk_start, itk_end, simulated,
       n_ramps * ramp AS exposure, greatest(round(span / ramp) + 1 - n_ramps, 0)::BIGINT AS lost_ramps
FROM timed
