SELECT *, pixel % 32 AS x, pixel // 32 AS y, list_contains(glitches, pixel) AS glitch
FROM (
    SELECT * REPLACE (unnest(signal) AS signal, unnest(corrected) AS corrected), unnest(range(1024))::INTEGER AS pixel
    FROM cam_frames
)
