"""The methods of `Archive` that keep calibration sets."""

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from isodb.archive.reading import Reading
from isodb.caldb.library import DEFAULT_SET, Library
from isodb.errors import UsageError, counted
from isodb.files.sources import PathLike, Paths, find
from isodb.output.result import Result
from isodb.queries import running
from isodb.store import catalogue

if TYPE_CHECKING:
    from isodb.caldb.sets import CalibrationReport, SetEditor

from isodb.archive.base import Revolutions, mark_outdated, padded_tdt

log = logging.getLogger(__name__)


class Calibration(Reading):
    """The methods that show and change calibration sets."""

    @contextmanager
    def _edit(
        self, name: str | None, base: str | None, replace: bool, *, create: bool = False, tdts: list[str] | None = None
    ) -> Iterator["SetEditor"]:
        """`tdts` are the only observations that the change is of. They may be named within the block."""
        from isodb.caldb.sets import edit

        with self._write(create=create) as writer:
            editor = edit(writer, Library(writer).default if name is None else name, base, replace)
            yield editor
            editor.save()
            outdated = mark_outdated(writer, tdts)
            writer.commit()
            if outdated:
                log.warning("Results of %s are outdated until `isodb process` runs", counted(outdated))

    def cal_import(
        self,
        cal_set: str,
        paths: Paths,
        *,
        base: str | None = None,
        kind: str | None = None,
        revolutions: Revolutions = (None, None),
        replace: bool = False,
        accept_bad_checksum: bool = False,
        dry_run: bool = False,
        encoding: str | None = None,
    ) -> "CalibrationReport":
        """Add calibration files, plain tables and TOML parameter files to a set, creating it if need be.

        A new set builds on `base`, or on 'published'. `kind` says what plain tables hold, and `revolutions` narrows
        validity. A version that overlaps one of the set's own is refused, unless `replace` lets it take its place.
        A `dry_run` only reports how the files are understood, with their first rows.
        Text that is not Unicode needs its `encoding`.
        """
        from isodb.caldb import importing
        from isodb.caldb.sets import CalibrationReport

        known = importing.kind_named(kind) if kind else None
        found = find(paths, importing.SUFFIXES, accept_bad_checksum=accept_bad_checksum, encoding=encoding)
        if dry_run:
            report = CalibrationReport(cal_set)
            importing.preview(found, known, revolutions, report)
            return report
        with self._edit(cal_set, base, replace, create=True) as editor:
            importing.import_files(editor, found, known, revolutions)
        return editor.report

    def cal_derive(
        self,
        cal_set: str,
        kind: str,
        query: str | None = None,
        *,
        base: str | None = None,
        revolutions: Revolutions = (None, None),
        replace: bool = False,
        where: str | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> "CalibrationReport":
        """Add the result of a query to a set as a version of `kind`, and record the query.

        A new set builds on `base`, or on the default set. Without a query, the kind's ready recipe is used,
        on the results of the set's base or, if it has been processed, its own. A recipe that fits takes `settings`,
        and `where` chooses its observations.
        """
        from isodb.caldb import derive, importing, validity

        known = importing.kind_named(kind)
        with catalogue.snapshot(self.path) as state:
            library = Library(state)
            base = base or (None if cal_set in library.sets else library.default)
            measured_in = cal_set if state.has_results(cal_set) else base or library.sets[cal_set]["base"]
        if query is not None and (where or settings):
            raise UsageError("--where and --set go with --recipe")
        span = validity.Validity(*revolutions)
        with self._edit(cal_set, base, replace) as editor:
            if query is None:
                editor.add(derive.from_recipe(editor.writer, known, measured_in or "", where, settings or {}, span))
            else:
                editor.add(derive.from_query(editor.writer, known, query, span))
        return editor.report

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
        base: str | None = None,
    ) -> "CalibrationReport":
        """Reject an observation's data, or one detector's or time range's, in a set and those that build on it.

        For ISOCAM, `frames` are the first and the last one, and each of `pixels` is (x, y), all from 0.
        Given a `base`, the set `cal` is created on it if need be.
        """
        from isodb.caldb import masks

        tdt = padded_tdt(tdt)
        with self._edit(cal, base, False, tdts=[tdt]) as editor:
            instruments = set(editor.writer.values("SELECT instrument FROM catalogue.files WHERE tdt = ?", [tdt]))
            if not instruments:
                raise UsageError(f"observation {tdt} is not in the archive")
            if editor.row is None and base is None:
                raise UsageError(f"no calibration set {cal!r}; --base creates it")
            names_times = detector is not None or itk_start is not None or itk_end is not None
            names_frames = bool(frames or pixels)
            is_camera = instruments - {None} == {"CAM"}
            if names_frames and (names_times or "CAM" not in instruments):
                raise UsageError("frames and pixels are ISOCAM's, and go with neither a detector nor time keys")
            if names_times and is_camera:
                log.warning("This mask has no effect on ISOCAM, which takes --frames and --pixel")
            if names_frames or (is_camera and not names_times):
                editor.add(masks.of_frames(tdt, frames, pixels, reason))
            else:
                editor.add(masks.new(tdt, detector, itk_start, itk_end, reason))
        return editor.report

    def masks(self, tdt: str | None = None, *, cal: str | None = None) -> Result:
        """A row for each mask that holds in a set, or for one observation's. `owner` is the set that has it."""
        from isodb.caldb import masks

        with catalogue.snapshot(self.path) as state:
            return Result(masks.listing(Library(state)[cal], None if tdt is None else padded_tdt(tdt)))

    def unmask(self, names: str | Iterable[str], *, cal: str | None = None) -> "CalibrationReport":
        """Lift masks. A name is an `id` that `masks` shows, or a TDT for all masks of that observation."""
        from isodb.caldb import masks

        given = [names] if isinstance(names, str) else names
        tdts: list[str] = []
        with self._edit(cal, None, False, tdts=tdts) as editor:
            tdts += masks.lift(editor, [padded_tdt(name) if name.isdecimal() else name for name in given])
        return editor.report

    def cal_list(self) -> Result:
        """A row for each calibration set."""
        from isodb.caldb.listing import list_sets

        with catalogue.snapshot(self.path) as state:
            return Result(list_sets(Library(state)))

    def cal_show(self, cal_set: str | None = None, kind: str | None = None) -> Result:
        """A set's versions and parameters, or the values of one kind."""
        from isodb.caldb import importing, listing

        with catalogue.snapshot(self.path) as state:
            chosen = Library(state)[cal_set]
            if kind is None:
                return Result(listing.show_set(chosen))
        table = importing.kind_named(kind).table.name
        return self.sql(f"SELECT * EXCLUDE (cal_set) FROM {table} WHERE cal_set = ?", [chosen.name])

    def cal_needs(
        self, cal_set: str | None = None, *, where: str | None = None, templates: PathLike | None = None
    ) -> Result:
        """A row for each calibration kind that observations lack in a set, with the ESA file that holds it.

        `where` is an SQL condition on `observations`. The folder `templates` gets an empty table for each kind.
        """
        from isodb.caldb import needs

        with catalogue.snapshot(self.path) as state:
            table = needs.lacking(Library(state)[cal_set], running.select_observations(state, where))
        if templates is not None and len(table):
            written = needs.write_templates(table["kind"].to_pylist(), Path(templates))
            log.info("Wrote %d templates to %s; delete those that you do not fill", len(written), templates)
        return Result(table)

    def cal_diff(self, a: str, b: str, detail: Literal["kinds", "values", "observations"] = "kinds") -> Result:
        """How two sets differ: a summary by kind and column, every differing value, or the observations affected."""
        from isodb.caldb.listing import compare_sets

        with catalogue.snapshot(self.path) as state:
            library = Library(state)
            return Result(compare_sets(library[a], library[b], running.select_observations(state), detail))

    def cal_default(self, cal_set: str | None = None) -> str:
        """The set that commands use when none is named. Given a set, makes it so."""
        if cal_set is None:
            with catalogue.snapshot(self.path) as state:
                return Library(state).default
        from isodb.caldb.sets import store_if_built_in

        with self._write() as writer:
            store_if_built_in(writer, cal_set)
            writer.set_setting(DEFAULT_SET, Library(writer)[cal_set].name)
            writer.commit()
        return cal_set

    def cal_drop(self, cal_set: str) -> None:
        """Remove a set. What only it used stays on disk until `gc`."""
        from isodb.caldb.sets import drop

        with self._write() as writer:
            drop(writer, cal_set)
            writer.commit()
