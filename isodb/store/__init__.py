"""The catalogue and the Parquet files: the only code that writes an archive."""
