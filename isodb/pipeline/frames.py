"""Stored tables as polars frames, for the steps of any instrument."""

import polars as pl
import pyarrow as pa


def frame(table: pa.Table) -> pl.DataFrame:
    """With labels as text, and in double precision."""
    return pl.DataFrame(table).cast({pl.Float32: pl.Float64, pl.Categorical: pl.String})
