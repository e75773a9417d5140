"""The methods of `Archive` that query it."""

import logging
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from isodb.archive import release
from isodb.archive.base import Base, padded_tdt
from isodb.caldb.library import Library
from isodb.errors import UsageError
from isodb.files.sources import PathLike
from isodb.output.result import Result
from isodb.output.saving import draft_of
from isodb.pipeline import STEPS
from isodb.queries import confined, explain, running, sets, study
from isodb.queries.running import SqlParameters
from isodb.queries.scripts import Script
from isodb.queries.views import Views
from isodb.store.ids import digest
from isodb.store.sql import Connection

log = logging.getLogger(__name__)


def _limit(views: Views, cal: str | None) -> None:
    if cal is not None:
        views.limit(Library(views.catalogue)[cal].name)


def _set_of_studies(views: Views, cal: str | None) -> str:
    """The set that is named, or else the usual one, which the user is then told."""
    _limit(views, cal)
    if cal is None:
        cal = sets.usual(views.catalogue)
        is_default = cal == views.catalogue.default_set
        log.info("Using the default calibration set %r" if is_default else "Using %r, the one set with results", cal)
    return cal


class Reading(Base):
    """The methods that query the archive, and change nothing."""

    def sql(self, query: str, parameters: SqlParameters = None, *, cal: str | None = None) -> Result:
        """Run DuckDB SQL on the archive's views. `parameters` fill `?` or `$name`.

        It reads the default calibration set, unless it asks for others by `cal_set` or as schemas. `cal` limits
        the views to one set.
        """
        with self.stream(query, parameters, cal=cal) as rows:
            return Result(rows.read_all())

    @contextmanager
    def stream(
        self, query: str, parameters: SqlParameters = None, *, cal: str | None = None
    ) -> Iterator[pa.RecordBatchReader]:
        """As `sql`, batch by batch, for results larger than memory."""
        with self._stream(query, parameters, cal, None) as rows:
            yield rows

    @contextmanager
    def _stream(
        self, query: str, parameters: SqlParameters, cal: str | None, kept: Connection | None
    ) -> Iterator[pa.RecordBatchReader]:
        with self._read(kept) as views:
            _limit(views, cal)
            # The user's own views and macros may stand on any of ours, so a new state renews them all.
            state = digest(views.catalogue.manifest)
            if kept and views.catalogue.values("SELECT getvariable('isodb_state')") != [state]:
                views.define_all()
                views.define_schemas()
                kept.execute("SET VARIABLE isodb_state = ?", [state])
            yield running.run(views, query, parameters, is_users=True, is_kept=kept is not None)

    def confined_sql(
        self, query: str, *, cal: str | None = None, limit: int | None = None, stop: threading.Event | None = None
    ) -> Result:
        """As `sql`, for one query that may only read, and no file outside the archive.

        At most `limit` rows come back. Another thread can end the query by setting `stop`.
        """
        with self._read() as views:
            _limit(views, cal)
            return Result(confined.run(views, query, limit, stop or threading.Event()))

    def export_duckdb(self, output: PathLike, *, overwrite: bool = False) -> None:
        """Write the views, as they are now, to a DuckDB file that reads this archive's tables where they lie."""
        from isodb.queries.database import export

        export(self.path, Path(output), overwrite, release.show_outdated)

    def studies(self) -> Result:
        """The built-in studies and their parameters."""
        return Result(study.listing())

    def describe_study(self, name: PathLike) -> Script:
        """A study's title and description, its parameters with their defaults and meanings, and its plot line."""
        script = study.find(str(name))
        return replace(script, parameters=study.parameters_of(script))

    def study_sql(self, name: PathLike) -> str:
        """The SQL of a built-in study, or of a file of your own."""
        return study.find(str(name)).sql

    def study(
        self,
        name: PathLike,
        *,
        cal: str | None = None,
        all_sets: bool = False,
        parameters: Mapping[str, object] | None = None,
        plot: PathLike | None = None,
        overwrite: bool = False,
    ) -> Result:
        """Run a built-in study or a .sql file, for one set or for all, and save its plot if `plot` names a file."""
        script = study.find(str(name))
        if all_sets and cal is not None:
            raise UsageError("choose one set or all sets, not both")
        with self._read() as views:
            cal_set = None if all_sets else _set_of_studies(views, cal)
            study.prepare(views, script, parameters or {})
            table = study.fetch(views, script, cal_set)
            if not len(table) and (reason := study.why_empty(views, script, cal_set)):
                log.warning("%s has no rows: %s", script.name, reason)
            if plot is not None:
                from isodb.output.figures import save
                from isodb.products.studies import of_study

                save(of_study(views, script, table, cal_set), Path(plot), overwrite)
        return Result(table)

    def report(
        self, output: PathLike, *, cal: str | None = None, studies: Iterable[PathLike] = (), overwrite: bool = False
    ) -> None:
        """Write one self-contained HTML page of the archive and its studies. `studies` adds .sql files."""
        from isodb.products.report import build

        own = [study.find(str(name)) for name in studies]
        with draft_of(Path(output), overwrite) as draft, self._read() as views:
            draft.write_text(build(views, _set_of_studies(views, cal), own), encoding="utf-8")

    def status(self) -> explain.Status:
        """What the archive holds, and how far each calibration set has been processed."""
        with self._read() as views:
            return explain.status(views, Library(views.catalogue).default, STEPS.read_tables())

    def why(self, tdt: str, table: str | None = None, *, cal: str | None = None) -> explain.Provenance:
        """The inputs, checksums, calibration versions, parameters and software behind a table, by default the last.

        In place of a TDT, the name of a defined table explains that as a whole.
        """
        with self._read() as views:
            if table is None and (own := views.definitions.get(str(tdt).lower())) and own.query:
                return explain.of_defined(views, own.table.name, Library(views.catalogue)[cal].name)
            return explain.why(views, padded_tdt(tdt), table, Library(views.catalogue)[cal].name)

    def diff(self, a: str, b: str | None = None, *, archive_products: bool = False, where: str | None = None) -> Result:
        """Flux changes from set `a` to set `b`, or against ESA's LSPD and LSAN, by observation and detector."""
        from isodb.queries.compare import diff

        if archive_products == (b is not None):
            raise UsageError("compare with either a second set or the archive's products")
        with self._read() as views:
            library = Library(views.catalogue)
            return Result(diff(views, library[a].name, None if b is None else library[b].name, where))
