"""Results in Parquet files: many results to a file, each a run of rows."""

import json
import uuid
from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isodb.schema import DERIVED
from isodb.schema.columns import unit_of
from isodb.schema.values import Row
from isodb.store.catalogue import DATA
from isodb.store.disk import sync
from isodb.store.ids import checksum, now
from isodb.store.integrity import DataFiles, damaged
from isodb.store.memory import release_memory
from isodb.store.tables import LABELS
from isodb.version import VERSION

# Small results share a row group, so that a query does not pay for each; large ones are read alone.
MIN_GROUP_ROWS = 50_000
MAX_GROUP_ROWS = 500_000
_ROW_BYTES = 200  # a row of whole images counts as many rows of this size
_PIECE = 4 * 2**20  # bytes
TAGS = ("result_id", "tdt", "simulated")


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


def _layout(schema: pa.Schema) -> str:
    def describe(column: pa.Field) -> list[str]:
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        return [column.name, str(kind).replace("element: ", "item: "), unit_of(column)]

    return json.dumps([describe(column) for column in schema])


def _encodings(schema: pa.Schema, is_derived: bool) -> dict[str, Any]:
    """Measured values compress best split by byte, and time keys as differences.

    Derived tables are written again under each calibration, so they give a twentieth of their size for speed. Their
    short integers are flags and counters, which gain nothing as differences.
    """
    encodings = {}
    for column in schema:
        is_list = pa.types.is_list(column.type) or pa.types.is_fixed_size_list(column.type)
        path, kind = (f"{column.name}.list.element", column.type.value_type) if is_list else (column.name, column.type)
        if "." in column.name:
            continue
        if pa.types.is_floating(kind) or kind == pa.int16():
            encodings[path] = "BYTE_STREAM_SPLIT"
        elif kind == pa.int64() or (kind == pa.int32() and not is_derived):
            encodings[path] = "DELTA_BINARY_PACKED"
    labels = [column.name for column in schema if column.type in (LABELS, pa.string())]
    return {
        "compression": "zstd",
        "compression_level": -1 if is_derived else 1,
        "column_encoding": encodings,
        "use_dictionary": labels,
        "write_statistics": list(TAGS),  # what lets a query pass over other observations' row groups
        "write_batch_size": 2**16,
        "max_rows_per_page": MAX_GROUP_ROWS,
    }


def _tagged(rows: pa.Table, results: Sequence[Row], lengths: Sequence[int]) -> pa.Table:
    """The rows of successive results, each of its length, with the tags as their last columns."""

    def repeated(name: str) -> pa.Array:
        labels = pa.array([result[name] for result in results], LABELS)
        codes = np.repeat(labels.indices.fill_null(-1).to_numpy(), lengths)
        mask = codes < 0 if labels.null_count else None
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=mask), labels.dictionary, safe=False)

    tags = {
        "result_id": repeated("result_id"),
        "tdt": repeated("tdt"),
        "simulated": pa.array(np.repeat(np.array([result["simulated"] for result in results], bool), lengths)),
    }
    for name, values in tags.items():
        if name not in rows.column_names:  # masks name their own observations
            rows = rows.append_column(name, values)
    return rows.select([*(name for name in rows.column_names if name not in TAGS), *TAGS])


