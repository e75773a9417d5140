"""The Python API. Every command is one call of it.

Methods import what they need when they are called, so that a query does not wait for astropy or numba.
"""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pyarrow as pa

from isodb.caldb.library import DEFAULT_SET, Library
from isodb.errors import UsageError
from isodb.files.sources import FileFailure, PathLike, find, walk
from isodb.output.result import Result
from isodb.pipeline import STEPS
from isodb.queries import explain, running, study
from isodb.queries.running import SqlParameters
from isodb.store import catalogue, maintenance
from isodb.store.ids import digest
from isodb.store.sql import Connection
from isodb.store.writer import Writer, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from isodb.caldb.sets import CalibrationReport, SetEditor
    from isodb.ingest.run import IngestReport
    from isodb.ingest.user_tables import UserFile
    from isodb.pipeline.run import ProcessReport

log = logging.getLogger(__name__)

Paths = PathLike | Iterable[PathLike]
Revolutions = tuple[int | None, int | None]
Progress = Callable[[int, int | None], None]  # done, and the total if it is known


def _tdt(given: str | int) -> str:
    if not re.fullmatch(r"[0-9]{6,8}", str(given)):
        raise UsageError(f"{given!r} is not a TDT, which has 8 digits")
    return str(given).zfill(8)


def _check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and workers < 1:
        raise UsageError("workers must be at least 1")
    if scheduler is not None and workers not in (None, 1):
        raise UsageError("a scheduler has its own workers; give --workers or --scheduler")


def _mark_outdated(writer: Writer, tdts: list[str] | None = None) -> int:
    """Flag the results that their set would no longer produce. Returns how many observations have some."""
    from isodb.pipeline.run import mark_outdated

    processed = writer.values("SELECT DISTINCT cal_set FROM catalogue.set_results")
    if processed:
        library = Library(writer)
        mark_outdated(writer, [library[name] for name in processed], tdts)
    return int(writer.values("SELECT count(DISTINCT tdt) FROM catalogue.set_results WHERE outdated")[0])


