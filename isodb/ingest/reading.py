"""Reads ISO products into tables, and in a worker into staged files. It never touches the catalogue."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from isodb.caldb.archive_files import recognise
from isodb.errors import InputError
from isodb.files import fits
from isodb.files.sources import OUT_OF_MEMORY, DiskFile, FileFailure, Skipped, Source, contents
from isodb.ingest import headers, stand_alone
from isodb.ingest.pht import plain as pht
from isodb.ingest.products import raw_tables
from isodb.schema.raw import HEADERS
from isodb.schema.spectra import SURVEYS
from isodb.schema.values import Header, Row
from isodb.store.ids import digest, now
from isodb.store.parquet import ResultWriter, Staged


@dataclass(frozen=True)
class Product:
    """One ISO file that has been read."""

    file: Row  # of the catalogue's `files`
    tables: dict[str, pa.Table]  # empty once they are staged
    size: int  # bytes

    def write(self, output: ResultWriter, stored: Container[str] = ()) -> None:
        """Stage its tables, but for those whose result ids are `stored`."""
        tags = {"tdt": self.file["tdt"], "simulated": self.file["simulated"]}
        for name, rows in self.tables.items():
            if (result := digest(self.file["sha256"], name)) not in stored:
                output.add({"result_id": result, "table_name": name, **tags}, rows)


class Unchanged(Skipped):
    """A file that the archive has."""


class Calibration(Skipped):
    """A file for `cal import`."""


@dataclass(frozen=True)
class Unnumbered(Skipped):
    """A finished spectrum that names no observation. It is stored as a user's own, under its header's target."""

    source: Source
    target: str


Outcome = Product | Skipped | FileFailure


def _unnumbered(given: Source, header: Header, is_spectrum: bool) -> Unnumbered:
    target = str(header.get("OBJECT", "")).strip()
    if not (is_spectrum and target):
        remedy = ", or give it as --spectrum FILE --target NAME" if is_spectrum else ""
        raise InputError(f"neither its name nor its FILENAME has a TDT; name the file after its observation{remedy}")
    return Unnumbered(given.name, given, target)


def _product(given: Source) -> Product | Skipped:
    source, plain = pht.from_parquet(given) if given.data.startswith(b"PAR1") else (given, None)
    with fits.open_fits(source) as hdus:
        header = fits.keywords(hdus[0].header)
        if recognise(header, source.base_name):
            return Calibration(given.name)
        survey = stand_alone.instrument_of(hdus, header)
        known = stand_alone.code_and_tdt(survey, header, source.base_name) if survey else None
        is_spectrum = header.get("INSTRUME") in SURVEYS and any(map(stand_alone.has_spectrum, hdus))
        has_name = not survey and headers.is_of_observation(headers.product_name(header, source.base_name))
        if (survey or is_spectrum) and not (known or has_name):
            return _unnumbered(given, header, is_spectrum)
        file = headers.identity(header, source.base_name, known)
        try:
            file |= headers.facts(header)
        except OverflowError as error:
            raise InputError("its time keywords are out of range") from error
        tables = raw_tables(hdus, file["code"]) if plain is None else {pht.TABLE: plain}
        tables |= stand_alone.spectrum_tables(hdus, survey) if survey else {}
        if file["code"] == pht.CODE:
            pht.check(tables.get(pht.TABLE))
        tables[HEADERS.name] = headers.cards(hdus, source.data, file["name"])
    file |= {"sha256": given.sha256, "source": given.name, "live": False, "created": now()}
    file |= {"table_names": list(tables), "result_ids": [digest(given.sha256, table) for table in tables]}
    return Product(file, tables, len(given.data))


def read(file: DiskFile | FileFailure, known: Container[str]) -> Iterator[Outcome]:
    """`known` holds the checksums of the files that need no reading."""
    for item in contents(file):
        if not isinstance(item, Source):
            yield item
        elif item.sha256 in known:
            yield Unchanged(item.name)
        else:
            try:
                yield _product(item)
            except InputError as error:
                yield FileFailure(item.name, str(error))
            except MemoryError:
                yield FileFailure(item.name, OUT_OF_MEMORY)


@dataclass(frozen=True)
class Batch:
    """The files that one worker reads, and where it writes."""

    files: list[DiskFile | FileFailure]
    staging: Path
    known: Path  # a checksum on each line


def stage(batch: Batch) -> tuple[Staged, list[Outcome]]:
    """Read a batch and stage its tables. Returns those, and what became of each file."""
    output = ResultWriter(batch.staging)
    known = set(batch.known.read_text(encoding="ascii").split())
    outcomes: list[Outcome] = []
    for item in (item for file in batch.files for item in read(file, known)):
        if isinstance(item, Product):
            item.write(output)
            item = replace(item, tables={})
        outcomes.append(item)
    return output.finish(), outcomes
