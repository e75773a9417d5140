"""Between stored tables and polars frames or plain rows, for the steps of any instrument."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Ints, changes, edges
from isodb.engine.step import Inputs
from isodb.schema.columns import Table
from isodb.schema.values import Columns
from isodb.store.tables import from_values, no_rows

_WIDER: dict[object, type[pl.DataType]] = {pl.Float32: pl.Float64, pl.Categorical: pl.String}


def frame(table: pa.Table) -> pl.DataFrame:
    """With labels as text, and in double precision."""
    # Column by column, since a frame's own cast plans a query, which takes longer than a small table does.
    columns = [pl.Series(name, values) for name, values in zip(table.column_names, table.columns, strict=True)]
    return pl.DataFrame(
        [own.cast(_WIDER[kind]) if (kind := own.dtype.base_type()) in _WIDER else own for own in columns]
    )


def rows_of(inputs: Inputs, table: Table, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """One of a step's inputs, which may have no rows, or only these columns of it."""
    rows = inputs.table(table.name, columns) if inputs.has(table.name) else no_rows(table)
    return frame(rows.select(columns) if columns else rows)


def columns_of(table: Table, rows: Sequence[Mapping[str, Any]]) -> Columns:
    """A step's output from its rows. What a row lacks is NULL."""
    return {column.name: from_values([row.get(column.name) for row in rows], column.type) for column in table.columns}


def frame_columns(table: Table, rows: pl.DataFrame) -> Columns:
    """A step's output from a frame. NaN, and the columns that the frame lacks, are NULL."""
    stored = rows.with_columns(pl.col(pl.Float64).fill_nan(None)).to_arrow()
    columns = {
        name: stored[name].cast(pa.string()) if rows[name].dtype == pl.String else stored[name] for name in rows.columns
    }
    return {name: columns.get(name) for name in table.names}


def some_columns(table: Table, columns: Mapping[str, Any]) -> Columns:
    """A step's output from lists and arrays. The columns that are not given are NULL."""
    return dict.fromkeys(table.names) | dict(columns)


def codes(column: pl.Series) -> Ints:
    """Whole numbers as they are, and the values of an enum as their places in it. NULL is -1."""
    values = column.to_physical()
    if not (n_missing := values.null_count()):
        return values.to_numpy().astype(np.int64 if values.dtype == pl.Int64 else np.int32, copy=False)
    return (
        np.full(len(values), -1, np.int32)
        if n_missing == len(values)
        else np.nan_to_num(values.to_numpy(), nan=-1).astype(int)
    )


def runs(rows: pl.DataFrame, keys: Sequence[str]) -> Ints:
    """The edges of the runs of rows that agree in these columns of whole numbers or enums."""
    return edges(changes(*(codes(rows[name]) for name in keys)))
