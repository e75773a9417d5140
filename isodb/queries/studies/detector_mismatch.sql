-- Ratio of neighbouring detectors where they overlap
-- Faint sources depart from 1 through their darks, and extended or off-axis ones through the beam
-- (Gry et al. 2003, section 6.5). Only bins with a signal of 5 sigma count.
-- plot: x=pair y=ratio
-- empty: no LWS grating spectrum has a signal where its detectors overlap; ingest LSAN files, and run `isodb process`
WITH bins AS (
    SELECT cal_set, tdt, raster_point, raster_line, simulated, detector, floor(ln(wavelength) / bin_width()) AS bin,
           detector[3]::INT + CASE WHEN detector[1] = 'L' THEN 5 ELSE 0 END AS place,
           median(flux) AS level, avg(wavelength) AS at
    FROM lws_aar WHERE valid AND nominal AND coalesce(mode, 'grating') = 'grating'
    GROUP BY cal_set, tdt, raster_point, raster_line, simulated, detector, bin
    HAVING level > 5 * avg(flux_err) / sqrt(count(*))
), points AS (
    SELECT cal_set, red.detector || '/' || blue.detector AS pair, blue.simulated, avg(blue.at) AS middle,
           median(red.level / blue.level) AS y, NULL::DOUBLE AS y_err, 0.0 AS x, (cal_set, blue.detector) AS series
    FROM bins blue JOIN bins red USING (cal_set, tdt, raster_point, raster_line, bin)
    WHERE red.place = blue.place + 1
    GROUP BY cal_set, tdt, raster_point, raster_line, blue.detector, red.detector, blue.simulated
)
SELECT cal_set, pair, median(middle) AS wavelength, count(*) FILTER (NOT outlier) AS n, count(*) FILTER (outlier) AS n_outliers,
       avg(y) FILTER (NOT outlier) AS ratio, stddev(y) FILTER (NOT outlier) AS scatter, scatter / sqrt(n) AS ratio_err,
       bool_or(simulated) AS simulated
FROM with_outliers(points) GROUP BY cal_set, pair
ORDER BY cal_set, wavelength
