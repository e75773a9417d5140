"""Checking, repairing, merging and pruning an archive's files."""

import logging
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from isodb.errors import DamageError
from isodb.schema.values import Row
from isodb.store import catalogue as layout
from isodb.store import orphans
from isodb.store.catalogue import Catalogue
from isodb.store.disk import locked
from isodb.store.integrity import Damage, damage
from isodb.store.parquet import Location, ResultReader, ResultWriter
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

TARGET_BYTES = 256 * 2**20
_PATIENCE = 5.0  # seconds to wait for running queries before leaving old files to the next writer
_RESTORE = "restore it from a copy, or run `isodb verify --repair`"

_STORED = "SELECT result_id FROM catalogue.results"

# Ingested files are the source of everything and always stay, replaced versions too.
_UNUSED = """
    WITH RECURSIVE used(result_id) AS (
        SELECT result_id FROM catalogue.set_results
        UNION SELECT result_id FROM catalogue.defined_results
        UNION SELECT version_id FROM catalogue.cal_members
        UNION SELECT unnest(result_ids) FROM catalogue.files
        UNION SELECT unnest(result_ids) FROM catalogue.user_tables
        UNION SELECT unnest(inputs || calibrations) FROM catalogue.results JOIN used USING (result_id)
    )
    SELECT result_id FROM catalogue.results ANTI JOIN used USING (result_id)
"""


@dataclass(frozen=True)
class Problem:
    """A file that is not as the catalogue says. `kind` is missing, altered, unreadable, orphaned or lost."""

    kind: str
    path: str
    advice: str

    def __str__(self) -> str:
        return f"{self.path}: {self.kind}: {self.advice}"


@dataclass(frozen=True)
class Cleanup:
    """What `compact` or `gc` did."""

    files_before: int
    files_after: int
    bytes_before: int
    bytes_after: int
    results_removed: int = 0


def _damage(root: Path, file: Row) -> Damage | None:
    return damage(root / file["path"], file["sha256"], afresh=True)


def verify(root: Path) -> list[Problem]:
    """Compare every file with its checksum, and the data folder with the catalogue."""
    with locked(root / layout.WRITER_LOCK, shared=True, waiting=f"{root}: {layout.WAITING}"):
        manifest = layout.read_manifest(root)
        damaged = [(kind, file["path"]) for file in manifest.values() if (kind := _damage(root, file))]
        if damaged:
            return [Problem(kind, path, "restore the archive from a copy") for kind, path in damaged]
        with layout.snapshot(root) as catalogue:
            return _data_problems(catalogue)


def _data_problems(catalogue: Catalogue) -> list[Problem]:
    problems = [
        Problem(kind, file["path"], "check its permissions and its disk" if kind == "unreadable" else _RESTORE)
        for file in catalogue.rows("FROM catalogue.data_files ORDER BY path")
        if (kind := _damage(catalogue.root, file))
    ]
    problems += [
        Problem("orphaned", path, "the catalogue does not list it; `isodb gc` takes back or clears away its rows")
        for path in orphans.find(catalogue)
    ]
    lost = catalogue.rows("""
        SELECT DISTINCT source, action, query FROM (
            SELECT source, unnest(result_ids) AS result_id, 'ingest' AS action, NULL AS query
            FROM catalogue.files WHERE live
            UNION ALL
            SELECT source, unnest(result_ids), 'ingest', NULL FROM catalogue.user_tables
            UNION ALL
            SELECT source, version_id, if(query IS NULL, 'import', 'make'), query FROM catalogue.cal_versions
            SEMI JOIN catalogue.cal_members USING (version_id)
        ) ANTI JOIN catalogue.results USING (result_id) ORDER BY ALL
    """)
    for row in lost:
        recipe = f", from {' '.join(row['query'].split())}" if row["query"] else ""
        problems.append(Problem("lost", row["source"], f"its rows are gone; {row['action']} it again{recipe}"))
    return problems


