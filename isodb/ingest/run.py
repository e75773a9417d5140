"""Stores ISO products, batch by batch."""

import logging
from collections.abc import Callable
from datetime import datetime, time
from itertools import repeat

from isodb.engine import notes
from isodb.engine.executor import Executor, shares
from isodb.errors import InputError, UsageError
from isodb.files.sources import DiskFile, FileFailure, printable
from isodb.ingest import user_tables
from isodb.ingest.reading import Batch, Calibration, Outcome, Product, Unchanged, Unnumbered, read, stage
from isodb.ingest.report import IngestReport
from isodb.pipeline import STEPS
from isodb.schema.values import Row
from isodb.store.parquet import ResultWriter
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

BATCH_BYTES = 256 * 2**20  # of FITS to a commit
BATCH_FILES = 2000


def _is_later(file: Row, other: Row) -> bool | None:
    """By DATE; None if that does not tell. A file without one is older, but one that cannot be read tells nothing."""
    dates = [datetime.min if own["has_date"] is False else own["file_date"] for own in (file, other)]
    if None in dates or dates[0] == dates[1]:
        return None
    if dates[0].date() == dates[1].date() and time() in (dates[0].time(), dates[1].time()):
        return None  # a day without its time may be any time of that day
    return bool(dates[0] > dates[1])


def _is_newer(file: Row, other: Row) -> bool | None:
    """By FILEVERS, and then by DATE; None if they do not tell. One without FILEVERS is older, unless DATE denies it."""
    versions = file["file_version"], other["file_version"]
    is_later = _is_later(file, other)
    if (versions[0] or 0) == (versions[1] or 0):
        return is_later
    is_higher = bool((versions[0] or 0) > (versions[1] or 0))
    is_denied = is_later is (not is_higher) and None not in (file["file_date"], other["file_date"])
    return None if None in versions and is_denied else is_higher


def _product(file: Row) -> tuple[str, bool]:
    """What the versions of one file share. A spectrum of the SWS atlas has the name of the SWAA that it was made of."""
    return file["name"], file["code"] == "SWAA" and "raw_swaa_image" in file["table_names"]


class _Ingest:
    def __init__(self, writer: Writer, replace: bool, before_commit: Callable[[list[str]], object]) -> None:
        self.writer = writer
        self.replace = replace
        self.before_commit = before_commit
        self.files = {file["sha256"]: file for file in writer.rows("FROM catalogue.files")}
        self.live = {_product(file): file for file in self.files.values() if file["live"]}
        self.simulated = {file["tdt"]: file["simulated"] for file in self.files.values() if file["tdt"]}
        self.stored = writer.source_results()
        self.output = ResultWriter(writer.staging)
        self.changed: dict[str, Row] = {}
        self.report = IngestReport()
        self.pending_bytes = 0
        self.done = 0
        self.calibrations = 0
        self.unnumbered: list[Unnumbered] = []
        self.unread: set[str] = set()  # product codes that no step takes

    def __contains__(self, sha256: object) -> bool:
        """Whether a file needs no reading."""
        file = self.files.get(sha256)
        if file is None or not self.stored.issuperset(file["result_ids"]):
            return False
        return bool(file["live"]) or (not self.replace and _product(file) in self.live)

    def is_plain(self, outcomes: list[Outcome]) -> bool:
        """Whether a worker's files can be taken as they are. It does not know of copies, versions and conflicts."""
        files = [item.file for item in outcomes if isinstance(item, Product)]
        names = set(map(_product, files))
        kinds = {file["tdt"]: file["simulated"] for file in files}
        return (
            len(names) == len(files)
            and not any(name in self.live for name in names)
            and not (self.replace and any(isinstance(item, Unchanged) for item in outcomes))
            and all(self.simulated.get(file["tdt"], kinds[file["tdt"]]) == file["simulated"] for file in files)
        )

    def take(self, item: Outcome) -> None:
        self.done += 1
        if isinstance(item, FileFailure):
            self.report.failed.append(item)
        elif isinstance(item, Product):
            try:
                self._add(item)
                self.report.ingested.append(item.file["source"])
            except InputError as error:
                self.report.failed.append(FileFailure(item.file["source"], str(error)))
        elif isinstance(item, Unnumbered):
            self.unnumbered.append(item)
        else:
            (self.report.unchanged if isinstance(item, Unchanged) else self.report.skipped).append(item.name)
            self.calibrations += isinstance(item, Calibration)

    def _add(self, product: Product) -> None:
        file = self.files.get(product.file["sha256"], product.file)
        if self.simulated.get(file["tdt"], file["simulated"]) != file["simulated"]:
            raise InputError(f"observation {file['tdt']} would mix simulated and flight files; use another archive")
        self._choose_live(product.file["source"], file)
        product.write(self.output, self.stored)
        self.stored.update(file["result_ids"])
        self.files[file["sha256"]] = self.changed[file["sha256"]] = file
        if file["tdt"]:
            self.simulated[file["tdt"]] = file["simulated"]
        if not notes.is_read(STEPS.read_tables(), file["code"], file["table_names"]):
            self.unread.add(file["code"])
        self.pending_bytes += product.size if product.tables else 0
        if self.pending_bytes >= 2 * BATCH_BYTES:  # within a large tar
            self.commit()

    def _choose_live(self, source: str, file: Row) -> None:
        """Of two versions of a file, the views show the newer. Both stay stored."""
        current = self.live.get(_product(file))
        if current is not None and current is not file:
            is_newer = self.replace or _is_newer(file, current)
            if is_newer is None and file["sha256"] not in self.files:
                raise InputError(
                    f"differs from the {file['name']} ingested from {current['source']}, and neither FILEVERS "
                    "nor DATE says which is newer; --replace takes this one"
                )
            if not is_newer:
                log.info("%s: older than the archive's %s; stored, but not used", source, file["name"])
                return
            log.info("%s: replaces the %s from %s", source, file["name"], current["source"])
            current["live"] = False
            self.changed[current["sha256"]] = current
        file["live"] = True
        self.live[_product(file)] = file

    def commit(self) -> None:
        if self.changed:
            self.writer.add(self.output.finish())
            self.writer.delete("files", "sha256 IN (SELECT unnest(?::VARCHAR[]))", [list(self.changed)])
            self.writer.insert("files", list(self.changed.values()))
            self.before_commit([file["tdt"] for file in self.changed.values() if file["tdt"]])
        self.writer.commit()
        self.output = ResultWriter(self.writer.staging)
        self.changed = {}
        self.pending_bytes = 0


