-- For plain DuckDB: the set that the views show to the running query, or NULL for all. A view can see only the text
-- of the query, so where that leaves in doubt whether every view is tied to a set, the query is refused.
CREATE MACRO isodb_set() AS (
    WITH uncommented AS MATERIALIZED (
        SELECT regexp_replace(current_query(), '(?s)(''[^'']*'')|--[^\n]*|/\*.*?\*/', '\1', 'g') AS code
    ), given AS (
        SELECT code, replace(regexp_replace(lower(code), '''[^'']*''', '''''', 'g'), '"', '') AS bare FROM uncommented
    ), counted AS (
        SELECT regexp_extract_all(code, '(?i)\bcal_set"?\s*=\s*''((?:[^'']|'''')*)''', 1) AS named,
               len(regexp_extract_all(bare, '(from|join|,|pivot)[\s(]*(main\.)?(' || $views || ')\b')) AS n_views,
               len(regexp_extract_all(bare, 'using\s*\([^)]*\bcal_set\b|cal_set\s*=\s*\w+\.cal_set')) AS n_joins,
               len(regexp_extract_all(
                   regexp_replace(bare, 'cal_set\s*=\s*\w+\.cal_set', '', 'g'),
                   '\bcal_set\)?\s*(<|>|!=|=|~|(in|not|i?like|is|between)\b)|[=<>]\s*(\w+\.)?cal_set\b'
               )) AS n_filters,
               regexp_matches(bare, '(group\s+by|partition\s+by|distinct(\s+on\s*\()?|\bon)\s*([\w.]+\s*,\s*)*(\w+\.)?cal_set\s*([,);]|$|\s\w)')
               OR regexp_matches(bare, '(?s)(select|,)\s*(\w+\.)?cal_set\s*(,|as\b|from\b).*group\s+by\s+(all|\d)') AS is_grouped,
               regexp_matches(bare, '\b(or|case)\b|\b(if|filter)\s*\(|\bnot[\s(]+(\w+\.)?cal_set') AS has_choices
        FROM given
    )
    SELECT CASE
        WHEN n_filters = 0 AND NOT is_grouped THEN $usual
        WHEN n_views <= n_joins + 1 OR (n_views <= n_joins + len(named) AND NOT has_choices) THEN NULL
        WHEN len(list_distinct(named)) = 1 AND len(named) = n_filters AND NOT has_choices THEN replace(named[1], '''''', '''')
        ELSE error('This query may count a result once for each calibration set. Put cal_set into each USING, '
                   || 'or name each view''s set as a schema, as in published.iso_lines')
    END
    FROM counted
)
