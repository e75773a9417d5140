"""Storing a user's spectrum, band or source list."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from isodb.errors import InputError, UsageError
from isodb.files.account import PREVIEW_ROWS, Account
from isodb.files.formats import SUFFIXES
from isodb.files.sources import OUT_OF_MEMORY, FileFailure, PathLike, Source, find
from isodb.ingest import list_files
from isodb.ingest.report import IngestReport
from isodb.output.tables import as_text
from isodb.schema.spectra import TABLES
from isodb.store.ids import digest, now
from isodb.store.parquet import STORED, ResultWriter, Staged
from isodb.store.writer import Writer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class UserFile:
    """A user's spectrum, band, source list or other table that has been read."""

    kind: str
    name: str
    source: Source
    tables: dict[str, pa.Table]
    simulated: bool
    accounts: list[Account]  # of how each of its tables was understood
    reading: object = None  # what tells two readings of one file apart, if its rows are too many for that

    def preview(self) -> IngestReport:
        """What a dry run reports: how the file was understood, and the first rows that would be stored."""
        name, rows = next(iter(self.tables.items()))
        if name in TABLES:
            filled = [column for column in TABLES[name].columns if rows[column.name].null_count < len(rows)]
            fields = [rows.field(column.name).with_metadata({"unit": column.unit}) for column in filled]
            shown = pa.table([rows[column.name] for column in filled], schema=pa.schema(fields))
        else:
            shown = rows.rename_columns([column.removeprefix(STORED) for column in rows.column_names])
        return IngestReport(understood=[*map(str, self.accounts), as_text(shown, PREVIEW_ROWS)])


def read(
    path: PathLike, name: str, reader: Callable[[Source], UserFile], accept_bad_checksum: bool, encoding: str | None
) -> UserFile | FileFailure:
    """What `reader` makes of the one file at `path`, or why it cannot be read."""
    if not (name.strip() and name.isprintable()):
        raise UsageError(f"{name!r} is not a usable name")
    found = list(islice(find(path, SUFFIXES, accept_bad_checksum=accept_bad_checksum, encoding=encoding), 2))
    if len(found) == 1 and isinstance(found[0], FileFailure):
        return found[0]
    if len(found) != 1 or not isinstance(found[0], Source):
        raise UsageError(f"{path}: give one file, not a folder or tar")
    try:
        return reader(found[0])
    except InputError as error:
        return FileFailure(found[0].name, str(error))
    except MemoryError:
        return FileFailure(found[0].name, OUT_OF_MEMORY)
    except UsageError as error:
        raise UsageError(f"{found[0].name}: {error}") from None


def _staged(writer: Writer, result: str, table: str, rows: pa.Table, simulated: bool) -> Staged:
    output = ResultWriter(writer.staging)
    output.add({"result_id": result, "table_name": table, "tdt": None, "simulated": simulated}, rows)
    return output.finish()


def store(writer: Writer, file: UserFile, replace: bool, before_commit: Callable[[], object]) -> IngestReport:
    """A file takes the place of an earlier reading of it under the same name.

    With `replace`, it also takes that of other files under its name, and a spectrum that of the same file under
    another target. Else a source list grows by each file. A list's name has no letter case.
    """
    understood = [str(account) for account in file.accounts]
    for lines in understood:
        log.info("%s", lines)
    stored = writer.source_results()
    earlier = writer.rows(
        """FROM catalogue.user_tables WHERE kind = $kind
           AND (name = $name OR (kind = 'catalog' AND lower(name) = lower($name))
                OR (kind = 'spectrum' AND sha256 = $sha256 AND $replace))
           ORDER BY sequence""",
        {"kind": file.kind, "name": file.name, "sha256": file.source.sha256, "replace": replace},
    )
    reading = file.reading or min(file.tables.values(), key=len).to_pydict()
    ids = {table: digest(file.source.sha256, reading, table) for table in file.tables}
    same = [row for row in earlier if set(row["result_ids"]) & {*ids.values(), *map(list_files.own_id, ids.values())}]
    is_whole = stored.issuperset(result for row in earlier for result in row["result_ids"])
    if same and is_whole and not (replace and len(earlier) > 1):
        return IngestReport(unchanged=[file.source.name], understood=understood)

    joined = list_files.inseparable(writer, earlier) if file.kind == "catalog" else []
    others = [] if replace else [row for row in earlier if row["sha256"] != file.source.sha256 or row in joined]
    if others and (file.kind != "catalog" or not is_whole):
        state = f"is there already, from {others[0]['source']}" if is_whole else "has lost rows"
        cause = f"the {file.kind.replace('own', 'table')} {file.name!r} {state}; --replace puts this file in its place"
        return IngestReport(failed=[FileFailure(file.source.name, cause)])
    replaced = [row for row in earlier if row not in others]
    name = others[0]["name"] if others else file.name
    tables = file.tables
    if file.kind == "catalog":
        tables, said = list_files.whole_list(writer, name, file.tables, others, bool(replaced))
        for line in said:
            log.info("  %s", line)
            understood[-1] += f"\n  {line}"
    for row in replaced:
        log.info("Replaces the %s %r from %s", row["kind"], row["name"], row["source"])
        writer.delete("user_tables", "sequence = ?", [row["sequence"]])

    results = {result: (table, tables[table], file.simulated) for table, result in ids.items()}
    set_aside = {result: own for row in others for result, own in list_files.set_aside(writer, row).items()}
    if others:  # the file's own rows are kept unseen, and the views get the whole list
        simulated = any(row["simulated"] for row in others) or file.simulated
        results = {}
        for table, result in ids.items():
            results[list_files.own_id(result)] = (list_files.OWN + table, file.tables[table], file.simulated)
            results[digest(result, name, [row["result_ids"] for row in others])] = (table, tables[table], simulated)
    new = [(result, *own) for result, own in (set_aside | results).items() if result not in stored]
    with ThreadPoolExecutor() as threads:
        for staged in list(threads.map(lambda own: _staged(writer, *own), new)):
            writer.add(staged)
    row = {
        "sequence": writer.values("SELECT coalesce(max(sequence), 0) + 1 FROM catalogue.user_tables")[0],
        "kind": file.kind,
        "name": name,
        "source": file.source.name,
        "sha256": file.source.sha256,
        "simulated": file.simulated,
        "result_ids": list(results),
        "created": now(),
    }
    writer.insert("user_tables", [row])
    before_commit()
    writer.commit()
    return IngestReport(ingested=[file.source.name], understood=understood)
