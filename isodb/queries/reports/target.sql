-- The observations, ingested spectra and listed sources that go by $name, or lie within $radius arcsec of one that does.
-- The file name of an ingested spectrum stands for that file alone.
WITH known AS (
    SELECT tdt, instrument, target, ra, "dec", simulated FROM observations
    UNION ALL BY NAME
    SELECT spectrum, instrument, target, ra, "dec", simulated FROM spectra_binned
    UNION ALL BY NAME
    SELECT name AS target, catalog, entry, ra, "dec", simulated, COLUMNS('^(fnu|fqual)_') FROM listed_sources
), named AS (
    FROM known WHERE name_key(target) = name_key($name)
), near AS (
    SELECT known.*, separation(known.ra, known."dec", named.ra, named."dec") AS distance
    FROM known JOIN named ON abs(known."dec" - named."dec") * 3600 <= $radius
    WHERE distance <= $radius
), chosen AS (
    SELECT *, 0.0 AS distance FROM named
    UNION ALL BY NAME FROM near
    UNION ALL BY NAME FROM known WHERE $name IN (spectrum, regexp_replace(spectrum, '\[\d+\]$', ''))
)
-- Of a source list, only the nearest entry is the target.
SELECT DISTINCT * EXCLUDE (distance) FROM chosen
QUALIFY catalog IS NULL OR entry = arg_min(entry, distance) OVER (PARTITION BY catalog)
ORDER BY tdt, spectrum, catalog
