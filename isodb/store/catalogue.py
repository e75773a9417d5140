"""An archive folder, and one whole state of its catalogue.

`isodb.json` names the Parquet file of each catalogue table. Replacing it is the commit.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import duckdb

from isodb.errors import StoreError, UsageError
from isodb.schema.catalogue import TABLES
from isodb.store import sql
from isodb.store.disk import locked

FORMAT = 1
MANIFEST = "isodb.json"
CATALOGUE = "catalogue"
DATA = "tables"
STAGING = "staging"
JOURNAL = "journal.json"
WRITER_LOCK = "writer.lock"
READER_LOCK = "reader.lock"
WAITING = "waiting for another isodb command to finish writing"

Row = dict[str, Any]


def read_manifest(root: Path) -> dict[str, dict[str, str]]:
    """The path and checksum of each catalogue table that has been written."""
    path = root / MANIFEST
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format"] > FORMAT:
            raise StoreError(
                f"{root}: archive format {manifest['format']} is newer than format {FORMAT}, "
                "which this release reads; upgrade isodb"
            )
        return dict(manifest["catalogue"])
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"{root}: no archive here; `isodb ingest` creates one, and -a names another") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StoreError(f"{path}: unreadable: {error}") from error


def read_journal(root: Path) -> list[str]:
    """Data files on their way in or out. Those that the catalogue does not list are garbage."""
    path = root / JOURNAL
    return list(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else []


def catalogue_files(root: Path) -> list[Path]:
    """The catalogue's files of this state and of earlier ones."""
    return [path for name in TABLES for path in (root / CATALOGUE).glob(f"{name}-{'[0-9a-f]' * 16}.parquet")]


class Catalogue:
    """The catalogue's tables, as `catalogue.<table>` on a DuckDB connection."""

    def __init__(self, root: Path, connection: sql.Connection, *, editable: bool = False) -> None:
        self.root = root
        self.connection = connection
        self.manifest = read_manifest(root)
        connection.execute("CREATE SCHEMA IF NOT EXISTS catalogue")
        for name, table in TABLES.items():
            query = sql.no_rows(table.columns)
            if name in self.manifest:
                query += f" UNION ALL BY NAME FROM {sql.read_parquet([root / self.manifest[name]['path']])}"
            try:
                connection.execute(f"CREATE OR REPLACE {'TABLE' if editable else 'VIEW'} catalogue.{name} AS {query}")
            except duckdb.Error as error:
                path = root / self.manifest[name]["path"]
                raise StoreError(f"{path}: this catalogue file is missing or damaged; restore the archive") from error

    def rows(self, query: str, parameters: Sequence[object] | Row = ()) -> list[Row]:
        cursor = self.connection.execute(query, parameters)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]

    def values(self, query: str, parameters: Sequence[object] | Row = ()) -> list[Any]:
        """The first column of a query."""
        return [row[0] for row in self.connection.execute(query, parameters).fetchall()]

    def setting(self, name: str) -> str | None:
        return next(iter(self.values("SELECT value FROM catalogue.settings WHERE name = ?", [name])), None)

    def source_results(self) -> set[str]:
        """The ids of results that were ingested or imported, not computed by a step."""
        return set(self.values("SELECT result_id FROM catalogue.results WHERE step IS NULL"))

    def has_results(self, cal_set: str) -> bool:
        return bool(self.values("SELECT 1 FROM catalogue.set_results WHERE cal_set = ? LIMIT 1", [cal_set]))


@contextmanager
def snapshot(root: Path, connection: sql.Connection | None = None) -> Iterator[Catalogue]:
    """The current state. Writers go on meanwhile, but delete none of its files until the block ends."""
    read_manifest(root)
    with ExitStack() as stack:
        stack.enter_context(locked(root / READER_LOCK, shared=True))
        yield Catalogue(root, connection or stack.enter_context(sql.connect()))
