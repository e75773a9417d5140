"""Results in Parquet files: many results to a file, each a run of rows."""

import json
import uuid
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isodb.schema import columns as types
from isodb.schema.columns import Table, unit_of
from isodb.schema.values import Row
from isodb.store.catalogue import DATA
from isodb.store.disk import sync
from isodb.store.ids import checksum, now
from isodb.store.integrity import DataFiles, damaged
from isodb.store.memory import release_memory
from isodb.version import VERSION

# Small results share a row group, so that a query does not pay for each; large ones are read alone.
MIN_GROUP_ROWS = 50_000
MAX_GROUP_ROWS = 500_000
_ROW_BYTES = 200  # a row of whole images counts as many rows of this size
_PIECE = 4 * 2**20  # bytes
TAGS = ("result_id", "tdt", "simulated")

_LABELS = pa.dictionary(pa.int32(), pa.string())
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
_NUMPY = {pa.int32(): np.int32, pa.float32(): np.float32, pa.float64(): np.float64}


class Location(NamedTuple):
    """Where a result's rows are; `path` is None if it has none."""

    path: str | None
    first_row: int
    n_rows: int


@dataclass
class Staged:
    """Files written but not yet committed, and their catalogue rows."""

    folder: Path
    data_files: list[Row] = field(default_factory=list)
    results: list[Row] = field(default_factory=list)


def arrow_schema(table: Table) -> pa.Schema:
    """The Arrow types in which a declared table is stored."""
    return pa.schema([(column.name, _ARROW[column.type]) for column in table.columns])


_empty_table = cache(pa.Schema.empty_table)


def no_rows(table: Table) -> pa.Table:
    """A declared table with all its columns, and nothing in them."""
    return _empty_table(arrow_schema(table))


def _lists(values: np.ndarray, kind: pa.DataType) -> pa.Array:
    """A list for each row of a two-dimensional array."""
    flat = values.astype(_NUMPY[kind.value_type], copy=False).reshape(-1)
    offsets = pa.array(np.arange(len(values) + 1) * values.shape[1], pa.int32())
    return pa.ListArray.from_arrays(offsets, pa.array(flat, mask=np.isnan(flat)), kind)


def _as(values: pa.Array, kind: pa.DataType) -> pa.Array:
    return values if values.type == kind else values.cast(kind)


def conform(table: Table, columns: Mapping[str, Any]) -> pa.Table:
    """Columns in the table's order and types. NaN becomes NULL, and so does a column given as None."""
    length = next(len(values) for values in columns.values() if values is not None)
    arrays = []
    for column in table.columns:
        values = columns[column.name]
        kind = _ARROW[column.type]
        if column.type == types.TEXT:
            kind = _LABELS
        if values is None:
            arrays.append(pa.nulls(length, kind))
        elif isinstance(values, pa.Array | pa.ChunkedArray):
            arrays.append(_as(values, kind))
        elif isinstance(values, np.ndarray) and values.ndim == 2:
            arrays.append(_lists(values, kind))
        else:
            arrays.append(_as(pa.array(values, from_pandas=True), kind))
    return pa.table(arrays, names=table.names)


def _layout(schema: pa.Schema) -> str:
    def describe(column: pa.Field) -> list[str]:
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        return [column.name, str(kind).replace("element: ", "item: "), unit_of(column)]

    return json.dumps([describe(column) for column in schema])


def _encodings(schema: pa.Schema) -> dict[str, Any]:
    """Measured values compress best split by byte, and time keys as differences."""
    encodings = {}
    for column in schema:
        is_list = pa.types.is_list(column.type) or pa.types.is_fixed_size_list(column.type)
        path, kind = (f"{column.name}.list.element", column.type.value_type) if is_list else (column.name, column.type)
        if "." in column.name:
            continue
        if pa.types.is_floating(kind) or kind == pa.int16():
            encodings[path] = "BYTE_STREAM_SPLIT"
        elif kind in (pa.int32(), pa.int64()):
            encodings[path] = "DELTA_BINARY_PACKED"
    labels = [column.name for column in schema if column.type in (_LABELS, pa.string())]
    return {
        "column_encoding": encodings,
        "use_dictionary": labels,
        "write_statistics": list(TAGS),  # what lets a query pass over other observations' row groups
        "write_batch_size": 2**16,
    }


def _tagged(rows: pa.Table, result: Row) -> pa.Table:
    def repeated(text: str | None) -> pa.Array:
        if text is None:
            return pa.nulls(len(rows), _LABELS)
        return pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), [text])

    tags = {
        "result_id": repeated(result["result_id"]),
        "tdt": repeated(result["tdt"]),
        "simulated": pa.repeat(result["simulated"], len(rows)),
    }
    for name, values in tags.items():
        if name not in rows.column_names:  # masks name their own observations
            rows = rows.append_column(name, values)
    return rows.select([*(name for name in rows.column_names if name not in TAGS), *TAGS])