class Archive:
    """An archive folder. The object holds no file and no lock between calls, and each call sees the latest state.

    Methods that work through many files or observations report those that failed, and go on.
    Anything else that goes wrong raises an `IsodbError`.
    """

    def __init__(self, path: PathLike = "iso-archive") -> None:
        self.path = Path(path).expanduser().absolute()

    def __repr__(self) -> str:
        return f"Archive({str(self.path)!r})"

    @contextmanager
    def _write(self, *, create: bool = False) -> Iterator[Writer]:
        from isodb.caldb.sets import install_published

        with write(self.path, create=create) as writer:
            # The first write of each release brings its published values, and outdates what its steps would redo.
            steps = digest({step.name: step.version for step in STEPS.values()})
            if install_published(writer) or writer.setting("steps") != steps:
                writer.set_setting("steps", steps)
                _mark_outdated(writer)
                writer.commit()
            yield writer

    @contextmanager
    def _edit(
        self, name: str | None, base: str | None, replace: bool, *, create: bool = False
    ) -> Iterator["SetEditor"]:
        from isodb.caldb.sets import edit

        with self._write(create=create) as writer:
            editor = edit(writer, Library(writer).default if name is None else name, base, replace)
            yield editor
            editor.save()
            outdated = _mark_outdated(writer)
            writer.commit()
            if outdated:
                log.warning("Results of %d observations are outdated until `isodb process` runs", outdated)

    def ingest(
        self,
        paths: Paths,
        *,
        replace: bool = False,
        progress: Progress | None = None,
        workers: int | None = 1,
        scheduler: str | None = None,
    ) -> "IngestReport":
        """Store ISO products from files, folders and tars, creating the archive if need be.

        Of two versions of a file, the newer is used. With `replace`, the one given now is.
        `workers` and `scheduler` are as for `process`.
        """
        from isodb.ingest.run import ingest
        from isodb.pipeline.executor import executor

        _check_workers(workers, scheduler)
        with self._write(create=True) as writer, executor(writer.staging, workers, scheduler) as runner:
            return ingest(
                writer, list(walk(paths)), replace, lambda tdts: _mark_outdated(writer, tdts), runner, progress
            )

    def _ingest_own(
        self, path: PathLike, name: str, reader: Callable[..., "UserFile"], replace: bool
    ) -> "IngestReport":
        from isodb.ingest import run, user_tables

        file = user_tables.read(path, name, reader)
        if isinstance(file, FileFailure):
            return run.IngestReport(failed=[file])
        with self._write(create=True) as writer:
            return user_tables.store(writer, file, replace, lambda: _mark_outdated(writer, []))

    def ingest_spectrum(
        self,
        path: PathLike,
        target: str,
        *,
        flux_unit: str | None = None,
        wavelength_unit: str | None = None,
        columns: Sequence[str] | None = None,
        instrument: str | None = None,
        position: tuple[float, float] | None = None,
        replace: bool = False,
    ) -> "IngestReport":
        """Store a spectrum from a text or FITS table. Units that the file does not state must be given.

        `columns` names or numbers those of wavelength, flux and error. `position` is J2000, in degrees.
        """
        from isodb.ingest.spectra import read_spectrum

        details = (target, flux_unit, wavelength_unit, columns, instrument, position)
        return self._ingest_own(path, target, lambda source: read_spectrum(source, *details), replace)

    def ingest_band(
        self,
        name: str,
        path: PathLike,
        *,
        reference_wavelength: float | None = None,
        response: str | None = None,
        wavelength_unit: str | None = None,
        columns: Sequence[str] | None = None,
        replace: bool = False,
    ) -> "IngestReport":
        """Store a band's response curve, per 'photon' or per unit 'energy', for synthetic photometry."""
        from isodb.ingest.spectra import read_band

        details = (name, response, reference_wavelength, wavelength_unit, columns)
        return self._ingest_own(path, name, lambda source: read_band(source, *details), replace)

    def ingest_catalog(self, name: str, path: PathLike, *, replace: bool = False) -> "IngestReport":
        """Add a file to the source list `name`, or with `replace` make it the whole list."""
        from isodb.ingest.catalogs import read_catalog

        return self._ingest_own(path, name, lambda source: read_catalog(source, name), replace)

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
            if not editor.writer.values("SELECT 1 FROM catalogue.files WHERE tdt = ?", [_tdt(tdt)]):
                raise UsageError(f"observation {tdt} is not in the archive")
            if editor.row is None:
                raise UsageError(f"no calibration set {cal!r}")
            editor.add(derive.mask(_tdt(tdt), detector, itk_start, itk_end, reason))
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

    def process(
        self,
        cal: str | None = None,
        *,
        where: str | None = None,
        workers: int | None = 1,
        dry_run: bool = False,
        progress: Progress | None = None,
        scheduler: str | None = None,
    ) -> "ProcessReport":
        """Compute the results that a set calls for and the archive lacks.

        `where` is an SQL condition on `observations`. `workers=None` uses every core if there is enough work;
        with more than one, a script must guard its main code with `if __name__ == "__main__"`.
        `scheduler` is the address of a Dask cluster that sees the archive at the same path.
        """
        from isodb.pipeline import executor, run

        _check_workers(workers, scheduler)
        if dry_run:
            with catalogue.snapshot(self.path) as state:
                return run.dry_run(state, where, Library(state)[cal])
        with self._write() as writer, executor.executor(writer.staging, workers, scheduler) as runner:
            return run.process(writer, where, Library(writer)[cal], runner, progress)

    def sql(self, query: str, parameters: SqlParameters = None) -> Result:
        """Run DuckDB SQL on the archive's views. `parameters` fill `?` or `$name`."""
        with self.stream(query, parameters) as rows:
            return Result(rows.read_all())

    @contextmanager
    def stream(self, query: str, parameters: SqlParameters = None) -> Iterator[pa.RecordBatchReader]:
        """As `sql`, batch by batch, for results larger than memory."""
        with self._stream(query, parameters, None) as rows:
            yield rows

    @contextmanager
    def _stream(self, query: str, parameters: SqlParameters, kept: Connection | None) -> Iterator[pa.RecordBatchReader]:
        with running.open_views(self.path, kept) as views:
            if kept:  # the user's own views and macros may stand on any of ours
                views.define_all()
            yield running.run(views, query, parameters)

    def studies(self) -> Result:
        """The built-in studies and their parameters."""
        return Result(study.listing())

    def study_sql(self, name: PathLike) -> str:
        return study.find(str(name)).sql

    def study(
        self,
        name: PathLike,
        *,
        cal: str | None = None,
        all_sets: bool = False,
        parameters: Mapping[str, object] | None = None,
        plot: PathLike | None = None,
    ) -> Result:
        """Run a built-in study or a .sql file, for one set or for all, and save its plot if `plot` names a file."""
        script = study.find(str(name))
        if all_sets and cal is not None:
            raise UsageError("choose one set or all sets, not both")
        with running.open_views(self.path) as views:
            cal_set = None if all_sets else Library(views.catalogue)[cal].name
            study.prepare(views, script, parameters or {})
            table = study.fetch(views, study.query_of(script), cal_set)
            if plot is not None:
                from isodb.output.figures import save
                from isodb.queries.plots import of_study

                save(of_study(views, script, table, cal_set), Path(plot))
        return Result(table)

    def report(self, output: PathLike, *, cal: str | None = None, studies: Iterable[PathLike] = ()) -> None:
        """Write one self-contained HTML page of the archive and its studies. `studies` adds .sql files."""
        from isodb.queries.report import build

        own = [study.find(str(name)) for name in studies]
        with running.open_views(self.path) as views:
            page = build(views, Library(views.catalogue)[cal].name, own)
        try:
            Path(output).write_text(page, encoding="utf-8")
        except OSError as error:
            raise UsageError(f"{output}: cannot be written: {error.strerror}") from error

    def status(self) -> explain.Status:
        with running.open_views(self.path) as views:
            return explain.status(views, Library(views.catalogue).default)

    def why(self, tdt: str, table: str | None = None, *, cal: str | None = None) -> explain.Provenance:
        """The inputs, checksums, calibration versions, parameters and software behind a table, by default the last."""
        with running.open_views(self.path) as views:
            return explain.why(views, _tdt(tdt), table, Library(views.catalogue)[cal].name)

    def diff(self, a: str, b: str | None = None, *, archive_products: bool = False, where: str | None = None) -> Result:
        """Flux changes from set `a` to set `b`, or against ESA's LSPD and LSAN, by observation and detector."""
        from isodb.queries.compare import diff

        if archive_products == (b is not None):
            raise UsageError("compare with either a second set or the archive's products")
        with running.open_views(self.path) as views:
            library = Library(views.catalogue)
            return Result(diff(views, library[a].name, None if b is None else library[b].name, where))

    def plot(
        self,
        tdt: str,
        output: PathLike | None = None,
        *,
        cal: str | None = None,
        raster: tuple[int, int] | None = None,
        view: str | None = None,
        instrument: str | None = None,
        detector: str | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> "Figure":
        """An observation's result, or another `view` of it, saved to `output` if that is given.

        `raster` picks one (point, line), and `instrument` one of those that observed together.
        """
        from isodb.output.figures import save
        from isodb.queries import products

        with running.open_views(self.path) as views:
            whose = (_tdt(tdt), Library(views.catalogue)[cal].name)
            figure = products.plot(views, products.Wish(*whose, view, instrument, detector, raster, settings or {}))
        if output is not None:
            save(figure, Path(output))
        return figure

    def export(
        self,
        tdt: str,
        product: str | None = None,
        output: PathLike | None = None,
        *,
        cal: str | None = None,
        raster: tuple[int, int] | None = None,
        instrument: str | None = None,
        detector: str | None = None,
        settings: Mapping[str, object] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write an observation's result, or another `product`, as FITS; by default to <product><tdt>.fits."""
        from isodb.output.fits import save
        from isodb.queries import products

        with running.open_views(self.path) as views:
            whose = (_tdt(tdt), Library(views.catalogue)[cal].name)
            wish = products.Wish(*whose, product, instrument, detector, raster, settings or {})
            name, hdus = products.export(views, wish)
        path = Path(output or f"{name}{wish.tdt}.fits")
        save(hdus, path, overwrite)
        return path

    def verify(self, *, repair: bool = False) -> list[maintenance.Problem]:
        """Missing, altered and orphaned files. `repair` first forgets damaged ones, so that they can be made again."""
        if repair:
            with write(self.path) as writer:
                for path in maintenance.repair(writer):
                    log.warning("Forgot %s; `isodb process` computes derived results again", path)
        return maintenance.verify(self.path)

    def compact(self) -> maintenance.Cleanup:
        """Merge small files. No query's result changes."""
        with self._write() as writer:
            return maintenance.compact(writer)

    def gc(self) -> maintenance.Cleanup:
        """Delete results and calibration versions that no set uses. Ingested data always stay."""
        with self._write() as writer:
            return maintenance.collect_garbage(writer)