def repair(writer: Writer) -> list[str]:
    """Forget damaged data files, so that their results can be ingested or computed again. The caller commits.

    Altered files move to `damaged/`, since part of them may still be readable. One that cannot be read just now stays.
    """
    files = writer.rows("FROM catalogue.data_files")
    paths = [file["path"] for file in files if _damage(writer.root, file) in ("missing", "altered")]
    for path in (writer.root / path for path in paths):
        if path.exists():
            orphans.set_aside(path)
    lost = paths
    while lost:  # what borrows from a lost result goes with it
        writer.delete("results", "path IN (SELECT unnest(?::VARCHAR[]))", [lost])
        lost = writer.values(
            f"SELECT DISTINCT path FROM catalogue.results WHERE lender NOTNULL AND lender NOT IN ({_STORED})"
        )
        paths = paths + lost
    for table in ("set_results", "defined_results"):
        writer.delete(table, f"result_id NOT IN ({_STORED})")
    writer.retire(paths)
    orphans.settle(writer)
    return paths


def _rewrite(writer: Writer, paths: list[str]) -> None:
    """Replace files by one that holds their catalogued results, in order of observation."""
    listed = "path IN (SELECT unnest(?::VARCHAR[]))"
    for file in writer.rows(f"FROM catalogue.data_files WHERE {listed}", [paths]):
        if kind := _damage(writer.root, file):  # a copy would give damaged rows a good checksum
            raise DamageError(f"{writer.root / file['path']}: {kind}; run `isodb verify`")
    reader = ResultReader(writer.data_files())
    output = ResultWriter(writer.staging)
    for result in writer.rows(f"FROM catalogue.results WHERE {listed} ORDER BY tdt, path, first_row", [paths]):
        output.add(result, reader.read(Location(result["path"], result["first_row"], result["n_rows"]), keep=["tdt"]))
    writer.delete("results", listed, [paths])
    writer.retire(paths)
    writer.add(output.finish())


def _usage(catalogue: Catalogue) -> tuple[int, int]:
    (row,) = catalogue.rows("SELECT count(*) AS files, coalesce(sum(bytes), 0) AS bytes FROM catalogue.data_files")
    return row["files"], row["bytes"]


def _finish(writer: Writer, before: tuple[int, int], removed: int = 0) -> Cleanup:
    writer.commit()
    if not writer.sweep(_PATIENCE):
        log.warning("A query is still reading the old files; the next command that writes will delete them")
    after = _usage(writer)
    return Cleanup(before[0], after[0], before[1], after[1], removed)


def compact(writer: Writer) -> Cleanup:
    """Merge the small files of each table and layout."""
    before = _usage(writer)
    small = writer.rows(
        """SELECT table_name, layout, path, bytes FROM catalogue.data_files
           JOIN (SELECT path, min(tdt) AS tdt FROM catalogue.results GROUP BY path) USING (path)
           WHERE bytes < ? ORDER BY table_name, layout, tdt, path""",
        [TARGET_BYTES // 2],
    )
    for _, files in groupby(small, key=lambda file: (file["table_name"], file["layout"])):
        merges: list[list[str]] = []
        size = TARGET_BYTES
        for file in files:
            if size + file["bytes"] > TARGET_BYTES:
                merges.append([])
                size = 0
            merges[-1].append(file["path"])
            size += file["bytes"]
        for paths in merges:
            if len(paths) > 1:
                _rewrite(writer, paths)
                writer.commit()
    return _finish(writer, before)


def collect_garbage(writer: Writer) -> Cleanup:
    """Remove results and calibration versions that no set uses, and settle orphaned files."""
    files, size = _usage(writer)
    unlisted = orphans.find(writer)
    before = files + len(unlisted), size + sum((writer.root / path).stat().st_size for path in unlisted)
    orphans.settle(writer)
    writer.commit()
    unused = writer.values(_UNUSED)
    among = "IN (SELECT unnest(?::VARCHAR[]))"
    paths = writer.values(
        f"SELECT DISTINCT path FROM catalogue.results WHERE result_id {among} AND n_rows > 0", [unused]
    )
    writer.delete("results", f"result_id {among}", [unused])
    writer.delete("cal_versions", f"version_id {among}", [unused])
    # In the same commit: rows left behind would count twice if their result were computed again.
    for path in paths:
        _rewrite(writer, [path])
    return _finish(writer, before, len(unused))