def _weight(rows: pa.Table) -> int:
    has_lists = any(map(pa.types.is_nested, rows.schema.types))
    return max(len(rows), rows.nbytes // _ROW_BYTES) if has_lists else len(rows)


class _OpenFile:
    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self.path = path
        self.schema = schema
        self.n_rows = self.weight = 0
        self.pending: list[pa.Table] = []
        self.writer = pq.ParquetWriter(path, schema, compression="zstd", write_page_checksum=True, **_encodings(schema))

    def append(self, rows: pa.Table) -> None:
        weight = _weight(rows)
        if weight >= MIN_GROUP_ROWS:
            self.flush()
        self.pending.append(rows if rows.schema == self.schema else rows.cast(self.schema))
        self.n_rows += len(rows)
        self.weight += weight
        if self.weight >= MIN_GROUP_ROWS:
            self.flush()

    def flush(self) -> None:
        if self.pending:
            # With one dictionary for the row group, Parquet keeps the labels encoded.
            rows = pa.concat_tables(self.pending).unify_dictionaries()
            self.writer.write_table(rows, row_group_size=max(MAX_GROUP_ROWS * len(rows) // self.weight, 1))
        self.pending, self.weight = [], 0


class ResultWriter:
    """Writes results to a staging folder, one file for each table and layout. Workers use it too."""

    def __init__(self, staging: Path) -> None:
        self._staged = Staged(staging)
        self._files: dict[tuple[str, str], _OpenFile] = {}

    def add(self, result: Row, rows: pa.Table) -> None:
        """Store `rows` as the result that `result` describes: a row of the catalogue's `results`."""
        path, first_row = None, 0
        if len(rows):
            tagged = _tagged(rows, result)
            key = (result["table_name"], _layout(tagged.schema))
            if key not in self._files:
                name = f"{key[0]}-{uuid.uuid4().hex[:16]}.parquet"
                self._files[key] = _OpenFile(self._staged.folder / name, tagged.schema)
            file = self._files[key]
            path = f"{DATA}/{file.path.name}"
            first_row = file.n_rows
            file.append(tagged)
        location = Location(path, first_row, len(rows))
        self._staged.results.append({"software": VERSION, "created": now(), **result, **location._asdict()})

    def finish(self) -> Staged:
        """Close and sync the files, and return what the catalogue needs to know of them."""
        for (table, layout), file in self._files.items():
            file.flush()
            file.writer.close()
            sync(file.path)
            self._staged.data_files.append(
                {
                    "path": f"{DATA}/{file.path.name}",
                    "table_name": table,
                    "layout": layout,
                    "bytes": file.path.stat().st_size,
                    "sha256": checksum(file.path),
                }
            )
        return self._staged


def _decoded(file: pq.ParquetFile, group: int, columns: list[str]) -> pa.Table:
    """A large row group is decoded in pieces, since that takes several times the memory of its rows."""
    facts = file.metadata.row_group(group)
    if facts.total_byte_size < 4 * _PIECE:
        return file.read_row_group(group, columns=columns)
    size = max(facts.num_rows * _PIECE // facts.total_byte_size, 1)
    rows = pa.Table.from_batches(file.iter_batches(size, [group], columns))
    release_memory()
    return rows


class ResultReader:
    """Reads results back, in their stored order and without the tags. A damaged file raises DamageError."""

    _KEPT = 16

    def __init__(self, data_files: DataFiles) -> None:
        self._data_files = data_files
        self._files: OrderedDict[str, tuple[pq.ParquetFile, list[int]]] = OrderedDict()
        self._groups: OrderedDict[tuple[object, ...], pa.Table] = OrderedDict()

    def read(self, location: Location, columns: Sequence[str] | None = None, keep: Sequence[str] = ()) -> pa.Table:
        """The result's rows: the `columns` that its file has, or all. `keep` names tags that are data."""
        assert location.path is not None
        try:
            file, edges = self._open(location.path)
            wanted = tuple(
                name
                for name in file.schema_arrow.names
                if (name not in TAGS or name in keep) and (columns is None or name in columns)
            )
            start = location.first_row
            stop = location.first_row + location.n_rows
            groups = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop, "left"))
            parts = [self._group(location, file, group, wanted) for group in groups]
            return pa.concat_tables(parts).slice(start - edges[groups[0]], location.n_rows)
        except (OSError, IndexError, pa.ArrowException) as error:
            raise damaged(self._data_files[location.path].place) from error

    def _open(self, path: str) -> tuple[pq.ParquetFile, list[int]]:
        if path not in self._files:
            file = pq.ParquetFile(self._data_files[path].checked(), page_checksum_verification=True)
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            self._remember(self._files, path, (file, np.cumsum([0, *sizes]).tolist()))
        return self._files[path]

    def _group(self, location: Location, file: pq.ParquetFile, group: int, columns: tuple[str, ...]) -> pa.Table:
        key = (location.path, group, columns)
        if key in self._groups:
            self._groups.move_to_end(key)
            return self._groups[key]
        rows = _decoded(file, group, list(columns))
        if len(rows) > location.n_rows:  # shared with other results, which are likely to be read next
            self._remember(self._groups, key, rows)
        return rows

    def _remember(self, cache: OrderedDict[Any, Any], key: object, value: object) -> None:
        cache[key] = value
        if len(cache) > self._KEPT:
            cache.popitem(last=False)
