"""The methods of `Archive` that keep calibration sets."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal

from isodb.archive.reading import Reading
from isodb.caldb.library import DEFAULT_SET, Library
from isodb.errors import UsageError
from isodb.files.sources import find
from isodb.output.result import Result
from isodb.queries import running
from isodb.store import catalogue

if TYPE_CHECKING:
    from isodb.caldb.sets import CalibrationReport, SetEditor

from isodb.archive.base import Paths, Revolutions, mark_outdated, padded_tdt

log = logging.getLogger(__name__)


class Calibration(Reading):
    @contextmanager
    def _edit(
        self, name: str | None, base: str | None, replace: bool, *, create: bool = False
    ) -> Iterator["SetEditor"]:
        from isodb.caldb.sets import edit

        with self._write(create=create) as writer:
            editor = edit(writer, Library(writer).default if name is None else name, base, replace)
            yield editor
            editor.save()
            outdated = mark_outdated(writer)
            writer.commit()
            if outdated:
                log.warning("Results of %d observations are outdated until `isodb process` runs", outdated)

    def cal_import(
        self,
        cal_set: str,
        paths: Paths,
        *,
        base: str | None = None,
        kind: str | None = None,
        revolutions: Revolutions = (None, None),
        replace: bool = False,
    ) -> "CalibrationReport":
        """Add calibration files, plain tables and TOML parameter files to a set, creating it if need be.

        A new set builds on `base`, or on 'published'. `kind` says what plain tables hold, and `revolutions` narrows
        validity. A version that overlaps one of the set's own is refused, unless `replace` lets it take its place.
        """
        from isodb.caldb import importing

        known = importing.kind_named(kind) if kind else None
        with self._edit(cal_set, base, replace, create=True) as editor:
            importing.import_files(editor, find(paths, importing.SUFFIXES), known, revolutions)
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
    ) -> "CalibrationReport":
        """Reject an observation's data, or one detector's or time range's, in a set and those that build on it."""
        from isodb.caldb import derive

        with self._edit(cal, None, False) as editor:
            if not editor.writer.values("SELECT 1 FROM catalogue.files WHERE tdt = ?", [padded_tdt(tdt)]):
                raise UsageError(f"observation {tdt} is not in the archive")
            if editor.row is None:
                raise UsageError(f"no calibration set {cal!r}")
            editor.add(derive.mask(padded_tdt(tdt), detector, itk_start, itk_end, reason))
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
        with self._write() as writer:
            writer.set_setting(DEFAULT_SET, Library(writer)[cal_set].name)
            writer.commit()
        return cal_set

    def cal_drop(self, cal_set: str) -> None:
        """Remove a set. What only it used stays on disk until `gc`."""
        from isodb.caldb.sets import drop

        with self._write() as writer:
            drop(writer, cal_set)
            writer.commit()
