"""The one writer of an archive: files first, then one commit of the catalogue."""

import json
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from isodb.errors import UsageError
from isodb.schema.catalogue import TABLES
from isodb.schema.values import Row
from isodb.store import catalogue as layout
from isodb.store import sql
from isodb.store.catalogue import Catalogue, read_journal, read_manifest
from isodb.store.disk import is_free, locked, replace_text, sync, writing
from isodb.store.ids import checksum
from isodb.store.parquet import Staged
from isodb.store.tables import arrow_schema

_GROUP_ROWS = 50_000


class Writer(Catalogue):
    """A private copy of the catalogue. Nobody sees a change to it before `commit`.

    A table is read from its file until one of its rows is changed, so that the large ones are seldom in memory. Until
    then, its new rows wait in `added.<table>`.
    """

    def __init__(self, root: Path, connection: sql.Connection) -> None:
        super().__init__(root, connection)
        connection.execute("CREATE SCHEMA added")
        self._loaded: set[str] = set()
        self._growing: set[str] = set()
        # A folder of its own, so that the workers of a killed run cannot write into this one's.
        self.staging = root / layout.STAGING / uuid.uuid4().hex
        self._changed: set[str] = set()
        self._arriving: dict[str, Path] = {}  # where each staged file lies, by its path in the catalogue
        self._leaving: list[str] = []
        self._committed = self._listed()

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        """Add rows to a table of the catalogue. Like every change, it counts only after `commit`."""
        if not rows:
            return
        if table not in self._loaded | self._growing:
            self._grow(table)
        schema = "catalogue" if table in self._loaded else "added"
        self.connection.from_arrow(pa.Table.from_pylist(rows, arrow_schema(TABLES[table]))).insert_into(
            f"{schema}.{table}"
        )
        self._changed.add(table)

    def _grow(self, table: str) -> None:
        self.connection.execute(f"CREATE OR REPLACE TABLE added.{table} AS {sql.no_rows(TABLES[table].columns)}")
        rows = f"{self._stored_rows(table)} UNION ALL BY NAME FROM added.{table}"
        self.connection.execute(sql.view_statement(f"catalogue.{table}", rows))
        self._growing.add(table)

    def delete(self, table: str, where: str, parameters: Sequence[object] | Row = ()) -> None:
        """Remove the rows of a table of the catalogue that meet an SQL condition."""
        if table in self._loaded or self.values(f"SELECT 1 FROM catalogue.{table} WHERE {where} LIMIT 1", parameters):
            self._edit(table, f"DELETE FROM catalogue.{table} WHERE {where}", parameters)

    def update(self, table: str, change: str, parameters: Sequence[object] | Row = ()) -> None:
        """Change a table of the catalogue. `change` is the SQL that follows SET."""
        self._edit(table, f"UPDATE catalogue.{table} SET {change}", parameters)

    def _edit(self, table: str, statement: str, parameters: Sequence[object] | Row) -> None:
        if table not in self._loaded:
            self.connection.execute(f"CREATE TABLE catalogue.loading AS FROM catalogue.{table}")
            self.connection.execute(f"DROP VIEW catalogue.{table}")
            self.connection.execute(f"ALTER TABLE catalogue.loading RENAME TO {table}")
            self._loaded.add(table)
        if self.values(statement, parameters)[0]:
            self._changed.add(table)

    def has_rows(self, table: str) -> bool:
        """Changes that are not yet committed count."""
        return table in self._changed or super().has_rows(table)

    def set_setting(self, name: str, value: str | None) -> None:
        """Give one of the archive's own settings a value."""
        if value != self.setting(name):
            self.delete("settings", "name = ?", [name])
            self.insert("settings", [{"name": name, "value": value}])

    def add(self, staged: Staged) -> None:
        """Take staged results into the catalogue."""
        self.insert("data_files", staged.data_files)
        self.insert("results", staged.results)
        self._arriving |= {file["path"]: staged.folder / Path(file["path"]).name for file in staged.data_files}

    def place(self, path: str) -> Path:
        """Where a data file lies. One that was added but is not yet committed can be read too."""
        return self._arriving.get(path) or super().place(path)

    def retire(self, paths: Iterable[str]) -> None:
        """Take data files out of the catalogue. They are deleted once no query can be reading them."""
        paths = list(paths)
        self.delete("data_files", "path IN (SELECT unnest(?::VARCHAR[]))", [paths])
        self._leaving += paths

    def commit(self) -> None:
        """Make all changes visible at once. If this is interrupted, readers see none of them."""
        if not (self._changed or self._leaving):
            return
        moving = [*self._arriving, *self._leaving]
        if moving:
            replace_text(self.root / layout.JOURNAL, json.dumps(read_journal(self.root) + moving))
        for path, staged in self._arriving.items():
            staged.rename(self.root / path)
        manifest = {**self.manifest, **{name: self._write_table(name) for name in sorted(self._changed)}}
        sync(self.root / layout.DATA)
        sync(self.root / layout.CATALOGUE)
        _write_manifest(self.root, manifest)
        self.manifest = manifest
        for table in self._changed - self._loaded:  # its file is a new one, and has the added rows
            self.connection.execute(sql.view_statement(f"catalogue.{table}", self._stored_rows(table)))
            self._growing.remove(table)
        self._committed = self._listed()
        self._changed = set()
        self._arriving = {}
        self._leaving = []
        self.sweep()

    def sweep(self, patience: float = 0) -> bool:
        """Delete what earlier states and interrupted writes left. False if a running query prevents it."""
        if read_manifest(self.root) != self.manifest:  # interrupted within a commit: the next writer sweeps
            return False
        current = {self.root / table["path"] for table in self.manifest.values()}
        garbage = [path for path in layout.catalogue_files(self.root) if path not in current]
        garbage += [self.root / path for path in read_journal(self.root) if path not in self._committed]
        if garbage and not is_free(self.root / layout.READER_LOCK, patience):
            return False
        for path in garbage:
            if path.parent.resolve().is_relative_to(self.root.resolve()):  # whatever a damaged journal names
                path.unlink(missing_ok=True)
        (self.root / layout.JOURNAL).unlink(missing_ok=True)
        return True

    def _listed(self) -> set[str]:
        return set(self.values("SELECT path FROM catalogue.data_files"))

    def _write_table(self, name: str) -> dict[str, str]:
        path = f"{layout.CATALOGUE}/{name}-{uuid.uuid4().hex[:16]}.parquet"
        batches = self.connection.sql(f"FROM catalogue.{name}").to_arrow_reader(_GROUP_ROWS)
        with pq.ParquetWriter(self.root / path, batches.schema, compression="zstd") as file:
            # A batch ends with each row group of the old file, so without this each commit would add a group.
            waiting = batches.schema.empty_table()
            for batch in batches:
                waiting = pa.concat_tables([waiting, pa.Table.from_batches([batch])])
                if len(waiting) >= _GROUP_ROWS:
                    file.write_table(waiting)
                    waiting = batches.schema.empty_table()
            if len(waiting):
                file.write_table(waiting)
        sync(self.root / path)
        return {"path": path, "sha256": checksum(self.root / path)}