def _store_as_spectrum(
    writer: Writer, item: Unnumbered, replace: bool, before_commit: Callable[[], object]
) -> IngestReport:
    from isodb.ingest.spectra import SpectrumOptions, read_spectrum  # loads the compiler

    try:
        file = read_spectrum(item.source, item.target, SpectrumOptions())
    except (InputError, UsageError) as error:
        return IngestReport(
            failed=[FileFailure(item.name, f"as it names no TDT, it is read as by --spectrum: {error}")]
        )
    log.info("%s names no TDT, so it is stored as an ingested spectrum of %s", item.name, printable(item.target))
    return user_tables.store(writer, file, replace, before_commit)


def ingest(
    writer: Writer,
    files: list[DiskFile | FileFailure],
    replace: bool,
    before_commit: Callable[[list[str]], object],
    runner: Executor,
    progress: Callable[[int, int | None], None] | None,
) -> IngestReport:
    """`before_commit` is told the observations whose files changed, within the same transaction."""
    run = _Ingest(writer, replace, before_commit)
    known = writer.staging / "known"
    loads = [max(getattr(file, "size", 0) / BATCH_BYTES, 1 / BATCH_FILES) for file in files]
    batches = [Batch(files[part], writer.staging, known) for part in shares(loads, runner)]
    left = len(files)
    tell = progress or (lambda done, total: None)

    def read_here(batch: Batch) -> None:
        for later, file in zip(range(left - 1, -1, -1), batch.files, strict=False):
            for item in read(file, run):
                run.take(item)
                tell(run.done, run.done + later)  # a tar's members are known only as they come

    is_local = runner.is_local(len(batches))
    if not is_local:
        known.write_text("\n".join(filter(run.__contains__, run.files)), encoding="ascii")
    for batch, outcome in zip(batches, repeat(None)) if is_local else runner.map(stage, batches, in_order=True):
        if outcome and run.is_plain(outcome[1]):
            for item in outcome[1]:
                run.take(item)
            writer.add(outcome[0])
            tell(run.done, run.done + left - len(batch.files))
        else:
            read_here(batch)
        run.commit()
        left -= len(batch.files)
    for spectrum in run.unnumbered:
        run.report.extend(_store_as_spectrum(writer, spectrum, replace, lambda: before_commit([])))
    for line in notes.advice(run.unread):
        log.info("No step reads %s", line)
    if run.calibrations:
        log.info("Skipped %d calibration files: `isodb cal import` reads those", run.calibrations)
    return run.report
