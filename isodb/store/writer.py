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
from isodb.store import catalogue as layout
from isodb.store import sql
from isodb.store.catalogue import Catalogue, Row, read_journal, read_manifest
from isodb.store.disk import is_free, locked, replace_text, sync, writing
from isodb.store.ids import checksum
from isodb.store.parquet import Staged, arrow_schema


class Writer(Catalogue):
    """A private copy of the catalogue. Nobody sees a change to it before `commit`."""

    def __init__(self, root: Path, connection: sql.Connection) -> None:
        super().__init__(root, connection, editable=True)
        # A folder of its own, so that the workers of a killed run cannot write into this one's.
        self.staging = root / layout.STAGING / uuid.uuid4().hex
        self._changed: set[str] = set()
        self._arriving: list[Path] = []
        self._leaving: list[str] = []
        self._committed = self._listed()

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if rows:
            self.connection.from_arrow(pa.Table.from_pylist(rows, arrow_schema(TABLES[table]))).insert_into(
                f"catalogue.{table}"
            )
            self._changed.add(table)

    def delete(self, table: str, where: str, parameters: Sequence[object] | Row = ()) -> None:
        self._edit(table, f"DELETE FROM catalogue.{table} WHERE {where}", parameters)

    def update(self, table: str, change: str, parameters: Sequence[object] | Row = ()) -> None:
        self._edit(table, f"UPDATE catalogue.{table} SET {change}", parameters)

    def _edit(self, table: str, statement: str, parameters: Sequence[object] | Row) -> None:
        if self.values(statement, parameters)[0]:
            self._changed.add(table)

    def set_setting(self, name: str, value: str | None) -> None:
        if value != self.setting(name):
            self.delete("settings", "name = ?", [name])
            self.insert("settings", [{"name": name, "value": value}])

    def add(self, staged: Staged) -> None:
        """Take staged results into the catalogue."""
        self.insert("data_files", staged.data_files)
        self.insert("results", staged.results)
        self._arriving += [staged.folder / Path(file["path"]).name for file in staged.data_files]

    def retire(self, paths: Iterable[str]) -> None:
        """Take data files out of the catalogue. They are deleted once no query can be reading them."""
        paths = list(paths)
        self.delete("data_files", "path IN (SELECT unnest(?::VARCHAR[]))", [paths])
        self._leaving += paths

    def commit(self) -> None:
        if not (self._changed or self._leaving):
            return
        moving = [f"{layout.DATA}/{path.name}" for path in self._arriving] + self._leaving
        if moving:
            replace_text(self.root / layout.JOURNAL, json.dumps(read_journal(self.root) + moving))
        for path in self._arriving:
            path.rename(self.root / layout.DATA / path.name)
        manifest = {**self.manifest, **{name: self._write_table(name) for name in sorted(self._changed)}}
        sync(self.root / layout.DATA)
        sync(self.root / layout.CATALOGUE)
        _write_manifest(self.root, manifest)
        self.manifest, self._committed = manifest, self._listed()
        self._changed, self._arriving, self._leaving = set(), [], []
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
        rows = self.connection.sql(f"FROM catalogue.{name}").to_arrow_table()
        pq.write_table(rows, self.root / path, compression="zstd")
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
            shutil.rmtree(root / layout.STAGING, ignore_errors=True)
            for folder in (root / layout.DATA, root / layout.CATALOGUE, writer.staging):
                folder.mkdir(parents=True, exist_ok=True)
            try:
                yield writer
            finally:
                shutil.rmtree(root / layout.STAGING, ignore_errors=True)
                with suppress(OSError):
                    writer.sweep()
