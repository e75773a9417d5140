"""An archive folder, and one whole state of its catalogue.

`isodb.json` names the Parquet file of each catalogue table. Replacing it is the commit.
"""

import json
import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from isodb.errors import DamageError, StoreError, UsageError
from isodb.schema.catalogue import PUBLISHED, TABLES
from isodb.schema.values import Row
from isodb.store import sql
from isodb.store.disk import locked
from isodb.store.integrity import DataFile, damage

log = logging.getLogger(__name__)

FORMAT = 2
MANIFEST = "isodb.json"
CATALOGUE = "catalogue"
DATA = "tables"
STAGING = "staging"
JOURNAL = "journal.json"
WRITER_LOCK = "writer.lock"
READER_LOCK = "reader.lock"
DEFAULT_SET = "default_set"
WAITING = "waiting for another isodb command to finish writing"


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
        tables = dict(manifest["catalogue"])
        # A table under a damaged name would pass for an empty one.
        is_named_well = all(file["path"].startswith(f"{CATALOGUE}/{name}-") for name, file in tables.items())
        if manifest["format"] < 1 or not is_named_well or not all(file["sha256"] for file in tables.values()):
            raise ValueError("its entries are damaged; restore the archive from a copy")
        return tables
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"{root}: no archive here; `isodb ingest` creates one, and -a names another") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise StoreError(f"{path}: unreadable: {error}") from error


def read_journal(root: Path) -> list[str]:
    """Data files on their way in or out. Those that the catalogue does not list are garbage."""
    path = root / JOURNAL
    try:
        return list(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else []
    except ValueError:
        log.warning("%s is damaged; no rows are lost, and `isodb gc` clears away the leftovers that it named", path)
        return []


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
        self._is_copy = editable
        for name in TABLES:
            self._define(name, self._stored_rows(name))

    def _define(self, name: str, rows: str) -> None:
        if self._is_copy:
            self.connection.execute(f"CREATE OR REPLACE TABLE catalogue.{name} AS {rows}")
        else:
            self.connection.execute(sql.view_statement(f"catalogue.{name}", rows))

    def _stored_rows(self, name: str) -> str:
        """The query of a catalogue table as it was last committed."""
        query = sql.no_rows(TABLES[name].columns)
        if name in self.manifest:
            query += f" UNION ALL BY NAME FROM {sql.read_parquet([self._checked(name)])}"
        return query

    def _checked(self, table: str) -> Path:
        """A catalogue table's file. Were it not checked, the next commit would give damage a good checksum."""
        path = self.root / self.manifest[table]["path"]
        if damage(path, self.manifest[table]["sha256"]):
            raise DamageError(f"{path}: this catalogue file is missing or damaged; restore the archive")
        return path

    def place(self, path: str) -> Path:
        """Where the data file with this path in the catalogue lies."""
        return self.root / path

    def data_files(self, tables: str = "%") -> dict[str, DataFile]:
        """The data files, by their paths in the catalogue. `tables` is a LIKE pattern of their tables' names."""
        rows = self.connection.execute(
            "SELECT path, sha256 FROM catalogue.data_files WHERE table_name LIKE ?", [tables]
        )
        return {path: DataFile(self.place(path), sha256) for path, sha256 in rows.fetchall()}

    def rows(self, query: str, parameters: Sequence[object] | Row = ()) -> list[Row]:
        """A dictionary for each row of a query."""
        cursor = self.connection.execute(query, parameters)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]

    def values(self, query: str, parameters: Sequence[object] | Row = ()) -> list[Any]:
        """The first column of a query."""
        return [row[0] for row in self.connection.execute(query, parameters).fetchall()]

    def has_rows(self, table: str) -> bool:
        """False, without a query, for a table of the catalogue that was never written to."""
        return table in self.manifest

    def setting(self, name: str) -> str | None:
        """One of the archive's own settings, such as its default set; None if it is not set."""
        return next(iter(self.values("SELECT value FROM catalogue.settings WHERE name = ?", [name])), None)

    @property
    def default_set(self) -> str:
        """The name of the set that commands take without --cal."""
        return self.setting(DEFAULT_SET) or PUBLISHED

    def show_as_outdated(self, results: Collection[str]) -> None:
        """Flag more of the shown results, for this reader alone. Each is given as its `result_id || cal_set`."""
        is_outdated = f"outdated OR {sql.is_among('result_id || cal_set', results)}"
        for table in ("set_results", "defined_results"):
            self._define(table, f"SELECT * REPLACE ({is_outdated} AS outdated) FROM ({self._stored_rows(table)})")

    def source_results(self, tables: str = "%") -> set[str]:
        """The ids of results that were ingested or imported. `tables` is a LIKE pattern of their tables' names."""
        query = "SELECT result_id FROM catalogue.results WHERE step IS NULL AND table_name LIKE ?"
        return set(self.values(query, [tables]))

    def has_results(self, cal_set: str) -> bool:
        """Whether the set has been processed."""
        return bool(self.values("SELECT 1 FROM catalogue.set_results WHERE cal_set = ? LIMIT 1", [cal_set]))


@contextmanager
def snapshot(root: Path, connection: sql.Connection | None = None) -> Iterator[Catalogue]:
    """The current state. Writers go on meanwhile, but delete none of its files until the block ends."""
    read_manifest(root)
    with ExitStack() as stack:
        stack.enter_context(locked(root / READER_LOCK, shared=True))
        yield Catalogue(root, connection or stack.enter_context(sql.connect()))
