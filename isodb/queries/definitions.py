"""The tables that users have defined in SQL, and those that installed packages make, as the catalogue has them."""

import json
from dataclasses import dataclass

import duckdb

from isodb.errors import StoreError
from isodb.schema.columns import Column, Table
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue
from isodb.store.ids import now

ARCHIVE, OBSERVATION = SCOPES = ("archive", "observation")


@dataclass(frozen=True)
class Definition:
    """A table with the query that makes it. A package's table has neither query nor scope."""

    table: Table
    query: str | None = None
    scope: str | None = None

    def row(self) -> Row:
        """For the catalogue's `definitions`."""
        columns = [[own.name, own.type, own.meaning, own.unit] for own in self.table.columns]
        described = {"name": self.table.name, "row": self.table.row, "columns": json.dumps(columns)}
        return described | {"scope": self.scope, "query": self.query, "created": now()}


def _column(catalogue: Catalogue, name: str, kind: str, meaning: str, unit: str) -> Column:
    """The type becomes part of a view, so whatever an archive holds in its place must be a type and no more."""
    try:
        return Column(name, str(catalogue.connection.sqltype(kind)), meaning, unit)
    except duckdb.Error as error:
        raise StoreError(f"{catalogue.root}: the column {name} of a defined table has no usable type") from error


def stored(catalogue: Catalogue) -> dict[str, Definition]:
    """All of them, by name."""
    if not catalogue.has_rows("definitions"):
        return {}
    found = {}
    for row in catalogue.rows("FROM catalogue.definitions ORDER BY name"):
        columns = tuple(_column(catalogue, *entry) for entry in json.loads(row["columns"]))
        found[row["name"]] = Definition(Table(row["name"], row["row"], columns), row["query"], row["scope"])
    return found
