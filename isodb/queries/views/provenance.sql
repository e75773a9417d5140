SELECT *
FROM catalogue.set_results
JOIN catalogue.results USING (result_id, tdt, table_name)