def _write_manifest(root: Path, tables: dict[str, dict[str, str]]) -> None:
    replace_text(root / layout.MANIFEST, json.dumps({"format": layout.FORMAT, "catalogue": tables}, indent=1) + "\n")


def _prepare(root: Path) -> None:
    """Make `root` ready to become an archive, unless a later clean-up could hit files that are not ours."""
    if root.exists() and not root.is_dir():
        raise UsageError(f"{root}: is a file, not an archive folder")
    taken = [name for name in (layout.DATA, layout.CATALOGUE, layout.STAGING, layout.JOURNAL) if (root / name).exists()]
    # Checked last: a writer that is creating the archive right now writes the manifest before those.
    if taken and not (root / layout.MANIFEST).exists():
        raise UsageError(f"{root}: holds '{taken[0]}' but no {layout.MANIFEST}; choose another folder for the archive")
    root.mkdir(parents=True, exist_ok=True)


def _clear_staging(root: Path) -> None:
    """Remove the folders that writers made. Whatever else lies there is the user's."""
    for folder in (root / layout.STAGING).glob("[0-9a-f]" * 32):
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        (root / layout.STAGING).rmdir()


@contextmanager
def write(root: Path, *, create: bool = False) -> Iterator[Writer]:
    """Become the archive's writer, waiting for another to finish. Uncommitted changes are dropped."""
    with writing(root):
        if create and not (root / layout.MANIFEST).exists():
            _prepare(root)
        else:
            read_manifest(root)
        waiting = f"{root}: {layout.WAITING}"
        with locked(root / layout.WRITER_LOCK, shared=False, waiting=waiting), sql.connect() as connection:
            if not (root / layout.MANIFEST).exists():
                (root / layout.READER_LOCK).touch()
                _write_manifest(root, {})
            writer = Writer(root, connection)
            _clear_staging(root)
            for folder in (root / layout.DATA, root / layout.CATALOGUE, writer.staging):
                folder.mkdir(parents=True, exist_ok=True)
            try:
                yield writer
            finally:
                _clear_staging(root)
                with suppress(OSError):
                    writer.sweep()
