"""Adding and removing the definitions of users' tables."""

import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter

from isodb.engine.registry import Steps
from isodb.errors import UsageError
from isodb.queries import confined, definitions, scripts, study
from isodb.queries.definitions import OBSERVATION, SCOPES, Definition
from isodb.queries.running import open_views
from isodb.queries.units import column_units
from isodb.queries.views import Views, is_free_name, words
from isodb.schema.columns import CAL_SET, TEXT, Column, Table
from isodb.store.writer import Writer

_LONGEST_NAME = 60
_UNSTORABLE = re.compile(r"\b(INTERVAL|UNION|VARIANT|BIT|BIGNUM)\b")  # Parquet would not give them back


def read_by(views: Views, query: str) -> set[str]:
    """The defined tables that a query names."""
    named = confined.tables_named(views.catalogue.connection, query)
    return {name for name in named & views.definitions.keys() if views.definitions[name].query}


def in_order(views: Views) -> list[Definition]:
    """The definitions in SQL, each after those that it reads."""
    read = {name: read_by(views, own.query) for name, own in views.definitions.items() if own.query}
    return [views.definitions[name] for name in TopologicalSorter(read).static_order()]


def bound(views: Views, name: str, query: str) -> Definition:
    """Confine the views' connection, and find the columns that the query gives there. It is not run."""
    script = scripts.parse(name, query)
    connection = views.catalogue.connection
    if script.scope not in SCOPES:
        raise UsageError(f"the scope must be {' or '.join(SCOPES)}, not {script.scope!r}")
    confined.admit(views, query, "in a definition")
    study.prepare(views, script, {})
    views.define(query, ())
    relation = connection.sql(query)
    names = relation.columns
    types = [TEXT if kind.id in ("enum", "null") else str(kind) for kind in relation.types]
    tables = {used: views.all[used].table for used in words(query) & views.all.keys()}
    units = column_units(connection, query, names, tables)
    names = [column.lower() for column in names]
    for column, count in Counter(names).most_common(1):
        if count > 1:
            raise UsageError(f"the query gives {count} columns named {column}; rename all but one with AS")
    for column in script.units.keys() - set(names):
        raise UsageError(f"its header gives a unit for {column}, which is none of its columns")
    kinds = dict(zip(names, types, strict=True))
    for column, kind in kinds.items():
        if _UNSTORABLE.search(kind) or column.startswith("isodb_"):
            raise UsageError(f"a table cannot hold the column {column} of type {kind}; rename or cast it")
    if kinds.get("problems", TEXT) != TEXT:
        raise UsageError("the column problems must be text, since `outdated` is added to it")
    if script.scope == OBSERVATION and kinds.get("tdt") != TEXT:
        raise UsageError("with `-- scope: observation`, the query must give the column tdt, as text")
    columns = [
        Column(column, kinds[column], "", script.units.get(column, unit))
        for column, unit in zip(names, units, strict=True)
        if column != CAL_SET.name
    ]
    if not columns:
        raise UsageError("the query gives no column but cal_set")
    return Definition(Table(name, f"row of the definition: {script.title}", tuple(columns)), query, script.scope)


def store(writer: Writer, definition: Definition) -> None:
    """Put a definition into the catalogue, in place of any of its name."""
    writer.delete("definitions", "name = ?", [definition.table.name])
    writer.insert("definitions", [definition.row()])


def _forget_rows(writer: Writer, name: str) -> None:
    writer.delete("defined_results", "table_name = ?", [name])
    writer.delete("failures", "instrument = ?", [f"table {name}"])


def define(writer: Writer, name: str, query: str) -> bool:
    """Add a table, or give one a new query. Returns whether anything changed. The caller commits."""
    with open_views(writer.root) as views:
        known = views.definitions.get(name)
        if not re.fullmatch(f"[a-z][a-z0-9_]{{0,{_LONGEST_NAME - 1}}}", name):
            raise UsageError(
                f"{name!r} cannot name a table: use a letter, and up to {_LONGEST_NAME} letters, digits and _ in all"
            )
        reserved = "SELECT 1 FROM duckdb_keywords() WHERE keyword_name = ? AND keyword_category <> 'unreserved'"
        if not is_free_name(name) or (known and not known.query) or views.catalogue.values(reserved, [name]):
            raise UsageError(f"the name {name} is taken by isodb or by SQL; choose another")
        if known and known.query == query:
            return False
        if "catalogue" in views.schemas_named(query):
            raise UsageError("a definition reads the views, and not the catalogue itself")
        if name in confined.tables_named(views.catalogue.connection, query):
            raise UsageError(f"the table {name} cannot read itself")
        views.limit(views.catalogue.default_set)
        definition = bound(views, name, query)
    store(writer, definition)
    _forget_rows(writer, name)
    try:
        in_order(Views(writer))
    except CycleError as error:
        raise UsageError(f"these definitions would read each other: {', '.join(error.args[1][1:])}") from None
    return True


def drop(writer: Writer, name: str) -> None:
    """Take a defined table out of the views. Its rows stay stored until `gc`."""
    views = Views(writer)
    own = {other.table.name: other.query or "" for other in in_order(views)}
    if name not in own:
        raise UsageError(f"no table {name!r} has been defined; there are {', '.join(own) or 'none'}")
    if readers := [other for other, query in own.items() if other != name and name in read_by(views, query)]:
        raise UsageError(f"{', '.join(readers)} must be dropped first: it reads {name}")
    writer.delete("definitions", "name = ?", [name])
    _forget_rows(writer, name)


def declare_added(writer: Writer, steps: Steps) -> None:
    """Store the declarations of packages' tables, so that their rows can be read where the packages are not."""
    known = definitions.stored(writer)
    for name, table in steps.added_tables.items():
        if name in known and known[name].query:
            raise UsageError(
                f"an installed package makes the table {name}, which this archive defines in SQL; "
                "uninstall the package, or drop the definition without it"
            )
        store(writer, Definition(table))
