"""A user's FITS file as tables: its own tables, and images that hold columns or a spectrum."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from isodb.errors import InputError
from isodb.files import fits
from isodb.files.sources import Source
from isodb.files.tables import UserTable, assemble, from_arrow
from isodb.schema.values import Header

_MOST_PLANES = 8  # an image with more lines along its wavelengths is a long slit or a cube
_SPECTRAL = re.compile(r"|(A?WAV|FREQ|ENER|LAMBDA|LINEAR)[A-Z]*(-+(LOG|[FWVA]2[FWVA]))?")
_COMPANION = re.compile(r"(?i)err|unc|sig|std|noise|var|mask|flag|dq|qual|wave|lambda")


def _axis(header: Header, number: int, length: int) -> np.ndarray | None:
    """The values along an image's axis, in the unit of its CUNIT; None if it only counts pixels."""
    kind = str(header.get(f"CTYPE{number}", "")).strip().upper()
    steps = (f"CDELT{number}", f"CD{number}_{number}", f"CD00{number}00{number}")
    if f"CRVAL{number}" not in header or not header.keys() & steps or kind == "PIXEL":
        return None
    if not _SPECTRAL.fullmatch(kind):
        raise InputError(f"its axis {number} is of the type {kind}, which isodb cannot take for wavelengths")
    # Without the unit, astropy converts nothing, and so the user can still overrule it.
    values = fits.wcs_of({**header, f"CUNIT{number}": ""}, [number]).pixel_to_world_values(np.arange(length))
    if values[0] in (0, 1) and (np.diff(values) == 1).all() and not header.get(f"CUNIT{number}"):
        return None
    return np.asarray(10**values if header.get("DC-FLAG") == 1 else values)


def _from_image(hdu: Any) -> UserTable | None:
    """Its long axis runs along the rows. None if it has too many planes across that to be a table."""
    header = fits.keywords(hdu.header)
    along = int(np.argmax(hdu.data.shape))
    planes = np.moveaxis(hdu.data.astype(float), along, -1).reshape(-1, hdu.data.shape[along])
    number = hdu.data.ndim - along
    if len(planes) > _MOST_PLANES and (hdu.data.ndim > 2 or f"CRVAL{number}" in header):
        return None
    unit = str(header.get("BUNIT", "")).strip()
    if (axis := _axis(header, number, planes.shape[1])) is not None:
        names = ["wavelength", "flux", *(f"plane{plane}" for plane in range(2, len(planes) + 1))]
        units = [str(header.get(f"CUNIT{number}", "")).strip(), *[unit] * len(planes)]
        table = assemble(names, [axis, *planes], units)
        return replace(
            table, notes=[f"the wavelengths are those of its axis {number}, and the flux is its first plane"]
        )
    if len(planes) == 1:
        return assemble(["flux"], list(planes), [unit])
    comments = "\n".join(map(str, hdu.header.get("COMMENT", [])))
    named = dict(re.findall(r"(?im)^\s*column (\d+)\s*[=:]\s*(.+)$", comments))
    headings = [named.get(str(plane), "") for plane in range(1, len(planes) + 1)]
    return replace(assemble(headings, list(planes), [""] * len(planes)), has_names=bool(named))


def _from_table(hdu: Any) -> UserTable:
    """With all that the header says of each column as its description."""
    table = from_arrow(fits.table_of(hdu))
    header = hdu.header
    for number, name in enumerate(table.columns, 1):
        comment = header.comments[f"TTYPE{number}"] if f"TTYPE{number}" in header else ""
        frame = f"{header.get(f'RADE{number}', '')} equinox {header.get(f'EQUI{number}', '')}"
        table.descriptions[name] = f"{frame}; {header.get(f'TCOMM{number}', '')}; {comment}"
    return table


def tables_of(source: Source) -> list[UserTable]:
    """Each HDU's table, with the keywords of its own header and of the first.

    An image that is named as errors, flags or wavelengths becomes a column of the image before it.
    """
    tables: list[UserTable] = []
    with fits.open_fits(source) as hdus:
        simulated = any(fits.is_simulated(fits.keywords(hdu.header)) for hdu in hdus)
        image = None
        for hdu in (hdu for hdu in hdus if fits.is_table(hdu) or hdu.size):
            if image and not fits.is_table(hdu) and _COMPANION.search(hdu.name) and hdu.data.size == len(image):
                name = hdu.name.lower()
                name = {"VarianceUncertainty": "variance", "InverseVariance": "ivar"}.get(hdu.header.get("UTYPE"), name)
                image.columns[name] = pl.Series(hdu.data.astype(float).ravel(), nan_to_null=True)
                image.units[name] = str(hdu.header.get("BUNIT", "")).strip()
                continue
            table = _from_table(hdu) if fits.is_table(hdu) else _from_image(hdu)
            image = None if fits.is_table(hdu) else table
            if table is not None:
                table.name = hdu.name
                table.meta = fits.keywords(hdu.header, hdus[0].header)
                table.simulated |= simulated
                tables.append(table)
    if not tables:
        raise InputError("holds no table, and no image of a single spectrum")
    return tables
