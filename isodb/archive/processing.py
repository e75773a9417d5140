"""The method of `Archive` that computes."""

import logging
from typing import TYPE_CHECKING

from isodb.archive.base import Base, Progress, check_workers
from isodb.caldb.library import Library
from isodb.errors import DamageError
from isodb.pipeline import STEPS
from isodb.queries import problems
from isodb.store import catalogue

if TYPE_CHECKING:
    from isodb.engine.run import ProcessReport

log = logging.getLogger(__name__)


class Processing(Base):
    """The method that brings a set's results up to date."""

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
