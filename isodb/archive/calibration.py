"""The methods of `Archive` that keep calibration sets."""

import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from isodb.archive.base import Revolutions
from isodb.archive.processing import Processing
from isodb.archive.reading import Reading
from isodb.archive.release import mark_outdated
from isodb.caldb.library import Library
from isodb.errors import InputError, UsageError, counted
from isodb.files.sources import FileFailure, PathLike, Paths, find
from isodb.output.result import Result
from isodb.queries import running
from isodb.schema.catalogue import PUBLISHED
from isodb.store import catalogue

if TYPE_CHECKING:
    from isodb.caldb.derivations import Request
    from isodb.caldb.sets import CalibrationReport, SetEditor

log = logging.getLogger(__name__)


def _derive(editor: "SetEditor", request: "Request", in_place_of: Collection[str] = ()) -> None:
    from isodb.caldb import derivations, derive, masks

    drafts, request, reading = derive.derive(editor.writer, request, is_stored=bool(in_place_of))
    masks.check(editor, drafts)
    kept = {draft.version_id for draft in drafts}
    for version in [own for own in editor.versions if own.version_id in set(in_place_of) - kept]:
        editor.remove(version)
        editor.report.removed.append(f"{version.kind} {version.version_id} ({version.validity})")
    versions = editor.add(drafts)
    editor.save()
    derivations.record(editor.writer, editor.name, versions, request, reading)


class Calibration(Reading, Processing):
    """The methods that show and change calibration sets."""

    @contextmanager
    def _edit(self, name: str, base: str | None, replace: bool, *, create: bool = False) -> Iterator["SetEditor"]:
        from isodb.caldb.sets import SetEditor

        if name == PUBLISHED:
            raise UsageError(f"the set {name!r} cannot be changed; name a set of your own, which will build on it")
        with self._write(create=create) as writer:
            editor = SetEditor(writer, name, base, replace)
            yield editor
            editor.save()
            outdated = mark_outdated(writer)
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
        The archive's first import makes its set the default.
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
            if editor.has_changes and editor.writer.setting(catalogue.DEFAULT_SET) is None:
                editor.writer.set_setting(catalogue.DEFAULT_SET, cal_set)
                log.info("The default set is now %r", cal_set)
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
        """Add the result of a query to a set as a version of `kind`, and record the query and what it read.

        A new set builds on `base`, or on the default set. Without a query, the kind's ready recipe is used,
        on the results of the set's base or, if it has been processed, its own. A recipe that fits takes `settings`,
        and `where` chooses its observations.
        """
        from isodb.caldb import importing
        from isodb.caldb.derivations import Request

        known = importing.kind_named(kind)
        with catalogue.snapshot(self.path) as state:
            library = Library(state)
            base = base or (None if cal_set in library.sets else library.default)
            measured_in = cal_set if state.has_results(cal_set) else base or library.sets[cal_set]["base"]
        if query is not None and (where or settings):
            raise UsageError("--where and --set go with --recipe")
        texts = {name: str(value) for name, value in (settings or {}).items()}
        request = Request(known.name, query, None if query else measured_in, where, texts, revolutions)
        with self._edit(cal_set, base, replace) as editor:
            _derive(editor, request)
        return editor.report

    def cal_refresh(self, cal_set: str | None = None, *, workers: int | None = 1) -> "CalibrationReport":
        """Derive a set's outdated versions anew, from the oldest, and put them in place of the old ones.

        The sets whose results they read are processed first. A version that the set inherits is renewed in its base.
        """
        from isodb.caldb import derivations
        from isodb.caldb.sets import CalibrationReport

        with catalogue.snapshot(self.path) as state:
            chosen = Library(state)[cal_set]
            found = derivations.of_set(chosen)
        report = CalibrationReport(chosen.name)
        for derivation in found:
            with catalogue.snapshot(self.path) as state:
                if not derivation.is_outdated(state):
                    continue
                processed = [name for name in sorted(derivation.reading.sets) if state.has_results(name)]
            for name in processed:
                self.process(name, workers=workers)
            try:
                with self._edit(derivation.owner, None, replace=False) as editor:
                    _derive(editor, derivation.request, derivation.versions)
            except (UsageError, InputError) as error:
                report.failed.append(FileFailure(f"{derivation.request.kind} of set {derivation.owner!r}", str(error)))
                continue
            report.added += editor.report.added
            report.unchanged += editor.report.unchanged
            report.removed += editor.report.removed
        return report

    def cal_list(self) -> Result:
        """A row for each calibration set."""
        from isodb.caldb.listing import list_sets

        with catalogue.snapshot(self.path) as state:
            return Result(list_sets(Library(state)))

    def cal_show(self, cal_set: str | None = None, kind: str | None = None) -> Result:
        """A set's versions and parameters, or the values of one kind.

        A derived version is `outdated` if what it was made from has changed.
        """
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
            writer.set_setting(catalogue.DEFAULT_SET, Library(writer)[cal_set].name)
            writer.commit()
        return cal_set

    def cal_drop(self, cal_set: str, *, discard_masks: bool = False) -> None:
        """Remove a set. What only it used stays on disk until `gc`. If it was the default, its base now is.

        A set that has masks given by hand is refused, unless `discard_masks` is true.
        """
        from isodb.caldb import masks, sets

        with self._write() as writer:
            n_masks = sum(map(len, masks.by_hand(writer, cal_set).values()))
            if n_masks and not discard_masks and cal_set != PUBLISHED:
                raise UsageError(
                    f"set {cal_set!r} has masks that were given by hand ({n_masks}), and no file holds them; "
                    "`isodb masks` lists them, and --discard-masks drops them with the set"
                )
            sets.drop(writer, cal_set)
            writer.commit()
