-- The source list $name with the entries of a new file, which take the place of those for the same source.
WITH entries AS (
    SELECT *, false AS is_new FROM listed_sources WHERE catalog = $name
    UNION ALL BY NAME
    SELECT * REPLACE (name_key(name) AS key, row_number() OVER () AS entry), true AS is_new FROM new_entries
), kept AS (
    FROM entries
    QUALIFY is_new = bool_or(is_new) OVER (PARTITION BY coalesce(key, concat_ws(' ', round(ra, 4), round("dec", 4))))
)
SELECT * REPLACE (row_number() OVER (ORDER BY is_new, entry) - 1 AS entry) FROM kept ORDER BY is_new, kept.entry
