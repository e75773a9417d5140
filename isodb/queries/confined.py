"""One query that can only read, and only the archive."""

import glob
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb
import pyarrow as pa

from isodb.errors import UsageError
from isodb.queries import running, scripts
from isodb.queries.syntax import Node, tree_of
from isodb.queries.views import Views
from isodb.store.catalogue import CATALOGUE, DATA
from isodb.store.sql import Connection

# Some of DuckDB's other table functions write files, change settings or run SQL that is given as text.
_HARMLESS = {
    *("range", "generate_series", "unnest", "repeat", "summary", "histogram", "json_each", "json_tree"),
    *("duckdb_columns", "duckdb_functions", "duckdb_tables", "duckdb_types", "duckdb_views"),
}
_MEMORY = "2GB"  # beyond it a query spills to disk


def _nodes(node: object, kind: str) -> Iterator[Node]:
    """Those of one type, anywhere in a parsed query."""
    if isinstance(node, dict):
        if node.get("type") == kind:
            yield node
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from _nodes(child, kind)


def tables_named(connection: Connection, query: str) -> set[str]:
    """The names in the FROM clauses of a query, but for those of its own CTEs."""
    tree = tree_of(connection, query)
    named = {node["table_name"].lower() for node in _nodes(tree, "BASE_TABLE")}
    own = (entry for node in _nodes(tree, "SELECT_NODE") for entry in node.get("cte_map", {}).get("map", ()))
    return named - {entry["key"].lower() for entry in own}


def admit(views: Views, query: str, where: str = "here") -> None:
    """Refuse all but one query that reads, and keep the connection to the archive's files from now on."""
    connection = views.catalogue.connection
    statements = connection.extract_statements(query)
    if not statements:
        raise UsageError("the query is empty")
    tree = tree_of(connection, query)
    if [statement.type for statement in statements] != [duckdb.StatementType.SELECT] or tree is None:
        raise UsageError(f"only one query that reads can run {where}; `isodb sql` takes any SQL")
    called = {str(node["function"].get("function_name")).lower() for node in _nodes(tree, "TABLE_FUNCTION")}
    for name in sorted(called - _HARMLESS - scripts.folder("macros").keys()):
        raise UsageError(f"the table function {name} cannot be used {where}; `isodb sql` takes any SQL")
    _confine(views)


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
    admit(views, query)
    with _stopped_by(stop, connection):
        return _first(running.run(views, query, is_users=True), limit)
