-- The names in a list of values of `problems`, each once, as one such value.
CREATE OR REPLACE MACRO joined_problems(given) AS
nullif(array_to_string(list_sort(list_distinct(flatten([string_split(own, ', ') FOR own IN given]))), ', '), '')
