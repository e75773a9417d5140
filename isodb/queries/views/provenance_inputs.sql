WITH edges AS (
    SELECT result_id, tdt, table_name, simulated, unnest(inputs || calibrations) AS input_id
    FROM catalogue.results
    WHERE step IS NOT NULL
), origins AS (
    SELECT 'result' AS role, table_name AS name, result_id AS input_id
    FROM catalogue.results
    WHERE step IS NOT NULL
    UNION ALL BY NAME
    SELECT 'file' AS role, name, unnest(result_ids) AS input_id, source, sha256
    FROM catalogue.files
    UNION ALL BY NAME
    SELECT 'calibration' AS role, kind AS name, version_id AS input_id, source, source_sha256 AS sha256, query
    FROM catalogue.cal_versions
)
SELECT * FROM edges LEFT JOIN origins USING (input_id)
