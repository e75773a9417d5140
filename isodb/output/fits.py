"""What all exported FITS files share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import polars as pl
from astropy import units
from astropy.io import fits

from isodb.output.cells import header_text, strictly_rising
from isodb.schema.columns import BOOL, Column, Table
from isodb.schema.problems import MEANINGS, Problem, listed
from isodb.version import VERSION

_MASK = Column("mask", BOOL, "The point has no value, is not valid or has a problem")
_MJD_ZERO = datetime(1858, 11, 17)
_OF_SPECTRUM = ("SPECSYS", "RA", "DEC", "RADESYS", "EQUINOX", "DATE-OBS", "DATE-END", "MJD-OBS", "MJD-END")
# The frame of each instrument's wavelengths. The pipelines of the two spectrometers correct for ISO's motion.
FRAMES = {"LWS": "HELIOCEN", "SWS": "HELIOCEN", "PHT": "TOPOCENT", "CAM": "TOPOCENT"}


def fits_unit(unit: str) -> str:
    """A unit as the FITS standard spells it; empty for none."""
    return units.Unit(unit).to_string("fits") if unit else ""


def table_hdu(rows: pl.DataFrame, table: Table, name: str) -> fits.BinTableHDU:
    """Those of the rows' columns that the table declares, with their units. NULL becomes NaN, TNULL, F or blank."""
    columns = []
    for column in (table[name] for name in rows.columns if name in table.names):
        values, details = rows[column.name], {}
        if values.dtype == pl.Boolean:
            form = "L"
            array = values.fill_null(False).to_numpy()
        elif values.dtype.is_integer():
            form = "K"
            details = {"null": np.iinfo(np.int64).min}
            array = values.cast(pl.Int64).fill_null(details["null"]).to_numpy()
        elif values.dtype.is_float():
            form, array = "D", values.to_numpy()
        elif values.dtype == pl.List:  # of numbers; the shorter ones are filled up
            cells = [cell or [] for cell in values.to_list()]
            width = max(map(len, cells), default=0) or 1
            form = f"{width}D"
            array = np.array([cell + [None] * (width - len(cell)) for cell in cells], float)
        else:
            array = np.array([header_text(text) for text in values.cast(pl.String).fill_null("")], "S")
            form = f"{max(array.itemsize, 1)}A"
        heading = column.name if column is _MASK else column.name.upper()  # as specutils wants it
        columns.append(fits.Column(heading, form, fits_unit(column.unit) or None, array=array, **details))
    return fits.BinTableHDU.from_columns(columns, name=name)


def spectrum_hdu(points: pl.DataFrame, table: Table, value: str) -> fits.BinTableHDU:
    """Wavelength, `value` and its error come first, in strictly rising wavelength, as specutils reads a table."""
    points = points.drop_nulls("wavelength").sort("wavelength", maintain_order=True)
    is_masked = pl.col(value).fill_nan(None).is_null()
    is_masked |= pl.col("problems").is_not_null() if "problems" in points.columns else False
    is_masked |= ~pl.col("valid") if "valid" in points.columns else False
    # Detectors that share a grid repeat its wavelengths.
    points = points.with_columns(
        wavelength=strictly_rising(points["wavelength"].to_numpy().astype(float)), mask=is_masked
    )
    first = ["wavelength", value, f"{value}_err"]
    rows = points.select(*first, pl.exclude(*first, "flux_jy", "flux_err_jy"))
    return table_hdu(rows, replace(table, columns=(*table.columns, _MASK)), "SPECTRUM")


def jansky_spectrum_hdu(points: pl.DataFrame, table: Table) -> fits.BinTableHDU:
    """As `spectrum_hdu`, with the columns `flux_jy` and so on under the names that readers look for: FLUX, FLUX_ERR."""
    names = {name: name.removesuffix("_jy") for name in table.names}
    renamed = replace(table, columns=tuple(replace(column, name=names[column.name]) for column in table.columns))
    return spectrum_hdu(points.rename(names, strict=False), renamed, "flux")


def add_position(header: fits.Header, ra: float | None, dec: float | None, what: str) -> None:
    """The keywords RA and DEC, if the position is known and the header has none yet. `what` says whose it is."""
    if ra is not None and dec is not None and "RA" not in header:
        header["RA"] = (ra, f"[deg] J2000, of {what}")
        header["DEC"] = (dec, f"[deg] J2000, of {what}")
        if not header.get("NAXIS") or "TFIELDS" in header:  # an image has a frame of its own
            header.update(RADESYS="FK5", EQUINOX=2000.0)


def add_circumstances(header: fits.Header, observation: Mapping[str, Any]) -> None:
    """When an observation was made and where it pointed, as far as that is known."""
    for keyword, column in (("DATE-OBS", "start_utc"), ("DATE-END", "end_utc")):
        if time := observation.get(column):
            header[keyword] = (time.isoformat(), "UTC")
            header[keyword.replace("DATE", "MJD")] = (time - _MJD_ZERO) / timedelta(days=1)
    add_position(header, observation.get("ra"), observation.get("dec"), "the pointing or raster centre")


def describe(hdus: fits.HDUList, observation: Mapping[str, Any], cal_set: str | None, history: Sequence[str]) -> None:
    """Add the observation and the provenance to the first header. Simulated data are marked in every header."""
    header = hdus[0].header
    known = {
        "TELESCOP": "ISO",
        "INSTRUME": observation["instrument"],
        "OBJECT": observation["target"],
        "EOHAAOTN": observation["aot"],
        "TDT": observation["tdt"],
        "CREATOR": f"isodb {VERSION}",
        "CAL_SET": cal_set,
        "LEVEL": observation.get("origin"),
    }
    header.update({keyword: header_text(value) for keyword, value in known.items() if value is not None})
    add_circumstances(header, observation)
    spectra = [hdu.header for hdu in hdus if hdu.name == "SPECTRUM"]
    for own in spectra if observation["instrument"] in FRAMES else ():
        own.setdefault("SPECSYS", FRAMES[observation["instrument"]])
        add_circumstances(own, observation)
    for own in spectra[:1]:  # specutils reads the first spectrum, with the first header
        header.extend([card for card in own.cards if card.keyword in _OF_SPECTRUM], update=True)
    for line in history:
        header.add_history(header_text(line))
    for hdu in hdus:
        hdu.header["ORIGIN"] = "SIMULATED" if observation["simulated"] else "isodb"


def add_problems(header: fits.Header, problems: set[Problem]) -> None:
    """The keyword PROBLEMS, and a comment on each. A sound result gets neither."""
    if problems:
        header["PROBLEMS"] = listed(problems)
    for problem in sorted(problems):
        header.add_comment(f"{problem}: {'. '.join(MEANINGS[problem])}.")
