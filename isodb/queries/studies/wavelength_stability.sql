-- Wavelengths of the standard lines, by revolution
-- The lines of Gry et al. (2003), table 5.12, wherever they are 10 sigma strong. A Gaussian and its derivative are
-- fitted over a straight continuum; the ratio of the two is the offset. Fast sources show as outliers.
-- parameter: revolution_step = 50: width of the ranges of revolutions; one range starts at the jump of 346
-- plot: x=revolution y=offset colour=detector panels=rest_wavelength
-- empty: no LWS grating spectrum has a standard line of 10 sigma; ingest LSAN files of nebulae, and run `isodb process`
WITH standard AS (
    SELECT cal_set, species, l.wavelength AS rest_wavelength, detector, avg(bandwidth) / 2.3548 AS sigma
    FROM cal_lws_standard_lines l JOIN cal_lcgb USING (cal_set, detector) GROUP BY ALL
), near AS (
    SELECT (cal_set, tdt, species, rest_wavelength, detector) AS line, simulated, sigma, flux,
           (wavelength - rest_wavelength) / sigma AS u
    FROM lws_aar JOIN standard USING (cal_set, detector)
    WHERE valid AND abs(u) < 8 AND coalesce(mode, 'grating') = 'grating'
), continua AS (
    SELECT line, regr_intercept(flux, u) AS level, line_slope(flux, u) AS tilt, line_scatter(flux, u) AS noise
    FROM near WHERE abs(u) > 4 GROUP BY line HAVING min(u) < 0 AND max(u) > 0 AND count(*) > 4
), cores AS (
    SELECT *, flux - level - tilt * u AS excess, exp(-u * u / 2) AS g, u * g AS h
    FROM near JOIN continua USING (line) WHERE abs(u) <= 4
), sums AS (
    SELECT line, simulated, sigma, noise, sum(g * g) AS gg, sum(g * h) AS gh, sum(h * h) AS hh,
           sum(g * excess) AS ge, sum(h * excess) AS he, nullif(gg * hh - gh * gh, 0) AS det
    FROM cores GROUP BY line, simulated, sigma, noise HAVING count(*) > 4
), points AS (
    SELECT line[1] AS cal_set, line[3] AS species, line[4] AS rest_wavelength, line[5] AS detector, simulated,
           line[2][:3]::INT AS own_revolution, (hh * ge - gh * he) / det AS height,
           sigma * (gg * he - gh * ge) / det / height AS y, sigma * noise * sqrt(abs(gg / det)) / height AS y_err, 0.0 AS x,
           (cal_set, rest_wavelength, detector, floor((own_revolution - 346) / getvariable('revolution_step')::DOUBLE)) AS series
    FROM sums WHERE height > 10 * noise * sqrt(abs(hh / det))
)
SELECT cal_set, species, rest_wavelength, detector, avg(own_revolution) FILTER (NOT outlier) AS revolution,
       count(*) FILTER (NOT outlier) AS n, count(*) FILTER (outlier) AS n_outliers, avg(y) FILTER (NOT outlier) AS "offset",
       greatest(stddev(y) FILTER (NOT outlier), sqrt(avg(y_err ^ 2) FILTER (NOT outlier))) / sqrt(n) AS offset_err,
       bool_or(simulated) AS simulated
FROM with_outliers(points) GROUP BY cal_set, species, rest_wavelength, detector, series
ORDER BY cal_set, rest_wavelength, detector, revolution
