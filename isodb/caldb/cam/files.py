"""The ISOCAM calibration files of the ISO archive as tables. Only the darks' columns are published."""

import re

import numpy as np
from astropy.io.fits import HDUList

from isodb.caldb.entries import Reader
from isodb.caldb.validity import Validity
from isodb.errors import InputError
from isodb.files import fits
from isodb.files.tables import UserTable
from isodb.schema.cam.instrument import PIXELS, SIDE
from isodb.schema.values import Header

_TIME_UNIT = 0.14  # s


def _product_code(header: Header, base_name: str) -> str | None:
    match = re.match(r"CCG[LS]WDARK", str(header.get("FILENAME", base_name)).strip().upper())
    return match[0] if match else None


def _read(code: str, hdus: HDUList, name: str) -> list[tuple[str, UserTable, Validity]]:
    """A record has the dark and then its error, scaled by its own BSCALE and BZERO."""
    hdu = next(filter(fits.is_table, hdus), None)
    records = fits.table_of(hdu).to_pylist() if hdu else []
    if not records or not {"tint", "image", "bscale", "bzero"} <= records[0].keys():
        has = ", ".join(records[0]).upper() if records else "no records"
        raise InputError(f"needs the columns TINT, IMAGE, BSCALE and BZERO, and has {has}; import it as a plain table")
    for record in records:
        if np.size(record["image"]) != 2 * PIXELS:
            raise InputError(f"its column IMAGE has {np.size(record['image'])} values per record, not 32 x 32 x 2")
        if str(record.get("bunit") or "ADU/G/s").strip().upper() != "ADU/G/S":
            raise InputError(f"its darks are in {record['bunit']}, not in ADU/G/s")
    dark = np.array([fits.scaled(record["image"], record)[:PIXELS] for record in records])
    error = np.array([fits.scaled(record["image"], record)[PIXELS:] for record in records])
    y, x = np.divmod(np.arange(dark.size) % PIXELS, SIDE)
    columns = {
        "detector": np.full(dark.size, code[3:5]),
        "integration_time": np.repeat([round(record["tint"] * _TIME_UNIT, 2) for record in records], PIXELS),
        "x": x,
        "y": y,
        "dark": dark,
        "dark_err": error,
    }
    table = UserTable({column: values.ravel().tolist() for column, values in columns.items()})
    table.simulated = fits.is_simulated(fits.keywords(*(hdu.header for hdu in hdus)))
    return [("cam_dark", table, Validity())]


READERS = (Reader(_product_code, _read),)
