"""Declared tables in Arrow's types."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.schema import columns as types
from isodb.schema.columns import Column, Table

LABELS = pa.dictionary(pa.int32(), pa.string())
_ARROW = {
    types.TEXT: pa.string(),
    types.TEXTS: pa.list_(pa.string()),
    types.INT: pa.int32(),
    types.INTS: pa.list_(pa.int32()),
    types.LONG: pa.int64(),
    types.BOOL: pa.bool_(),
    types.TIME: pa.timestamp("us"),
    types.DOUBLE: pa.float64(),
    types.DOUBLES: pa.list_(pa.float64()),
    types.REAL: pa.float32(),
    types.REALS: pa.list_(pa.float32()),
}
_STORED = _ARROW | {types.TEXT: LABELS}
_FLOATS = {types.REAL: np.float32, types.REALS: np.float32, types.DOUBLE: np.float64, types.DOUBLES: np.float64}
_INTEGERS = {types.INT: np.int32, types.INTS: np.int32, types.LONG: np.int64}


def arrow_schema(table: Table) -> pa.Schema:
    """The Arrow types in which a declared table is stored."""
    return pa.schema([(column.name, _ARROW[column.type]) for column in table.columns])


def stored_type(column: Column) -> pa.DataType:
    """The Arrow type of a result's column, in which text is coded."""
    return _STORED[column.type]


_empty_table = cache(pa.Schema.empty_table)


def no_rows(table: Table) -> pa.Table:
    """A declared table with all its columns, and nothing in them."""
    return _empty_table(arrow_schema(table))


def _as(values: pa.Array, kind: pa.DataType) -> pa.Array:
    return values if values.type == kind else values.cast(kind)


def _without_nan(values: np.ndarray, dtype: type, kind: pa.DataType) -> pa.Array:
    """numpy converts floats and marks their NaN several times as quickly as Arrow does."""
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(values, dtype)
    is_missing = np.isnan(values)
    n_missing = np.count_nonzero(is_missing)
    known = pa.py_buffer(np.packbits(~is_missing, bitorder="little")) if n_missing else None
    return pa.Array.from_buffers(kind, len(values), [known, pa.py_buffer(values)], n_missing)


def _flat(values: np.ndarray, declared: str, kind: pa.DataType) -> pa.Array:
    if values.dtype.kind == "f" and declared in _FLOATS:
        return _without_nan(values, _FLOATS[declared], kind)
    if values.dtype.kind == "i" and declared in _INTEGERS:
        converted: np.ndarray = values.astype(_INTEGERS[declared], copy=False)
        if converted is values or (converted == values).all():
            return pa.array(converted)
    return _as(pa.array(values, from_pandas=True), kind)


def _lists(values: np.ndarray, lengths: Sequence[int] | np.ndarray, declared: str) -> pa.Array:
    """A list of each length, from their values end to end."""
    kind = _ARROW[declared]
    offsets = pa.array(np.append(0, np.cumsum(lengths)).astype(int), pa.int32())
    flat = values.astype((_FLOATS | _INTEGERS)[declared], copy=False)
    return pa.ListArray.from_arrays(offsets, _flat(flat, declared, kind.value_type), kind)


def _column(values: Any, declared: str, length: int) -> pa.Array:
    kind = _STORED[declared]
    if values is None:
        return pa.nulls(length, kind)
    if type(values) is np.ndarray and values.ndim == 1:
        return _flat(values, declared, kind)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _as(values, kind)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return _lists(values.reshape(-1), np.full(len(values), values.shape[1]), declared)
    return _as(pa.array(values, from_pandas=True), kind)


def conform(table: Table, columns: Mapping[str, Any]) -> pa.Table:
    """Columns in the table's order and types. NaN becomes NULL, and so does a column given as None."""
    length = next(len(values) for values in columns.values() if values is not None)
    arrays = [_column(columns[column.name], column.type, length) for column in table.columns]
    return pa.Table.from_arrays(arrays, names=table.names)


def from_values(values: list[Any], declared: str) -> pa.Array:
    """A column of a declared type, from a Python value for each row. None and NaN become NULL."""
    kind = _STORED[declared]
    if not pa.types.is_list(kind):
        return pa.array(values, kind, from_pandas=True)
    if values and all(isinstance(own, np.ndarray) for own in values):
        return _lists(np.concatenate(values), [len(own) for own in values], declared)
    return _as(pa.array(values, from_pandas=True), kind)
