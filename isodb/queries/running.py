"""Running users' SQL on one whole state of an archive."""

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from isodb.errors import StoreError, UsageError, counted
from isodb.queries import sets
from isodb.queries.units import column_units
from isodb.queries.views import ALL_SHOWN, Views, words
from isodb.schema.values import Row
from isodb.store import sql
from isodb.store.catalogue import Catalogue, snapshot

log = logging.getLogger(__name__)

SqlParameters = Sequence[object] | Mapping[str, object] | None


@contextmanager
def sql_errors(root: Path) -> Iterator[None]:
    """DuckDB's own message, without a traceback."""
    try:
        yield
    except (duckdb.Error, pa.ArrowException) as error:
        if f"{root}/tables/" in str(error) and not isinstance(error, duckdb.PermissionException):
            raise StoreError(f"{str(error).splitlines()[0]}; run `isodb verify`") from error
        raise UsageError(str(error).strip()) from error


def _warn_if_outdated(views: Views, used: set[str]) -> None:
    """The rows say so themselves, but a query need not select their problems."""
    # A summary may also lack rows, of tables that the earlier release or calibration did not make.
    is_summary = any(views.all[name].result for name in used & views.all.keys() - views.computed)
    query = f"""SELECT cal_set, count(DISTINCT coalesce(tdt, instrument, table_name)) AS n FROM ({ALL_SHOWN})
                WHERE outdated AND ((? AND instrument NOTNULL) OR table_name IN (SELECT unnest(?::VARCHAR[])))
                GROUP BY ALL ORDER BY ALL"""
    messages = []
    for cal_set, count in views.catalogue.connection.execute(query, [is_summary, sorted(used)]).fetchall():
        if views.shown in (None, cal_set):
            messages.append(f"Set {cal_set!r} has outdated results for {counted(count)}; run `isodb process`")
    for name in sorted(used & views.definitions.keys()):
        query = f"SELECT 1 FROM ({ALL_SHOWN}) WHERE table_name = ? AND cal_set = coalesce(?, cal_set) LIMIT 1"
        if not views.catalogue.values(query, [name, views.shown]):
            messages.append(f"The table {name} has not been computed for this set; run `isodb process`")
    for message in messages:
        if views.refuses_outdated:
            raise UsageError(f"{message} before deriving calibration from them")
        if message not in views.warned:
            views.warned.add(message)
            log.warning("%s", message)


def _check_creations(statements: Sequence[Any], is_kept: bool) -> None:
    """What CREATE makes lives in the connection's memory, so it is of use only to the statements that follow."""
    kinds = [statement.type.name for statement in statements]
    made = [n for n, own in enumerate(statements) if kinds[n] == "CREATE" and words(own.query) & {"table", "view"}]
    if not made or "ATTACH" in kinds:
        return
    advice = "`isodb define NAME FILE.sql` makes a table that stays, and `isodb ingest --own NAME FILE` stores one"
    if not (is_kept or {"SELECT", "COPY", "EXPLAIN", "EXPORT"} & set(kinds[made[-1] :])):
        raise UsageError(f"what CREATE makes would be gone when this call ends; {advice}")
    if not all(words(statements[number].query) & {"temp", "temporary"} for number in made):
        log.warning("What CREATE makes is not kept in the archive; %s", advice)


def _by_name(parameters: SqlParameters) -> dict[str, object]:
    """As a syntax tree names them: a question mark has its number."""
    named = parameters.items() if isinstance(parameters, Mapping) else enumerate(parameters or (), 1)
    return {str(name).lower(): value for name, value in named}


def _used_of(own: Mapping[str, str], statement: str) -> dict[str, str]:
    """Those of the user's own tables, views and macros that a statement names, however indirectly."""
    found: dict[str, str] = {}
    while more := words(" ".join([statement, *found.values()])) & own.keys() - found.keys():
        found |= {name: own[name] for name in more}
    return found


