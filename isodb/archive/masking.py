"""The methods of `Archive` that give and lift masks, and reprocess what these touch."""

import logging
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from isodb.archive.base import Base, padded_tdt
from isodb.archive.release import mark_outdated
from isodb.caldb.library import CalSet, Library
from isodb.errors import UsageError
from isodb.files.sources import FileFailure
from isodb.output.result import Result
from isodb.pipeline import STEPS
from isodb.queries import sets
from isodb.schema.values import Row
from isodb.store import catalogue
from isodb.store.sql import is_among
from isodb.store.writer import Writer

if TYPE_CHECKING:
    from isodb.caldb.sets import CalibrationReport, SetEditor

log = logging.getLogger(__name__)

_OUTDATED = "SELECT DISTINCT cal_set, tdt FROM catalogue.set_results WHERE outdated AND tdt NOTNULL"


def _chosen(library: Library, cal: str | None) -> CalSet:
    """Without a name, the default set; unless the results that queries show would not heed a mask there."""
    if cal is None:
        shown = library[sets.usual(library.catalogue)]
        cal = library.default if library.default in shown.chain else shown.name
        log.info("Using the %scalibration set %r", "default " * (cal == library.default), cal)
    return library[cal]


def _inherit_results(writer: Writer, cal_set: str, base: str) -> None:
    """A new set that adds only a mask has its base's results, for all that the mask leaves alone."""
    for table in ("set_results", "failures"):
        rows = writer.rows(f"FROM catalogue.{table} WHERE cal_set = ?", [base])
        writer.insert(table, [row | {"cal_set": cal_set} for row in rows])


def _reprocess(editor: "SetEditor", touched: set[tuple[str, str]]) -> None:
    """Each set's observations. Only a failure that the change brought goes into the report."""
    from isodb.engine import executor, run

    writer = editor.writer
    known = set(writer.connection.execute("SELECT cal_set, tdt, step FROM catalogue.failures").fetchall())
    with executor.executor(STEPS, writer.staging, 1, None) as runner:
        for name in sorted({name for name, _ in touched}):
            tdts = sorted(tdt for own, tdt in touched if own == name)
            failed = run.process(writer, is_among("tdt", tdts), Library(writer)[name], runner, None).failed
            log.info("Reprocessed %s in set %r", ", ".join(tdts), name)
            editor.report.failed += [
                FileFailure(f"{failure.tdt} in set {name!r}", f"{failure.step}: {failure.cause}")
                for failure in failed
                if (name, failure.tdt, failure.step) not in known
            ]


def _finish(editor: "SetEditor", tdts: Collection[str], process: bool) -> "CalibrationReport":
    """Commit the change with the flags that it causes, and then renew the flagged results."""
    writer = editor.writer
    editor.save()
    if editor.row is None and editor.base:
        _inherit_results(writer, editor.name, editor.base)
    before = set(writer.connection.execute(_OUTDATED).fetchall())
    mark_outdated(writer, list(tdts))
    writer.commit()
    library = Library(writer)
    heeding = {name for name in library.sets if editor.name in library[name].chain}
    # A step that failed on the data may succeed without them.
    query = f"{_OUTDATED} UNION SELECT cal_set, tdt FROM catalogue.failures WHERE result_id NOTNULL AND tdt IN ?"
    stale = writer.connection.execute(query, [list(tdts)]).fetchall()
    touched = {(name, tdt) for name, tdt in stale if name in heeding and (tdt in tdts or (name, tdt) not in before)}
    if touched and process:
        _reprocess(editor, touched)
    return editor.report


class Masking(Base):
    """The methods that reject data, and take them again."""

    def mask(
        self,
        tdt: str,
        reason: str,
        *,
        detector: str | None = None,
        itk_start: int | None = None,
        itk_end: int | None = None,
        cal: str | None = None,
        frames: tuple[int, int] | None = None,
        pixels: Collection[tuple[int, int]] = (),
        wavelengths: tuple[float, float] | None = None,
        base: str | None = None,
        process: bool = True,
    ) -> "CalibrationReport":
        """Reject an observation's data, or one detector's or time range's, in a set and those that build on it.

        For ISOCAM, `frames` are the first and the last one, and each of `pixels` is (x, y), all from 0. For SWS,
        `wavelengths` are the ends of a range in um. Given a `base`, the set `cal` is created on it if need be.
        The results that the mask touches are computed again, unless `process` is false.
        """
        from isodb.caldb import masks
        from isodb.caldb.sets import SetEditor

        tdt = padded_tdt(tdt)
        with self._write() as writer:
            instruments = set(writer.values("SELECT instrument FROM catalogue.files WHERE tdt = ?", [tdt]))
            if not instruments:
                raise UsageError(f"observation {tdt} is not in the archive")
            editor = SetEditor(writer, _chosen(Library(writer), None).name if cal is None else cal, base, False)
            if editor.row is None and base is None:
                raise UsageError(f"no calibration set {cal!r}; --base creates it")
            row: Row = {"tdt": tdt, "detector": detector, "itk_start": itk_start, "itk_end": itk_end, "reason": reason}
            names_points = any(given is not None for given in (detector, itk_start, itk_end, wavelengths))
            if (frames or pixels) and (names_points or "CAM" not in instruments):
                raise UsageError("frames and pixels are ISOCAM's, and go with no detector, time key or wavelength")
            if frames or pixels or (instruments - {None} == {"CAM"} and not names_points):
                row |= dict(zip(("first_frame", "last_frame"), frames or (), strict=False))
                masks.give(editor, "cam_rejects", [row | {"x": x, "y": y} for x, y in sorted(set(pixels))] or [row])
            elif wavelengths:
                first, last = wavelengths
                masks.give(editor, "sws_masks", [row | {"wavelength_start": first, "wavelength_end": last}])
            else:
                masks.give(editor, "masks", [row])
            return _finish(editor, [tdt], process)

    def masks(self, tdt: str | None = None, *, cal: str | None = None) -> Result:
        """A row for each mask that holds in a set, or for one observation's. `owner` is the set that has it."""
        from isodb.caldb import masks

        with catalogue.snapshot(self.path) as state:
            return Result(masks.listing(_chosen(Library(state), cal), None if tdt is None else padded_tdt(tdt)))

    def unmask(
        self, names: str | Iterable[str], *, cal: str | None = None, process: bool = True
    ) -> "CalibrationReport":
        """Lift masks, and reprocess as `mask` does. A name is an `id` of `masks`, or a TDT for all its masks."""
        from isodb.caldb import masks
        from isodb.caldb.sets import SetEditor

        given = [
            padded_tdt(name) if name.isdecimal() else name for name in ([names] if isinstance(names, str) else names)
        ]
        with self._write() as writer:
            chosen = _chosen(Library(writer), cal)
            editor = SetEditor(writer, masks.owner_of(chosen, given) if cal is None else chosen.name, None, False)
            return _finish(editor, masks.lift(editor, given), process)
