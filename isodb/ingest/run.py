"""Stores ISO products, batch by batch."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime

import pyarrow as pa

from isodb.caldb.archive_files import recognise
from isodb.errors import InputError
from isodb.files import fits
from isodb.files.sources import FileFailure, Found, Skipped, Source
from isodb.ingest import headers, pht
from isodb.ingest.products import raw_tables
from isodb.schema.raw import HEADERS
from isodb.store.catalogue import Row
from isodb.store.ids import digest, now
from isodb.store.parquet import ResultWriter
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

BATCH_BYTES = 256 * 2**20  # of FITS to a commit


@dataclass
class IngestReport:
    """What `ingest` did, by file."""

    ingested: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[FileFailure] = field(default_factory=list)


def _age(file: Row) -> tuple[int, datetime]:
    return file["file_version"] or 0, file["file_date"] or datetime.min


class _Ingest:
    def __init__(self, writer: Writer, replace: bool, before_commit: Callable[[list[str]], object]) -> None:
        self.writer, self.replace, self.before_commit = writer, replace, before_commit
        self.files = {file["sha256"]: file for file in writer.rows("FROM catalogue.files")}
        self.live = {file["name"]: file for file in self.files.values() if file["live"]}
        self.simulated = {file["tdt"]: file["simulated"] for file in self.files.values() if file["tdt"]}
        self.stored = writer.source_results()
        self.output = ResultWriter(writer.staging)
        self.changed: dict[str, Row] = {}
        self.pending_bytes = 0

    def is_known(self, source: Source) -> bool:
        file = self.files.get(source.sha256)
        return file is not None and self.stored.issuperset(file["result_ids"]) and (file["live"] or not self.replace)

    def add(self, source: Source, file: Row, tables: dict[str, pa.Table]) -> None:
        if self.simulated.get(file["tdt"], file["simulated"]) != file["simulated"]:
            raise InputError(f"observation {file['tdt']} would mix simulated and flight files; use another archive")
        file = self.files.get(source.sha256) or {
            **file,
            "sha256": source.sha256,
            "source": source.name,
            "live": False,
            "created": now(),
            "table_names": list(tables),
            "result_ids": [digest(source.sha256, table) for table in tables],
        }
        self._choose_live(source, file)
        for name, result in zip(file["table_names"], file["result_ids"], strict=True):
            if result not in self.stored:
                tags = {"result_id": result, "table_name": name, "tdt": file["tdt"], "simulated": file["simulated"]}
                self.output.add(tags, tables[name])
                self.stored.add(result)
        self.files[source.sha256] = self.changed[source.sha256] = file
        if file["tdt"]:
            self.simulated[file["tdt"]] = file["simulated"]
        self.pending_bytes += len(source.data)
        if self.pending_bytes >= BATCH_BYTES:
            self.commit()

    def _choose_live(self, source: Source, file: Row) -> None:
        """Of two versions of a file, the views show the newer. Both stay stored."""
        current = self.live.get(file["name"])
        if current is not None and current is not file:
            if not self.replace and _age(file) == _age(current) and source.sha256 not in self.files:
                raise InputError(
                    f"differs from the {file['name']} ingested from {current['source']}, and neither FILEVERS "
                    "nor DATE says which is newer; --replace takes this one"
                )
            if not self.replace and _age(file) <= _age(current):
                log.info("%s: older than the archive's %s; stored, but not used", source.name, file["name"])
                return
            log.info("%s: replaces the %s from %s", source.name, file["name"], current["source"])
            current["live"] = False
            self.changed[current["sha256"]] = current
        file["live"] = True
        self.live[file["name"]] = file

    def commit(self) -> None:
        if self.changed:
            self.writer.add(self.output.finish())
            self.writer.delete("files", "sha256 IN (SELECT unnest(?::VARCHAR[]))", [list(self.changed)])
            self.writer.insert("files", list(self.changed.values()))
            self.before_commit([file["tdt"] for file in self.changed.values() if file["tdt"]])
        self.writer.commit()
        self.output, self.changed, self.pending_bytes = ResultWriter(self.writer.staging), {}, 0


def _read(source: Source) -> tuple[Row, dict[str, pa.Table]] | None:
    """The catalogue's row for a file, and its tables; None for a calibration file."""
    plain = None
    if source.data.startswith(b"PAR1"):
        source, plain = pht.from_parquet(source)
    with fits.open_fits(source) as hdus:
        header = fits.keywords(hdus[0].header)
        if recognise(header, source.base_name):
            return None
        file = headers.identity(header, source.base_name)
        try:
            file |= headers.facts(header)
        except OverflowError as error:
            raise InputError("its time keywords are out of range") from error
        tables = raw_tables(hdus, file["code"]) if plain is None else {pht.TABLE: plain}
        if file["code"] == pht.CODE:
            pht.check(tables.get(pht.TABLE))
        return file, {**tables, HEADERS.name: headers.cards(hdus, source.data, file["name"])}


def ingest(
    writer: Writer,
    found: Iterable[Found],
    replace: bool,
    before_commit: Callable[[list[str]], object],
    progress: Callable[[int, int | None], None] | None,
) -> IngestReport:
    """`before_commit` is told the observations whose files changed, within the same transaction."""
    report, run, calibrations = IngestReport(), _Ingest(writer, replace, before_commit), 0
    for done, item in enumerate(found, 1):
        if isinstance(item, FileFailure):
            report.failed.append(item)
        elif isinstance(item, Skipped):
            report.skipped.append(item.name)
        elif run.is_known(item):
            report.unchanged.append(item.name)
        else:
            try:
                if (product := _read(item)) is None:
                    calibrations += 1
                    report.skipped.append(item.name)
                else:
                    run.add(item, *product)
                    report.ingested.append(item.name)
            except InputError as error:
                report.failed.append(FileFailure(item.name, str(error)))
        if progress:
            progress(done, None)
    run.commit()
    if calibrations:
        log.info("Skipped %d calibration files: `isodb cal import` reads those", calibrations)
    return report