def _distinct(names: list[str]) -> list[str]:
    """Column names, with _1, _2 and so on added to repeated ones: most formats keep one column of a name."""
    found: list[str] = []
    for name in names:
        numbered = (f"{name}_{number}" for number in itertools.count(1))
        free = (other for other in numbered if other not in (*names, *found))
        found.append(next(free) if name in found else name)
    return found


def _has_simulated(catalogue: Catalogue, used: set[str]) -> bool:
    """Whether any of these views holds simulated rows."""
    tables = sorted(used | ({"headers"} if "observations" in used else set()))
    query = "SELECT 1 FROM catalogue.results WHERE simulated AND table_name IN (SELECT unnest(?::VARCHAR[])) LIMIT 1"
    return bool(catalogue.values(query, [tables]))


def run(
    views: Views,
    query: str,
    parameters: SqlParameters = None,
    *,
    is_users: bool = False,
    is_kept: bool = False,
    tdt: str | None = None,
) -> pa.RecordBatchReader:
    """Run one or more statements. The last one's rows stream out, with units in their fields' metadata.

    If the query `is_users`, the rules of `sets` choose what each statement reads, unless the views are limited.
    `is_kept` says that the connection has served earlier queries, and so may hold the user's own tables.
    `tdt` says that its rows come from that observation alone, which spares checking the files of the others.
    """
    connection = views.catalogue.connection
    statements = connection.extract_statements(query)
    if not statements:
        raise UsageError("the query is empty")
    if is_users:
        _check_creations(statements, is_kept)
    views.define(query, None if tdt is None else [tdt])
    used = views.under(query)
    for number, statement in enumerate(statements):
        own = _used_of(views.users_own(), statement.query) if is_kept or number else {}
        if beneath := " ".join(own.values()).strip():
            views.check(beneath)
            used |= views.under(beneath)
        if is_users and views.cal_set is None:
            views.show(sets.chosen(views, statement.query, own, _by_name(parameters)))
        if number < len(statements) - 1:
            connection.execute(statement.query).complete()
    _warn_if_outdated(views, used)
    simulated = _has_simulated(views.catalogue, used)
    try:
        relation = connection.sql(statements[-1].query, params=parameters)
    except duckdb.CatalogException:
        views.define_all()  # so that DuckDB can suggest what was meant
        relation = connection.sql(statements[-1].query, params=parameters)
    rows = pa.table({}).to_reader() if relation is None else relation.to_arrow_reader(100_000)
    with connection.cursor() as other:  # a second query on the same cursor would end the stream
        tables = {name: views.all[name].table for name in words(query) & views.all.keys() - own.keys()}
        units = column_units(other, statements[-1].query, rows.schema.names, tables)
    fields = [
        pa.field(name, field.type, metadata={"unit": unit} if unit else None)
        for name, field, unit in zip(_distinct(rows.schema.names), rows.schema, units, strict=True)
    ]
    schema = pa.schema(fields, {"ORIGIN": "SIMULATED"} if simulated else None)

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            yield from (pa.RecordBatch.from_arrays(batch.columns, schema=schema) for batch in rows)
        except OSError as error:
            raise duckdb.Error(str(error)) from error

    return pa.RecordBatchReader.from_batches(schema, batches())


@contextmanager
def open_views(root: Path, connection: sql.Connection | None = None) -> Iterator[Views]:
    """The archive's views, on one state of it that writers do not disturb."""
    with snapshot(root, connection) as catalogue, sql_errors(root):
        yield Views(catalogue)


def select_observations(catalogue: Catalogue, where: str | None = None, columns: str = "*") -> list[Row]:
    """Rows of the `observations` view. `where` is the user's own SQL condition on it."""
    query = f"SELECT {columns} FROM observations WHERE ({where or 'true'}\n) ORDER BY tdt, instrument"
    with sql_errors(catalogue.root):
        if len(catalogue.connection.extract_statements(query)) != 1:
            raise UsageError("--where takes one SQL condition, such as \"aot = 'L01'\"")
        Views(catalogue).define(query)
        return catalogue.rows(query)
