SELECT *
FROM catalogue.set_results
JOIN (SELECT * EXCLUDE (tdt) FROM catalogue.results) USING (result_id, table_name)
