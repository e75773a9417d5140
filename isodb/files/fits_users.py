"""A user's FITS file as tables: its own tables, and images that hold columns or a spectrum."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from isodb.errors import InputError
from isodb.files import fits
from isodb.files.sources import Source
from isodb.files.tables import UserTable, assemble, from_arrow
from isodb.schema.values import Header

_MOST_PLANES = 8  # an image with more lines along its wavelengths is a long slit or a cube
_SPECTRAL = re.compile(r"|(A?WAV|FREQ|ENER|LAMBDA|LINEAR)[A-Z]*(-+LOG)?")
_COMPANION = re.compile(r"(?i)err|unc|sig|std|noise|var|mask|flag|dq|qual|wave|lambda")


def _axis(header: Header, number: int, length: int) -> np.ndarray | None:
    """The values along an image's axis, by Greisen et al. (2006, eqs. 1 and 5); None if it only counts pixels."""
    kind = str(header.get(f"CTYPE{number}", "")).strip().upper()
    start = header.get(f"CRVAL{number}")
    step = header.get(f"CD{number}_{number}")
    if step is None and f"CDELT{number}" in header:
        step = header[f"CDELT{number}"] * header.get(f"PC{number}_{number}", 1)
    if start is None or step is None or kind == "PIXEL":
        return None
    if start in (0, 1) and step == 1 and not header.get(f"CUNIT{number}"):
        return None
    if not _SPECTRAL.fullmatch(kind):
        raise InputError(f"its axis {number} is of the type {kind}, which isodb cannot take for wavelengths")
    offsets = step * (np.arange(1, length + 1) - header.get(f"CRPIX{number}", 1))
    if kind.endswith("-LOG"):
        return np.asarray(start * np.exp(offsets / start))
    return np.asarray(10 ** (start + offsets) if header.get("DC-FLAG") == 1 else start + offsets)


def _from_image(hdu: Any) -> UserTable | None:
    """Its long axis runs along the rows. None if it has too many planes across that to be a table."""
    header = fits.keywords(hdu.header)
    along = int(np.argmax(hdu.data.shape))
    planes = np.moveaxis(hdu.data, along, -1).reshape(-1, hdu.data.shape[along])
    number = hdu.data.ndim - along
    if len(planes) > _MOST_PLANES and (hdu.data.ndim > 2 or f"CRVAL{number}" in header):
        return None
    unit = str(header.get("BUNIT", "")).strip()
    if (axis := _axis(header, number, planes.shape[1])) is not None:
        names = ["wavelength", "flux", *(f"plane{plane}" for plane in range(2, len(planes) + 1))]
        units = [str(header.get(f"CUNIT{number}", "")).strip(), *[unit] * len(planes)]
        table = assemble(names, [axis.tolist(), *planes.tolist()], units)
        return replace(
            table, notes=[f"the wavelengths are those of its axis {number}, and the flux is its first plane"]
        )
    if len(planes) == 1:
        return assemble(["flux"], planes.tolist(), [unit])
    comments = "\n".join(map(str, hdu.header.get("COMMENT", [])))
    named = dict(re.findall(r"(?im)^\s*column (\d+)\s*[=:]\s*(.+)$", comments))
    headings = [named.get(str(plane), "") for plane in range(1, len(planes) + 1)]
    return replace(assemble(headings, planes.tolist(), [""] * len(planes)), has_names=bool(named))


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
                image.columns[name] = hdu.data.ravel().tolist()
                image.units[name] = str(hdu.header.get("BUNIT", "")).strip()
                continue
            table = from_arrow(fits.table_of(hdu)) if fits.is_table(hdu) else _from_image(hdu)
            image = None if fits.is_table(hdu) else table
            if table is not None:
                table.name = hdu.name
                table.meta = fits.keywords(hdu.header, hdus[0].header)
                table.simulated |= simulated
                tables.append(table)
    if not tables:
        raise InputError("holds no table, and no image of a single spectrum")
    return tables
