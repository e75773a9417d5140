"""Storing a user's spectrum, band or source list."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from isodb.errors import InputError, UsageError
from isodb.files.sources import FileFailure, PathLike, Source, find
from isodb.ingest.run import IngestReport
from isodb.queries import scripts
from isodb.queries.views import Views
from isodb.schema.spectra import LISTED_SOURCES
from isodb.store.ids import digest, now
from isodb.store.parquet import ResultWriter, conform
from isodb.store.writer import Writer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class UserFile:
    kind: str
    name: str
    source: Source
    tables: dict[str, pa.Table]
    simulated: bool


def read(path: PathLike, name: str, reader: Callable[[Source], UserFile]) -> UserFile | FileFailure:
    if not (name.strip() and name.isprintable()):
        raise UsageError(f"{name!r} is not a usable name")
    found = list(find(path))
    if len(found) == 1 and isinstance(found[0], FileFailure):
        return found[0]
    if len(found) != 1 or not isinstance(found[0], Source):
        raise UsageError(f"{path}: give one file, not a folder or tar")
    try:
        return reader(found[0])
    except InputError as error:
        return FileFailure(found[0].name, str(error))
    except UsageError as error:
        raise UsageError(f"{found[0].name}: {error}") from None


def store(writer: Writer, file: UserFile, replace: bool, before_commit: Callable[[], object]) -> IngestReport:
    """A spectrum or band takes the place of an earlier reading of the same file under the same name.

    With `replace`, it also takes that of another file under its name, and a spectrum that of the same file under
    another target. A source list grows by each file, unless `replace` starts it afresh.
    """
    stored = writer.source_results()
    earlier = writer.rows(
        """FROM catalogue.user_tables WHERE kind = ? AND (name = ? OR (kind = 'spectrum' AND sha256 = ? AND ?))
           ORDER BY sequence""",
        [file.kind, file.name, file.source.sha256, replace],
    )
    # Options such as units change the rows but not the file; the smallest table shows them.
    reading = file.name if file.kind == "catalog" else min(file.tables.values(), key=len).to_pydict()
    ids = {table: digest(file.source.sha256, reading, table) for table in file.tables}
    same = [row for row in earlier if set(row["result_ids"]) & set(ids.values())]
    is_whole = stored.issuperset(result for row in earlier for result in row["result_ids"])
    if same and is_whole and not (replace and len(earlier) > 1):
        return IngestReport(unchanged=[file.source.name])

    others = [] if replace else [row for row in earlier if row["sha256"] != file.source.sha256]
    if others and (file.kind != "catalog" or not is_whole):
        state = f"is there already, from {others[0]['source']}" if is_whole else "has lost rows"
        cause = f"the {file.kind} {file.name!r} {state}; --replace puts this file in its place"
        return IngestReport(failed=[FileFailure(file.source.name, cause)])
    for row in (row for row in earlier if row not in others):
        log.info("Replaces the %s %r from %s", row["kind"], row["name"], row["source"])
        writer.delete("user_tables", "sequence = ?", [row["sequence"]])
    simulated = dict.fromkeys(ids, file.simulated)
    if file.kind == "catalog":
        merged = LISTED_SOURCES.name
        file.tables[merged] = _merge(writer, file)
        ids[merged] = digest(ids[merged], [row["sha256"] for row in others])
        simulated[merged] = file.simulated or any(row["simulated"] for row in others)

    output = ResultWriter(writer.staging)
    for table, result in ids.items():
        if result not in stored:
            tags = {"result_id": result, "table_name": table, "tdt": None, "simulated": simulated[table]}
            output.add(tags, file.tables[table])
    writer.add(output.finish())
    row = {
        "sequence": writer.values("SELECT coalesce(max(sequence), 0) + 1 FROM catalogue.user_tables")[0],
        **{"kind": file.kind, "name": file.name, "source": file.source.name, "sha256": file.source.sha256},
        **{"simulated": file.simulated, "result_ids": list(ids.values()), "created": now()},
    }
    writer.insert("user_tables", [row])
    before_commit()
    writer.commit()
    return IngestReport(ingested=[file.source.name])


def _merge(writer: Writer, file: UserFile) -> pa.Table:
    """The whole list with the file's entries in it, which from now on stands for the list's earlier files too."""
    Views(writer).define("listed_sources name_key")
    writer.connection.register("new_entries", file.tables[LISTED_SOURCES.name])
    merged = writer.connection.sql(
        scripts.folder("reports")["merge_list"].sql, params={"name": file.name}
    ).to_arrow_table()
    superseded = writer.values("SELECT DISTINCT result_id FROM listed_sources WHERE catalog = ?", [file.name])
    writer.update("user_tables", "result_ids = [id FOR id IN result_ids IF NOT list_contains(?, id)]", [superseded])
    return conform(LISTED_SOURCES, {name: merged[name] for name in LISTED_SOURCES.names})
