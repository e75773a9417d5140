"""The methods of `Archive` that bring data in."""

import logging
import shlex
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from isodb.errors import InputError
from isodb.files.sources import DiskFile, FileFailure, PathLike, Paths, walk
from isodb.output.result import Result
from isodb.pipeline import STEPS

if TYPE_CHECKING:
    from isodb.ingest.report import IngestReport
    from isodb.ingest.user_tables import UserFile

from isodb.archive.base import Base, Progress, check_workers, padded_tdt
from isodb.archive.release import mark_outdated

log = logging.getLogger(__name__)


class Inputs(Base):
    """The methods that find data and bring them into the archive."""

    def ingest(
        self,
        paths: Paths,
        *,
        replace: bool = False,
        progress: Progress | None = None,
        workers: int | None = 1,
        scheduler: str | None = None,
        accept_bad_checksum: bool = False,
    ) -> "IngestReport":
        """Store ISO products from files, folders and tars, creating the archive if need be.

        Of two versions of a file, the newer is used. With `replace`, the one given now is.
        `workers` and `scheduler` are as for `process`. A FITS file whose data fail its checksums is refused,
        here and by the other methods that read files, unless `accept_bad_checksum` is true.
        """
        from isodb.engine.executor import executor
        from isodb.ingest.run import ingest

        check_workers(workers, scheduler)
        with self._write(create=True) as writer, executor(STEPS, writer.staging, workers, scheduler) as runner:
            files = list(walk(paths, accept_bad_checksum=accept_bad_checksum))
            return ingest(writer, files, replace, partial(mark_outdated, writer), runner, progress)

    def search(
        self,
        target: str | None = None,
        *,
        position: tuple[float, float] | None = None,
        radius: float = 60.0,
        instrument: str | None = None,
        aot: str | None = None,
        limit: int | None = None,
        url: str | None = None,
    ) -> Result:
        """The observations in ESA's log that meet all the criteria given. Needs the extra `fetch`.

        `target` is the proposer's name for it. `position` is J2000 in degrees, and `radius` in arcsec around that.
        `limit` takes only the first so many. `url` is the TAP address of a mirror.
        """
        from isodb.ingest.search import Criteria, search

        return Result(search(Criteria(target, position, radius, instrument, aot, limit), url))

    def fetch(
        self,
        tdts: str | int | Iterable[str | int] | Result,
        *,
        level: str = "ALL",
        url: str | None = None,
        progress: Progress | None = None,
        keep: PathLike | None = None,
        accept_bad_checksum: bool = False,
    ) -> "IngestReport":
        """Download observations from ESA, or from a mirror at `url`, and ingest each. Needs the extra `fetch`.

        `tdts` may be the result of `search`. Calibration files that come along are saved in the folder `keep`, by
        default beside the archive under its name with '-calibration'.
        """
        from isodb.ingest import fetch
        from isodb.ingest.report import IngestReport

        named = tdts.arrow()["tdt"].to_pylist() if isinstance(tdts, Result) else tdts
        wanted = list(dict.fromkeys(map(padded_tdt, [named] if isinstance(named, str | int) else named)))
        folder = Path(keep) if keep is not None else self.path.with_name(f"{self.path.name}-calibration")
        service = fetch.Service(level, url)
        report = IngestReport()
        has_kept = False
        for done, tdt in enumerate(wanted, 1):
            with tempfile.TemporaryDirectory() as scratch:
                if isinstance(file := service.download(tdt, Path(scratch)), FileFailure):
                    report.failed.append(file)
                else:
                    has_kept |= self._take_delivery(
                        file._replace(accept_bad_checksum=accept_bad_checksum), tdt, folder, report
                    )
            if progress:
                progress(done, len(wanted))
        if has_kept:
            command = shlex.join(["isodb", "cal", "import", "-a", str(self.path), "esa", str(folder)])
            log.info("Kept the calibration files in %s; to use them, run: %s", folder, command)
        return report

    def _take_delivery(self, file: DiskFile, tdt: str, folder: Path, report: "IngestReport") -> bool:
        """Ingest a download if it is whole, and add to the report. Returns whether it had calibration files."""
        from isodb.engine.executor import executor
        from isodb.ingest import fetch
        from isodb.ingest.run import ingest

        try:
            calibration = fetch.inspect(file, tdt).calibration
        except InputError as error:
            report.failed.append(FileFailure(file.origin, f"the delivery is refused: {error}"))
            return False
        fetch.keep(calibration, folder, tdt)
        with self._write(create=True) as writer, executor(STEPS, writer.staging, 1, None) as runner:
            own = ingest(writer, [file], False, partial(mark_outdated, writer), runner, None)
        if not (own.ingested or own.unchanged or own.failed):
            own.failed.append(FileFailure(file.origin, "the delivery holds no ISO product"))
        report.extend(own)
        return bool(calibration)

    def _ingest_file(
        self,
        path: PathLike,
        name: str,
        reader: Callable[..., "UserFile"],
        replace: bool,
        accept_bad_checksum: bool,
        dry_run: bool,
        encoding: str | None,
    ) -> "IngestReport":
        from isodb.ingest import report, user_tables

        file = user_tables.read(path, name, reader, accept_bad_checksum, encoding)
        if isinstance(file, FileFailure):
            return report.IngestReport(failed=[file])
        if dry_run:
            return file.preview()
        with self._write(create=True) as writer:
            return user_tables.store(writer, file, replace, lambda: mark_outdated(writer, []))

    def ingest_spectrum(
        self,
        path: PathLike,
        target: str,
        *,
        flux_unit: str | None = None,
        wavelength_unit: str | None = None,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        instrument: str | None = None,
        position: tuple[float, float] | None = None,
        replace: bool = False,
        accept_bad_checksum: bool = False,
        solid_angle: str | float | None = None,
        table: str | int | None = None,
        dry_run: bool = False,
        encoding: str | None = None,
    ) -> "IngestReport":
        """Store a spectrum from a table or a FITS image. A unit that is given overrules the file's.

        `columns` names or numbers those of wavelength, flux and error, or gives them by role. `position` is J2000, in
        degrees. A surface brightness needs a `solid_angle`, in sr or with a unit. `table` chooses one of a file's
        tables, by name or number. A `dry_run` stores nothing; its report's `understood` ends with the first rows.
        Text that is not Unicode needs its `encoding`.
        """
        from isodb.ingest.spectra import SpectrumOptions, read_spectrum

        options = SpectrumOptions(flux_unit, wavelength_unit, columns, instrument, position, solid_angle, table)
        reader = partial(read_spectrum, target=target, options=options)
        return self._ingest_file(path, target, reader, replace, accept_bad_checksum, dry_run, encoding)

    def ingest_band(
        self,
        name: str,
        path: PathLike,
        *,
        reference_wavelength: float | None = None,
        response: str | None = None,
        wavelength_unit: str | None = None,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        replace: bool = False,
        accept_bad_checksum: bool = False,
        table: str | int | None = None,
        dry_run: bool = False,
        encoding: str | None = None,
    ) -> "IngestReport":
        """Store a band's response curve, per 'photon' or per unit 'energy'. See `ingest_spectrum` for the rest."""
        from isodb.ingest.bands import BandOptions, read_band

        options = BandOptions(response, reference_wavelength, wavelength_unit, columns, table)
        reader = partial(read_band, name=name, options=options)
        return self._ingest_file(path, name, reader, replace, accept_bad_checksum, dry_run, encoding)

    def ingest_catalog(
        self,
        name: str,
        path: PathLike,
        *,
        replace: bool = False,
        accept_bad_checksum: bool = False,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        equinox: str | None = None,
        flux_unit: str | None = None,
        table: str | int | None = None,
        dry_run: bool = False,
        encoding: str | None = None,
    ) -> "IngestReport":
        """Add a file to the source list `name`, or with `replace` make it the whole list.

        `columns` gives the column of a role, as in `{"name": "galaxy"}`, and `equinox` that of the positions, as in
        'B1950'. `flux_unit` is that of the fluxes. See `ingest_spectrum` for the rest.
        """
        from isodb.ingest.catalogs import ListOptions, read_catalog

        reader = partial(read_catalog, name=name, options=ListOptions(columns, equinox, table, flux_unit))
        return self._ingest_file(path, name, reader, replace, accept_bad_checksum, dry_run, encoding)

    def ingest_own(
        self,
        name: str,
        path: PathLike,
        *,
        replace: bool = False,
        accept_bad_checksum: bool = False,
        table: str | int | None = None,
        dry_run: bool = False,
        encoding: str | None = None,
    ) -> "IngestReport":
        """Store any table as the view `own_<name>`. A column `tdt` becomes text of eight digits.

        Another file takes its place only with `replace`. See `ingest_spectrum` for the rest.
        """
        from isodb.ingest.own import checked_name, read_own

        reader = partial(read_own, name=checked_name(name), wanted=table)
        return self._ingest_file(path, checked_name(name), reader, replace, accept_bad_checksum, dry_run, encoding)
