"""One query that can only read, and only the archive."""

import glob
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb
import pyarrow as pa

from isodb.errors import UsageError
from isodb.queries import running, scripts
from isodb.queries.views import Views
from isodb.store.catalogue import CATALOGUE, DATA
from isodb.store.sql import Connection

# Some of DuckDB's other table functions write files, change settings or run SQL that is given as text.
_HARMLESS = {
    *("range", "generate_series", "unnest", "repeat", "summary", "histogram", "json_each", "json_tree"),
    *("duckdb_columns", "duckdb_functions", "duckdb_tables", "duckdb_types", "duckdb_views"),
}
_MEMORY = "2GB"  # beyond it a query spills to disk


def _table_functions(node: object) -> Iterator[str]:
    """The names of those that a parsed query calls."""
    if isinstance(node, dict):
        if node.get("type") == "TABLE_FUNCTION":
            yield str(node["function"].get("function_name")).lower()
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from _table_functions(child)


def _check(connection: Connection, query: str) -> None:
    statements = connection.extract_statements(query)
    if not statements:
        raise UsageError("the query is empty")
    ((parsed,),) = connection.execute("SELECT json_serialize_sql(?::VARCHAR)", [query]).fetchall()
    tree = json.loads(parsed)
    if [statement.type for statement in statements] != [duckdb.StatementType.SELECT] or tree["error"]:
        raise UsageError("only one query that reads can run here; `isodb sql` takes any SQL")
    for name in sorted(set(_table_functions(tree)) - _HARMLESS - scripts.folder("macros").keys()):
        raise UsageError(f"the table function {name} cannot be used here; `isodb sql` takes any SQL")


def _confine(views: Views) -> None:
    connection = views.catalogue.connection
    folders = [f"{views.catalogue.root / name}/" for name in (CATALOGUE, DATA)]
    # The views name their files with wildcards escaped.
    connection.execute("SET allowed_directories = ?", [sorted({*folders, *map(glob.escape, folders)})])
    connection.execute("SET memory_limit = ?", [_MEMORY])
    connection.execute("SET enable_external_access = false")
    connection.execute("SET lock_configuration = true")


@contextmanager
def _stopped_by(stop: threading.Event, connection: Connection) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            if stop.is_set():  # again and again, since an interrupt between two statements is forgotten
                connection.interrupt()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    except (duckdb.Error, pa.ArrowException):
        if stop.is_set():
            raise UsageError("the query was stopped") from None
        raise
    finally:
        done.set()
        watcher.join()


def _first(rows: pa.RecordBatchReader, limit: int | None) -> pa.Table:
    batches = []
    count = 0
    for batch in rows:
        batches.append(batch)
        count += len(batch)
        if limit is not None and count >= limit:
            break
    return pa.Table.from_batches(batches, rows.schema).slice(0, limit)


def run(views: Views, query: str, limit: int | None, stop: threading.Event) -> pa.Table:
    """The first `limit` rows of a query. Its connection stays confined to the archive's files afterwards."""
    connection = views.catalogue.connection
    _check(connection, query)
    _confine(views)
    with _stopped_by(stop, connection):
        return _first(running.run(views, query, is_users=True), limit)
