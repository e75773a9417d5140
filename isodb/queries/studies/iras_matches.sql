-- Spectra and ISOPHOT sources matched to IRAS sources, with the criteria that each fails
-- The nearest source of each list is taken; a name decides only where one side has no position.
-- The criteria and the cirrus corrections are those of Gry et al. (2003), section 5.6.3. At 12 and 25 um, only
-- the band's own quality counts.
-- parameter: match_radius = 60: largest distance of a match, in arcsec
-- parameter: min_coverage = 0.75: share of the band that the spectrum must cover
-- parameter: max_flux = 1000: IRAS flux density at 100 um, in Jy, from which detectors are not linear
-- parameter: max_variability = 90: likelihood of variability, in per cent, from which a source is rejected
-- parameter: cirrus = cirr3: cirr3 takes the sky from the LWS flux, cirr2 the cirrus from the IRAS flux; or none
-- plot: x=iras_jy y=ratio colour=band log=x
-- empty unless FROM listed_sources WHERE coalesce(fnu_12, fnu_25, fnu_60, fnu_100) IS NOT NULL: the archive has no list of IRAS fluxes; add one with `isodb ingest --catalog iras FILE`
-- empty unless FROM iso_photometry: no spectrum or ISOPHOT source lies in an IRAS band; ingest LSAN, SWAA or PPAP files, and run `isodb process`
-- empty: no listed source with a flux in the same band lies within match_radius of a target, or has its name; ISOPHOT's fluxes count only if their background was subtracted
WITH fluxes AS MATERIALIZED (
    -- ISO and IRAS both quote fluxes for a constant nu F_nu, so any colour correction is undone.
    SELECT row_number() OVER () AS id, cal_set, tdt, spectrum, p.target, name_key(p.target) AS key, p.ra, p."dec", aot,
           in_raster, p.simulated, p.problems, coverage, instrument, method = 'synthetic' AS is_spectrum, method = 'map' AS is_map,
           if(is_spectrum, "filter", 'IRAS' || wavelength::INTEGER) AS band, if(is_spectrum, NULL, "filter") AS "filter",
           flux_jy * coalesce(colour_correction, 1) AS flux_jy, flux_err_jy * coalesce(colour_correction, 1) AS flux_err_jy,
           coalesce(extrapolation_err_jy, 0) AS extrapolation_err_jy,
           instrument = 'LWS' AND (cal_set, tdt) IN (SELECT (cal_set, tdt) FROM cal_lws_off_positions) AS is_off_subtracted
    FROM iso_photometry p LEFT JOIN observations USING (tdt, instrument)
    WHERE method = 'synthetic' OR (wavelength IN (12, 25, 60, 100) AND NOT contains(coalesce(problems, ''), 'background'))
), spectrum AS (
    SELECT DISTINCT id, key, ra, "dec" FROM fluxes
), listed AS NOT MATERIALIZED (
    FROM listed_sources WHERE coalesce(fnu_12, fnu_25, fnu_60, fnu_100) IS NOT NULL
), reach AS (
    SELECT greatest(getvariable('match_radius')::DOUBLE, 120) AS arcsec
), nearby AS (  -- strips of declination keep the join small, and have no seam at RA 0 or the poles
    SELECT id, catalog, entry, separation(s.ra, s."dec", l.ra, l."dec") AS distance
    FROM (SELECT *, floor("dec" * 3600 / arcsec) + unnest([-1, 0, 1]) AS strip, sky_x(ra, "dec") AS x FROM spectrum, reach) s
    JOIN (SELECT *, floor("dec" * 3600 / arcsec) AS strip, sky_x(ra, "dec") AS x FROM listed, reach) l USING (strip)
    WHERE CASE WHEN abs(s.x - l.x) <= s.arcsec THEN distance <= s.arcsec END
), by_position AS (
    SELECT id, catalog, arg_min(entry, distance) AS entry, min(distance) AS separation,
           count(*) FILTER (distance <= 120) > 1 AS crowded
    FROM nearby GROUP BY id, catalog HAVING min(distance) <= getvariable('match_radius')::DOUBLE
), by_name AS (
    SELECT id, catalog, min(entry) AS entry, count(*) > 1 AS crowded
    FROM spectrum s JOIN listed l USING (key)
    WHERE s.ra + s."dec" + l.ra + l."dec" IS NULL
    GROUP BY id, catalog
), matches AS (
    FROM by_position UNION ALL BY NAME (FROM by_name ANTI JOIN by_position USING (id, catalog))
), classes AS (
    SELECT key, min(class) AS class FROM listed_sources WHERE class IS NOT NULL GROUP BY key
), pairs AS (
    SELECT f.*, m.separation, crowded, l.* EXCLUDE (key, ra, "dec", class, simulated, result_id),
           f.simulated OR l.simulated AS any_simulated, coalesce(l.class, of_target.class, of_source.class) AS class,
           list_position(['IRAS12', 'IRAS25', 'IRAS60', 'IRAS100'], band) AS nth,
           [fnu_12, fnu_25, fnu_60, fnu_100][nth] AS listed_jy,
           [fnu_12_err, fnu_25_err, fnu_60_err, fnu_100_err][nth] AS iras_err_jy,
           10 ^ ((nullif(cirr2, 0) - 19 / 3) * 3 / 8) AS cirrus_share
    FROM fluxes f JOIN matches m USING (id) JOIN listed l USING (catalog, entry)
    LEFT JOIN classes of_target ON of_target.key = f.key
    LEFT JOIN classes of_source ON of_source.key = l.key
    WHERE listed_jy IS NOT NULL
), beams AS (  -- Jy that a smooth sky of 1 MJy/sr adds near 100 um (section 5.9.4)
    SELECT cal_set, arg_min(1e6 * solid_angle / extended_factor, abs(wavelength - 100)) AS beam FROM cal_lws_beam GROUP BY cal_set
), corrected AS (
    SELECT pairs.*, getvariable('cirrus')::VARCHAR::ENUM('cirr2', 'cirr3', 'none') AS method,
           CASE WHEN band = 'IRAS100' AND method = 'cirr3' AND is_spectrum AND is_off_subtracted IS NOT true
                     AND cirr3 BETWEEN 0 AND 254 THEN cirr3 * beam
                WHEN band = 'IRAS100' AND method = 'cirr2' THEN listed_jy * cirrus_share END AS cirrus_jy,
           flux_jy - CASE WHEN method = 'cirr3' THEN coalesce(cirrus_jy, 0) ELSE 0 END AS iso_jy,
           listed_jy - CASE WHEN method = 'cirr2' THEN coalesce(cirrus_jy, 0) ELSE 0 END AS iras_jy
    FROM pairs LEFT JOIN beams USING (cal_set)
)
SELECT * REPLACE (any_simulated AS simulated), name AS source, flux_err_jy AS iso_err_jy,
       iso_jy / nullif(iras_jy, 0) AS ratio,
       extrapolation_err_jy / abs(iras_jy) AS extrapolation_err,
       sqrt(coalesce(flux_err_jy, 0) ^ 2 + (ratio * iras_err_jy) ^ 2 + extrapolation_err_jy ^ 2) / abs(iras_jy) AS ratio_err,
       nullif(concat_ws(', ',
           CASE WHEN is_spectrum AND instrument = 'LWS' AND aot <> 'L01' THEN 'not L01' END,
           CASE WHEN in_raster THEN 'raster' END,
           CASE WHEN coverage < getvariable('min_coverage')::DOUBLE THEN 'coverage' END,
           CASE WHEN var >= getvariable('max_variability')::DOUBLE THEN 'variable' END,
           CASE WHEN [fqual_12, fqual_25, least(fqual_60, fqual_100)][least(nth, 3)] < 2 OR iras_jy <= 0 THEN 'flux quality' END,
           CASE WHEN is_spectrum AND nth > 2 AND fnu_100 >= getvariable('max_flux')::DOUBLE THEN 'too bright' END,
           CASE WHEN nth > 2 AND (cirrus_share >= 0.5 OR cirr3 > 254) THEN 'cirrus' END,
           CASE WHEN is_map IS NOT true AND [upper(cc_12), upper(cc_25), greatest(upper(cc_60), upper(cc_100))][least(nth, 3)] > 'B'
                THEN 'not a point source' END,
           CASE WHEN crowded THEN 'crowded' END,
           -- A spectrum's coverage has a criterion of its own.
           nullif(array_to_string([name FOR name IN string_split(problems, ', ')
                                   IF NOT (is_spectrum AND name = 'extrapolated')], ', '), '')), '') AS rejected
FROM corrected
ORDER BY cal_set, tdt, target, spectrum, catalog, nth, "filter", iso_jy
