"""The Python API. Every command is one call of it.

Methods import what they need when they are called, so that a query does not wait for astropy or numba.
"""

import logging
from typing import TYPE_CHECKING

from isodb.archive.base import Progress, check_workers
from isodb.archive.calibration import Calibration
from isodb.archive.inputs import Inputs
from isodb.archive.masking import Masking
from isodb.archive.products import Products
from isodb.archive.release import mark_outdated
from isodb.caldb.library import Library
from isodb.errors import DamageError
from isodb.pipeline import STEPS
from isodb.queries import problems
from isodb.store import catalogue, maintenance
from isodb.store.writer import write

if TYPE_CHECKING:
    from isodb.engine.run import ProcessReport

log = logging.getLogger(__name__)


class Archive(Inputs, Calibration, Masking, Products):
    """An archive folder. The object holds no file and no lock between calls, and each call sees the latest state.

    Methods that work through many files or observations report those that failed, and go on.
    Anything else that goes wrong raises an `IsodbError`.
    """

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
        from isodb.caldb.sets import store_if_built_in
        from isodb.engine import executor, run

        check_workers(workers, scheduler)
        if dry_run:
            with catalogue.snapshot(self.path) as state:
                return run.dry_run(state, where, Library(state)[cal])
        with self._write() as writer, executor.executor(STEPS, writer.staging, workers, scheduler) as runner:
            store_if_built_in(writer, cal)
            report = run.process(writer, where, Library(writer)[cal], runner, progress)
        if log.isEnabledFor(logging.INFO):
            self._say_problems(report.cal_set, where)
        return report

    def _say_problems(self, cal_set: str, where: str | None) -> None:
        try:
            with self._read() as views:
                for line in problems.in_words(views, cal_set, where):
                    log.info("%s", line)
        except DamageError as error:  # the report of what was done must still come back
            log.warning("The results' problems cannot be listed: %s", error)

    def verify(self, *, repair: bool = False) -> list[maintenance.Problem]:
        """Missing, altered and orphaned files. `repair` first forgets damaged ones, and takes back returned ones."""
        if repair:
            from isodb.caldb.sets import install_published

            with write(self.path) as writer:
                forgotten = maintenance.repair(writer)
                install_published(writer)
                mark_outdated(writer)
                writer.commit()
                for path in forgotten:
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
