-- The source list $name with the entries of a new file, which take the place of those for the same source.
-- The entries `withdrawn` are those of an earlier reading of that file.
WITH entries AS (
    SELECT *, false AS is_new FROM listed_sources
    WHERE result_id IN (SELECT unnest($results::VARCHAR[]))
      AND entry_key(name, ra, "dec") NOT IN (SELECT unnest($withdrawn::VARCHAR[]))
    UNION ALL BY NAME
    SELECT * REPLACE (name_key(name) AS key, row_number() OVER () AS entry), true AS is_new FROM new_entries
), kept AS (
    FROM entries QUALIFY is_new = bool_or(is_new) OVER (PARTITION BY entry_key(name, ra, "dec"))
)
SELECT * REPLACE ($name AS catalog, row_number() OVER (ORDER BY is_new, entry) - 1 AS entry)
FROM kept ORDER BY is_new, kept.entry
