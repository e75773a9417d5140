"""What all exported FITS files share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from astropy import units
from astropy.io import fits

from isodb.output.tables import header_text
from isodb.schema.columns import Table
from isodb.version import VERSION


def fits_unit(unit: str) -> str:
    return units.Unit(unit).to_string("fits") if unit else ""


def table_hdu(rows: pl.DataFrame, table: Table, name: str) -> fits.BinTableHDU:
    """Those of the rows' columns that the table declares, with their units. NULL becomes NaN, TNULL, F or blank."""
    columns = []
    for column in (table[name] for name in rows.columns if name in table.names):
        values, details = rows[column.name], {}
        if values.dtype == pl.Boolean:
            form, array = "L", values.fill_null(False).to_numpy()
        elif values.dtype.is_integer():
            form, details = "K", {"null": np.iinfo(np.int64).min}
            array = values.cast(pl.Int64).fill_null(details["null"]).to_numpy()
        elif values.dtype.is_float():
            form, array = "D", values.to_numpy()
        else:
            array = np.array([header_text(text) for text in values.cast(pl.String).fill_null("")], "S")
            form = f"{max(array.itemsize, 1)}A"
        columns.append(fits.Column(column.name.upper(), form, fits_unit(column.unit) or None, array=array, **details))
    return fits.BinTableHDU.from_columns(columns, name=name)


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
    }
    header.update({keyword: header_text(value) for keyword, value in known.items() if value is not None})
    for line in history:
        header.add_history(header_text(line))
    for hdu in hdus:
        hdu.header["ORIGIN"] = "SIMULATED" if observation["simulated"] else "isodb"
