"""Views, macros and studies as .sql files, and running SQL on an archive."""
