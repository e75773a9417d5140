"""Between tables with an image in each row and arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from isodb.algorithms.arrays import Bools, Floats
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.schema.cam.instrument import PIXELS
from isodb.schema.cam.kinds import KINDS
from isodb.schema.columns import Table
from isodb.schema.values import Columns
from isodb.store.tables import conform, no_rows


def images_of(table: pa.Table, name: str, kind: type = np.float64) -> Floats:
    """A column of lists of one length, with NaN for NULL."""
    chunks = pc.list_flatten(table[name]).chunks
    images: Floats = np.empty(sum(map(len, chunks)), kind)
    start = 0
    for chunk in chunks:  # one by one, since Arrow would make a copy of them all in double precision
        images[start : start + len(chunk)] = chunk.to_numpy(zero_copy_only=False)
        start += len(chunk)
    return images.reshape(len(table), -1)


def pixel_lists(mask: Bools) -> pa.Array:
    """For each row of a mask, the list of its marked pixels."""
    row, pixel = np.divmod(np.flatnonzero(mask), PIXELS)
    return pa.ListArray.from_arrays(np.searchsorted(row, np.arange(len(mask) + 1)).astype(np.int32), pixel)


def mask_of(table: pa.Table, name: str) -> Bools:
    """The inverse of `pixel_lists`."""
    mask = np.zeros((len(table), PIXELS), bool)
    lists = table[name].combine_chunks()
    mask[pc.list_parent_indices(lists).to_numpy(), pc.list_flatten(lists).to_numpy()] = True
    return mask


def scalars_of(table: pa.Table) -> pl.DataFrame:
    """The columns that are no lists, with the row's number as `row`."""
    rows = pl.DataFrame(table.select([column.name for column in table.schema if not pa.types.is_list(column.type)]))
    return rows.with_columns(pl.col(pl.Categorical).cast(pl.String)).with_row_index("row")


def calibration(inputs: Inputs, kind: str, **equal: object) -> pl.DataFrame:
    """A kind's rows whose columns have these values, without any column of images."""
    rows = scalars_of(inputs.calibration(kind))
    return rows.filter(**equal) if equal else rows


def calibration_if_any(inputs: Inputs, kind: str, **equal: object) -> pl.DataFrame:
    """As `calibration`, of a kind that a set may do without: it then has no rows."""
    try:
        return calibration(inputs, kind, **equal)
    except InputError:
        return scalars_of(no_rows(next(own for own in KINDS if own.name == kind).table))


def mean_angle(name: str) -> pl.Expr:
    """Of angles in degrees that lie close together, also across 0."""
    first = pl.col(name).first()
    return ((first + ((pl.col(name) - first + 180) % 360 - 180).mean()) % 360).alias(name)


def stacked(table: Table, parts: Iterable[Mapping[str, Any]]) -> Columns:
    """One table's columns from parts of it. In a part, a single value holds for all rows."""
    tables = []
    for part in parts:
        columns = {
            name: part[name].to_arrow() if isinstance(part[name], pl.Series) else part[name] for name in table.names
        }
        single = {name for name, values in columns.items() if values is None or np.isscalar(values)}
        length = next((len(columns[name]) for name in columns if name not in single), 1)
        columns |= {name: pa.repeat(_known(columns[name]), length) for name in single}
        tables.append(conform(table, columns))
    rows = pa.concat_tables(tables) if tables else no_rows(table)
    return {name: rows[name] for name in table.names}


def _known(value: object) -> pa.Scalar:
    return pa.scalar(value, from_pandas=True)
