"""Storing a user's spectrum, band or source list."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from isodb.errors import InputError, UsageError
from isodb.files.sources import FileFailure, PathLike, Source, find
from isodb.ingest.run import IngestReport
from isodb.store.ids import digest, now
from isodb.store.parquet import ResultWriter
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


def store(writer: Writer, file: UserFile, replace: bool) -> IngestReport:
    """A source list grows by each file. A spectrum or band takes the place of an earlier reading of the same file,
    and with `replace` of another file under its name."""
    # Options such as units change the rows but not the file; the smallest table shows them.
    reading = file.name if file.kind == "catalog" else min(file.tables.values(), key=len).to_pydict()
    ids = [digest(file.source.sha256, reading, table) for table in file.tables]
    stored = set(writer.values("SELECT result_id FROM catalogue.results WHERE step IS NULL"))
    earlier = writer.rows(
        "FROM catalogue.user_tables WHERE kind = ? AND (name = ? OR (kind = 'spectrum' AND sha256 = ?))",
        [file.kind, file.name, file.source.sha256],
    )
    others = [row for row in earlier if row["result_ids"] != ids]
    if len(others) < len(earlier) and stored.issuperset(ids) and not (replace and others):
        return IngestReport(unchanged=[file.source.name])
    for row in earlier:
        if row in others and not replace and row["sha256"] != file.source.sha256:
            if file.kind == "catalog":
                continue
            cause = f"the {file.kind} {file.name!r} is there already, from {row['source']}; --replace takes this one"
            return IngestReport(failed=[FileFailure(file.source.name, cause)])
        log.info("Replaces the %s %r from %s", row["kind"], row["name"], row["source"])
        writer.delete("user_tables", "sequence = ?", [row["sequence"]])

    output = ResultWriter(writer.staging)
    for result, (table, rows) in zip(ids, file.tables.items(), strict=True):
        if result not in stored:
            output.add({"result_id": result, "table_name": table, "tdt": None, "simulated": file.simulated}, rows)
    writer.add(output.finish())
    row = {
        "sequence": writer.values("SELECT coalesce(max(sequence), 0) + 1 FROM catalogue.user_tables")[0],
        **{"kind": file.kind, "name": file.name, "source": file.source.name, "sha256": file.source.sha256},
        **{"simulated": file.simulated, "result_ids": ids, "created": now()},
    }
    writer.insert("user_tables", [row])
    writer.commit()
    return IngestReport(ingested=[file.source.name])