class _OpenFile:
    def __init__(self, path: Path, schema: pa.Schema, is_derived: bool) -> None:
        self.path = path
        self.n_rows = 0
        self.writer = pq.ParquetWriter(path, schema, write_page_checksum=True, **_encodings(schema, is_derived))
        self._has_lists = any(map(pa.types.is_nested, schema.types))
        self._weight = 0
        self._pending: list[tuple[Row, pa.Table]] = []

    def append(self, result: Row, rows: pa.Table) -> None:
        weight = max(len(rows), rows.nbytes // _ROW_BYTES) if self._has_lists else len(rows)
        if weight >= MIN_GROUP_ROWS:
            self.flush()
        self._pending.append((result, rows))
        self.n_rows += len(rows)
        self._weight += weight
        if self._weight >= MIN_GROUP_ROWS:
            self.flush()

    def _conformed(self, rows: pa.Table) -> pa.Table:
        """Results of one layout may still differ in whether their text is coded."""
        schema = pa.schema(map(self.writer.schema.field, rows.column_names))
        return rows if rows.schema == schema else rows.cast(schema)

    def flush(self) -> None:
        if self._pending:
            results, tables = zip(*self._pending, strict=True)
            runs = [pa.concat_tables(run) for _, run in groupby(tables, lambda table: table.schema)]
            rows = pa.concat_tables(map(self._conformed, runs))
            # With one dictionary for the row group, Parquet keeps the labels encoded.
            rows = _tagged(rows.unify_dictionaries(), results, [len(table) for table in tables])
            self.writer.write_table(rows, row_group_size=max(MAX_GROUP_ROWS * len(rows) // self._weight, 1))
        self._pending, self._weight = [], 0


class ResultWriter:
    """Writes results to a staging folder, one file for each table and layout. Workers use it too."""

    def __init__(self, staging: Path) -> None:
        self._staged = Staged(staging)
        self._files: dict[tuple[str, str], _OpenFile] = {}
        self._latest: dict[str, tuple[pa.Schema, _OpenFile]] = {}  # by table

    def _file(self, result: Row, rows: pa.Table) -> _OpenFile:
        table = result["table_name"]
        if table not in self._latest or not rows.schema.equals(self._latest[table][0], check_metadata=True):
            schema = _tagged(rows.slice(0, 0), [result], [0]).schema
            key = (table, _layout(schema))
            if key not in self._files:
                path = self._staged.folder / f"{table}-{uuid.uuid4().hex[:16]}.parquet"
                self._files[key] = _OpenFile(path, schema, table in DERIVED)
            self._latest[table] = rows.schema, self._files[key]
        return self._latest[table][1]

    def add(self, result: Row, rows: pa.Table) -> None:
        """Store `rows` as the result that `result` describes: a row of the catalogue's `results`."""
        path, first_row = None, 0
        if len(rows):
            file = self._file(result, rows)
            path = f"{DATA}/{file.path.name}"
            first_row = file.n_rows
            file.append(result, rows)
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


class _ReadFile(NamedTuple):
    file: pq.ParquetFile
    names: list[str]  # of its columns
    edges: list[int]  # of its row groups


class ResultReader:
    """Reads results back, in their stored order and without the tags. A damaged file raises DamageError."""

    _KEPT = 16

    def __init__(self, data_files: DataFiles) -> None:
        self._data_files = data_files
        self._files: OrderedDict[str, _ReadFile] = OrderedDict()
        self._groups: OrderedDict[tuple[object, ...], pa.Table] = OrderedDict()

    def read(self, location: Location, columns: Sequence[str] | None = None, keep: Sequence[str] = ()) -> pa.Table:
        """The result's rows: the `columns` that its file has, or all. `keep` names tags that are data."""
        assert location.path is not None
        try:
            file, names, edges = self._open(location.path)
            wanted = tuple(
                name for name in names if (name not in TAGS or name in keep) and (columns is None or name in columns)
            )
            start = location.first_row
            stop = location.first_row + location.n_rows
            groups = range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
            parts = [self._group(location, file, group, wanted) for group in groups]
            return pa.concat_tables(parts).slice(start - edges[groups[0]], location.n_rows)
        except (OSError, IndexError, pa.ArrowException) as error:
            raise damaged(self._data_files[location.path].place) from error

    def _open(self, path: str) -> _ReadFile:
        if path not in self._files:
            file = pq.ParquetFile(self._data_files[path].checked(), page_checksum_verification=True)
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            self._remember(self._files, path, _ReadFile(file, file.schema_arrow.names, [0, *accumulate(sizes)]))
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
