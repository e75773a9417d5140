"""What all exported FITS files share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from astropy import units
from astropy.io import fits

from isodb.output.cells import header_text
from isodb.schema.columns import BOOL, Column, Table
from isodb.schema.problems import MEANINGS, Problem, listed
from isodb.version import VERSION

_MASK = Column("mask", BOOL, "The point has a problem")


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
        else:
            array = np.array([header_text(text) for text in values.cast(pl.String).fill_null("")], "S")
            form = f"{max(array.itemsize, 1)}A"
        columns.append(fits.Column(column.name.upper(), form, fits_unit(column.unit) or None, array=array, **details))
    return fits.BinTableHDU.from_columns(columns, name=name)


def spectrum_hdu(points: pl.DataFrame, table: Table, value: str) -> fits.BinTableHDU:
    """Wavelength, `value` and its error come first, in strictly rising wavelength, as specutils reads a table."""
    wavelength = points["wavelength"].sort().to_numpy()
    # Detectors that share a grid repeat its wavelengths; those are moved by the last digits of a double.
    repeats = np.arange(len(wavelength)) - np.searchsorted(wavelength, wavelength)
    points = points.sort("wavelength", maintain_order=True).with_columns(wavelength=wavelength * (1 + 1e-14 * repeats))
    first = ["wavelength", value, f"{value}_err"]
    if "problems" in points.columns:
        points = points.with_columns(mask=pl.col("problems").is_not_null())
        table = replace(table, columns=(*table.columns, _MASK))
    return table_hdu(points.select(*first, pl.exclude(*first, "flux_jy", "flux_err_jy")), table, "SPECTRUM")


def jansky_spectrum_hdu(points: pl.DataFrame, table: Table) -> fits.BinTableHDU:
    """As `spectrum_hdu`, with the columns `flux_jy` and so on under the names that readers look for: FLUX, FLUX_ERR."""
    names = {name: name.removesuffix("_jy") for name in table.names}
    renamed = replace(table, columns=tuple(replace(column, name=names[column.name]) for column in table.columns))
    return spectrum_hdu(points.rename(names, strict=False), renamed, "flux")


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
