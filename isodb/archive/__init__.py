"""The Python API. Every command is one call of it.

Methods import what they need when they are called, so that a query does not wait for astropy or numba.
"""

import logging

from isodb.archive.calibration import Calibration
from isodb.archive.defining import Defining
from isodb.archive.inputs import Inputs
from isodb.archive.masking import Masking
from isodb.archive.products import Products
from isodb.archive.release import mark_outdated
from isodb.store import maintenance
from isodb.store.writer import write

log = logging.getLogger(__name__)


class Archive(Inputs, Calibration, Defining, Masking, Products):
    """An archive folder. The object holds no file and no lock between calls, and each call sees the latest state.

    Methods that work through many files or observations report those that failed, and go on.
    Anything else that goes wrong raises an `IsodbError`.
    """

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
