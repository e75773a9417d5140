"""The methods of `Archive` that bring data in."""

import tempfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from isodb.files.sources import FileFailure, PathLike, walk

if TYPE_CHECKING:
    from isodb.ingest.run import IngestReport
    from isodb.ingest.user_tables import UserFile

from isodb.archive.base import Base, Paths, Progress, check_workers, mark_outdated, padded_tdt


class Inputs(Base):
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

        check_workers(workers, scheduler)
        with self._write(create=True) as writer, executor(writer.staging, workers, scheduler) as runner:
            return ingest(writer, list(walk(paths)), replace, partial(mark_outdated, writer), runner, progress)

    def fetch(
        self,
        tdts: str | int | Iterable[str | int],
        *,
        level: str = "ALL",
        url: str | None = None,
        progress: Progress | None = None,
    ) -> "IngestReport":
        """Download observations from ESA, or from a mirror at `url`, and ingest each. Needs the extra `fetch`."""
        from isodb.ingest.fetch import Service
        from isodb.ingest.run import IngestReport, ingest
        from isodb.pipeline.executor import executor

        wanted = list(dict.fromkeys(map(padded_tdt, [tdts] if isinstance(tdts, str | int) else tdts)))
        service, report = Service(level, url), IngestReport()
        for done, tdt in enumerate(wanted, 1):
            with tempfile.TemporaryDirectory() as scratch:
                if isinstance(file := service.download(tdt, Path(scratch)), FileFailure):
                    own = IngestReport(failed=[file])
                else:
                    with self._write(create=True) as writer, executor(writer.staging, 1, None) as runner:
                        own = ingest(writer, [file], False, partial(mark_outdated, writer), runner, None)
                    if not (own.ingested or own.unchanged or own.failed):
                        own.failed.append(FileFailure(file.origin, "the delivery holds no ISO product"))
            report.extend(own)
            if progress:
                progress(done, len(wanted))
        return report

    def _ingest_own(
        self, path: PathLike, name: str, reader: Callable[..., "UserFile"], replace: bool
    ) -> "IngestReport":
        from isodb.ingest import run, user_tables

        file = user_tables.read(path, name, reader)
        if isinstance(file, FileFailure):
            return run.IngestReport(failed=[file])
        with self._write(create=True) as writer:
            return user_tables.store(writer, file, replace, lambda: mark_outdated(writer, []))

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
