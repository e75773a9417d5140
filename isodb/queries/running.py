"""Running users' SQL on one whole state of an archive."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pyarrow as pa

from isodb.errors import StoreError, UsageError
from isodb.queries.units import column_units
from isodb.queries.views import Views, words
from isodb.store import sql
from isodb.store.catalogue import Catalogue, Row, snapshot

log = logging.getLogger(__name__)

SqlParameters = Sequence[object] | Mapping[str, object] | None


@contextmanager
def sql_errors(root: Path) -> Iterator[None]:
    """DuckDB's own message, without a traceback."""
    try:
        yield
    except (duckdb.Error, pa.ArrowException) as error:
        if f"{root}/tables/" in str(error):
            raise StoreError(f"{str(error).splitlines()[0]}; run `isodb verify`") from error
        raise UsageError(str(error).strip()) from error


def _warn_if_outdated(catalogue: Catalogue, used: set[str]) -> None:
    query = """SELECT cal_set, count(DISTINCT (tdt, instrument)) AS n FROM catalogue.set_results
               WHERE outdated AND table_name IN (SELECT unnest(?::VARCHAR[])) GROUP BY ALL ORDER BY ALL"""
    for row in catalogue.rows(query, [sorted(used)]):
        log.warning("Set %r has outdated results for %d observations; run `isodb process`", row["cal_set"], row["n"])


def _has_simulated(catalogue: Catalogue, used: set[str]) -> bool:
    """Whether any of these views holds simulated rows."""
    tables = sorted(used | ({"headers"} if "observations" in used else set()))
    query = "SELECT 1 FROM catalogue.results WHERE simulated AND table_name IN (SELECT unnest(?::VARCHAR[])) LIMIT 1"
    return bool(catalogue.values(query, [tables]))


def run(views: Views, query: str, parameters: SqlParameters = None) -> pa.RecordBatchReader:
    """Run one or more statements. The last one's rows stream out, with units in their fields' metadata."""
    connection = views.catalogue.connection
    statements = connection.extract_statements(query)
    if not statements:
        raise UsageError("the query is empty")
    views.define(query)
    _warn_if_outdated(views.catalogue, views.defined)
    simulated = _has_simulated(views.catalogue, views.defined)
    for statement in statements[:-1]:
        connection.execute(statement.query).complete()
    try:
        relation = connection.sql(statements[-1].query, params=parameters)
    except duckdb.CatalogException:
        views.define_all()  # so that DuckDB can suggest what was meant
        relation = connection.sql(statements[-1].query, params=parameters)
    rows = pa.table({}).to_reader() if relation is None else relation.to_arrow_reader(100_000)
    with connection.cursor() as other:  # a second query on the same cursor would end the stream
        tables = {name: views.all[name].table for name in words(query) & views.all.keys()}
        units = column_units(other, statements[-1].query, rows.schema.names, tables)
    fields = [
        field.with_metadata({"unit": unit}) if unit else field for field, unit in zip(rows.schema, units, strict=True)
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
    with snapshot(root, connection) as catalogue, sql_errors(root):
        yield Views(catalogue)


def select_observations(catalogue: Catalogue, where: str | None = None) -> list[Row]:
    """Rows of the `observations` view. `where` is the user's own SQL condition on it."""
    query = f"SELECT * FROM observations WHERE ({where or 'true'}\n) ORDER BY tdt, instrument"
    with sql_errors(catalogue.root):
        if len(catalogue.connection.extract_statements(query)) != 1:
            raise UsageError("--where takes one SQL condition, such as \"aot = 'L01'\"")
        Views(catalogue).define(query)
        return catalogue.rows(query)
