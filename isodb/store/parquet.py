"""Results in Parquet files: many results to a file, each a run of rows."""

import json
import uuid
from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isodb.schema.columns import unit_of
from isodb.schema.loans import LOANS
from isodb.schema.values import Row
from isodb.store.catalogue import DATA, Catalogue
from isodb.store.disk import sync
from isodb.store.ids import checksum, now
from isodb.store.integrity import DataFiles, damaged
from isodb.store.memory import release_memory
from isodb.store.sql import is_among
from isodb.store.tables import LABELS
from isodb.version import VERSION

# Small results share a row group, so that a query does not pay for each; large ones are read alone.
MIN_GROUP_ROWS = 50_000
MAX_GROUP_ROWS = 500_000
_ROW_BYTES = 200  # a row of whole images counts as many rows of this size
_PIECE = 4 * 2**20  # bytes
TAGS = ("result_id", "tdt", "simulated")
STORED = "_"  # before the names of the columns of users' tables, which may be those of tags


class Location(NamedTuple):
    """Where a result's rows are; `path` is None if it has none."""

    path: str | None
    first_row: int
    n_rows: int
    layout: str = ""  # the same for files with the same columns
    loan: tuple[str, str] | None = None  # the key of the loan by which it borrows columns
    lender: "Location | None" = None

    @property
    def paths(self) -> list[str]:
        """The files that it takes to read it."""
        return ([self.path] if self.path else []) + (self.lender.paths if self.lender else [])


