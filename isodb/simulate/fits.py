"""Writing FITS files in the manner of the ISO archive, marked as simulated."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from isodb.schema.values import Header

_FORMS = {"int32": "J", "int16": "I", "uint8": "B", "float32": "E", "int64": "K", "float64": "D", "bool": "L"}


def write_product(folder: Path, name: str, header: Header, data: Any = None) -> Path:
    """`data` is an image, or a table as a dict of arrays of the file's own types. INSTRUME defaults to LWS."""
    primary = fits.PrimaryHDU(None if isinstance(data, dict) else data)
    primary.header.update({"ORIGIN": "SIMULATED", "TELESCOP": "ISO", "INSTRUME": "LWS", "FILENAME": name, **header})
    hdus = [primary]
    if isinstance(data, dict):
        columns = []
        for column, values in data.items():
            is_text = values.dtype.kind == "S"
            form = f"{values.itemsize}A" if is_text else f"{int(np.prod(values.shape[1:]))}{_FORMS[values.dtype.name]}"
            columns.append(fits.Column(column, form, array=values))
        hdus.append(fits.BinTableHDU.from_columns(columns))
    path = folder / f"{name.lower()}.fits"
    fits.HDUList(hdus).writeto(path)
    return path


def write_table(path: Path, columns: dict[str, Any], units: dict[str, str] | None = None) -> None:
    """A plain table, for what the archive has no file of a published layout."""
    Table(columns, units=units, meta={"ORIGIN": "SIMULATED"}).write(path)
