-- Library darks: each pixel's median over the dark measurements that follow no light.
SELECT detector, integration_time, pixel // 32 AS y, pixel % 32 AS x, median(dark) AS dark,
       if(count(dark) > 2, 1.2533 * stddev(dark), sqrt(avg(dark_err ^ 2))) / sqrt(count(dark)) AS dark_err
FROM (
    SELECT detector, integration_time, unnest(range(1024)) AS pixel, unnest(dark) AS dark, unnest(dark_err) AS dark_err
    FROM cam_dark_images WHERE cal_set = $cal_set AND NOT after_light
)
GROUP BY detector, integration_time, pixel