def locations(catalogue: Catalogue, results: Collection[str] | None = None) -> dict[str, Location]:
    """Those of all stored results, or of these, by id."""
    rows = catalogue.connection.execute(f"""
        SELECT result_id, path, first_row, n_rows, coalesce(md5(layout), ''), r.table_name, r.lender_table, lender
        FROM catalogue.results r LEFT JOIN catalogue.data_files USING (path)
        WHERE {"true" if results is None else is_among("result_id", results)}
    """).fetchall()
    lent = {row[-1] for row in rows} - {None}
    lenders = locations(catalogue, lent) if lent else {}
    return {
        result: Location(
            path, first_row, n_rows, layout, (table, lender_table) if lender else None, lenders.get(lender)
        )
        for result, path, first_row, n_rows, layout, table, lender_table, lender in rows
    }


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
    labels = [column.name for column in schema if column.type == LABELS]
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
        self._results: list[Row] = []  # of the next row group
        self._tables: list[pa.Table] = []
        self._n_waiting = 0

    def append(self, results: Sequence[Row], rows: pa.Table) -> None:
        """The rows of successive results, each with its `n_rows`."""
        row_weight = max(rows.nbytes / _ROW_BYTES / len(rows), 1) if self._has_lists else 1
        self.n_rows += len(rows)
        start = 0
        for result in results:
            weight = round(result["n_rows"] * row_weight)
            if weight >= MIN_GROUP_ROWS:
                start = self._flush_with(rows, start)
            self._results.append(result)
            self._n_waiting += result["n_rows"]
            self._weight += weight
            if self._weight >= MIN_GROUP_ROWS:
                start = self._flush_with(rows, start)
        self._take(rows, start)

    def _take(self, rows: pa.Table, start: int) -> int:
        """Take the rows from `start` on that the results so far are waiting for. Returns where they end."""
        if self._n_waiting:
            self._tables.append(rows.slice(start, self._n_waiting))
        stop, self._n_waiting = start + self._n_waiting, 0
        return stop

    def _flush_with(self, rows: pa.Table, start: int) -> int:
        stop = self._take(rows, start)
        self.flush()
        return stop

    def _conformed(self, rows: pa.Table) -> pa.Table:
        """Results of one layout may still differ in whether their text is coded."""
        schema = pa.schema(map(self.writer.schema.field, rows.column_names))
        return rows if rows.schema == schema else rows.cast(schema)

    def flush(self) -> None:
        if self._tables:
            runs = [pa.concat_tables(run) for _, run in groupby(self._tables, lambda table: table.schema)]
            rows = pa.concat_tables(map(self._conformed, runs))
            # With one dictionary for the row group, Parquet keeps the labels encoded.
            rows = _tagged(rows.unify_dictionaries(), self._results, [own["n_rows"] for own in self._results])
            self.writer.write_table(rows, row_group_size=max(MAX_GROUP_ROWS * len(rows) // self._weight, 1))
        self._results, self._tables, self._weight = [], [], 0


class ResultWriter:
    """Writes results to a staging folder, one file for each table and layout. Workers use it too."""

    def __init__(self, staging: Path) -> None:
        self._staged = Staged(staging)
        self._files: dict[tuple[str, str | None, str], _OpenFile] = {}
        self._latest: dict[object, tuple[pa.Schema, _OpenFile]] = {}  # by table and lender

    def _file(self, result: Row, rows: pa.Table) -> _OpenFile:
        table, _ = kind = result["table_name"], result.get("lender_table")
        if kind not in self._latest or not rows.schema.equals(self._latest[kind][0], check_metadata=True):
            schema = _tagged(rows.slice(0, 0), [result], [0]).schema
            key = (*kind, _layout(schema))
            if key not in self._files:
                path = self._staged.folder / f"{table}-{uuid.uuid4().hex[:16]}.parquet"
                self._files[key] = _OpenFile(path, schema, bool(result.get("step")))
            self._latest[kind] = rows.schema, self._files[key]
        return self._latest[kind][1]

    def add(self, result: Row, rows: pa.Table) -> None:
        """Store `rows` as the result that `result` describes: a row of the catalogue's `results`."""
        self.add_all([result | {"n_rows": len(rows)}], rows)

    def add_all(self, results: Sequence[Row], rows: pa.Table) -> None:
        """Likewise for results of one table and lender, whose rows lie end to end. Each says its `n_rows`.

        Rows that are given for the same result as the last continue it.
        """
        path, first_row = None, 0
        if len(rows):
            file = self._file(max(results, key=lambda result: result["n_rows"]), rows)
            path, first_row = f"{DATA}/{file.path.name}", file.n_rows
            file.append(results, rows)
        stamp = {"software": VERSION, "created": now()}
        for result in results:
            place = {"path": path, "first_row": first_row} if result["n_rows"] else {"path": None, "first_row": 0}
            last = self._staged.results[-1] if self._staged.results else {}
            if last.get("result_id") == result["result_id"]:
                last["n_rows"] += result["n_rows"]
            else:
                self._staged.results.append(stamp | result | place)
            first_row += result["n_rows"]

    def finish(self) -> Staged:
        """Close and sync the files, and return what the catalogue needs to know of them."""
        for (table, lender, layout), file in self._files.items():
            file.flush()
            file.writer.close()
            sync(file.path)
            self._staged.data_files.append(
                {
                    "path": f"{DATA}/{file.path.name}",
                    "table_name": table,
                    "layout": layout,
                    "lender_table": lender,
                    "bytes": file.path.stat().st_size,
                    "sha256": checksum(file.path),
                }
            )
        return self._staged


def _decoded(file: pq.ParquetFile, group: int, columns: list[str]) -> pa.Table:
    """A large row group is decoded in pieces, since that takes several times the memory of its rows."""
    facts = file.metadata.row_group(group)
    if facts.total_byte_size < 8 * _PIECE:
        return file.read_row_group(group, columns=columns)
    size = max(facts.num_rows * _PIECE // facts.total_byte_size, 1)
    rows = pa.Table.from_batches(file.iter_batches(size, [group], columns))
    release_memory()
    return rows


def _joined(one: Location, other: Location) -> Location | None:
    """The place of both, if the second follows the first, and its lender the first's."""
    if (one.path, one.first_row + one.n_rows) != (other.path, other.first_row):
        return None
    both = one._replace(n_rows=one.n_rows + other.n_rows)
    if not (one.lender and other.lender):
        return both
    return both._replace(lender=lender) if (lender := _joined(one.lender, other.lender)) else None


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
        if not (location.loan and location.lender):
            return self._stored(location, columns, keep)
        from isodb.store.loans import with_borrowed

        loan = LOANS[location.loan]
        own = self._stored(location, columns and [*columns, "valid"], keep)
        names = [name for name in loan.columns if name not in own.column_names and name in (columns or [name])]
        if names:
            lent = self.read(location.lender, sorted({read for name in names for read in loan.reads[name]}))
            own = with_borrowed(loan, own, lent, names)
        return own.select([name for name in own.column_names if name in (columns or [name])])

    def read_all(self, places: Sequence[Location], columns: Sequence[str] | None = None) -> pa.Table:
        """The rows of several results, end to end. Those that follow each other in a file are read as one."""
        runs = [places[0]]
        for place in places[1:]:
            runs[-1:] = [joined] if (joined := _joined(runs[-1], place)) else [runs[-1], place]
        return pa.concat_tables([self.read(run, columns) for run in runs], promote_options="default")

    def _stored(self, location: Location, columns: Sequence[str] | None, keep: Sequence[str]) -> pa.Table:
        assert location.path is not None
        try:
            file, names, edges = self._open(location.path)
            wanted = tuple(
                name for name in names if (name not in TAGS or name in keep) and (columns is None or name in columns)
            )
            start = location.first_row
            stop = location.first_row + location.n_rows
            groups = range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
            parts = [self._group(location.path, file, group, wanted, edges[group + 1] > stop) for group in groups]
            return pa.concat_tables(parts).slice(start - edges[groups[0]], location.n_rows)
        except (OSError, IndexError, pa.ArrowException) as error:
            raise damaged(self._data_files[location.path].place) from error

    def _open(self, path: str) -> _ReadFile:
        if path not in self._files:
            file = pq.ParquetFile(self._data_files[path].checked(), page_checksum_verification=True)
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            self._remember(self._files, path, _ReadFile(file, file.schema_arrow.names, [0, *accumulate(sizes)]))
        return self._files[path]

    def _group(self, path: str, file: pq.ParquetFile, group: int, columns: tuple[str, ...], has_more: bool) -> pa.Table:
        key = (path, group, columns)
        if key in self._groups:
            self._groups.move_to_end(key)
            return self._groups[key]
        rows = _decoded(file, group, list(columns))
        if has_more:  # results, which are likely to be read next
            self._remember(self._groups, key, rows)
        return rows

    def _remember(self, cache: OrderedDict[Any, Any], key: object, value: object) -> None:
        cache[key] = value
        if len(cache) > self._KEPT:
            cache.popitem(last=False)
