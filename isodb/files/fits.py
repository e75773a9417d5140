"""FITS files, checked to be whole, with their tables as Arrow."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from astropy.io import fits

from isodb.errors import InputError
from isodb.files.sources import Source

_BLOCK = 2880
_SKY_KEYWORD = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT)[12]|CROTA2|(CD|PC)[12]_[12]|EQUINOX|RADESYS")
# What astropy raises on cards of the wrong type or size.
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, IndexError, AssertionError, OverflowError, fits.VerifyError)


@contextmanager
def open_fits(source: Source) -> Iterator[fits.HDUList]:
    """astropy reads lazily and only warns of truncation; here whatever is wrong in the block is an InputError."""
    if not source.is_fits:
        raise InputError("not a FITS file")
    for keyword in (b"NAXIS   =", b"TFIELDS ="):  # astropy would count up to any value
        # Cards start at multiples of 80 bytes, and so the data need not be searched byte by byte.
        heads = np.frombuffer(source.data, "<u8", len(source.data) // 8)[::10]
        for card in np.flatnonzero(heads == int.from_bytes(keyword[:8], "little")) * 80:
            if re.match(keyword + rb" *\+?0*[1-9]\d{3}", source.data[card : card + 80]):
                raise InputError(f"damaged FITS header ({keyword[:-1].decode().strip()} exceeds 999)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            padded = source.data + bytes(-len(source.data) % _BLOCK)  # old files end without padding
            hdus = fits.open(io.BytesIO(padded), lazy_load_hdus=True)
            _check_whole(hdus, source.data)
        except (OSError, *_DAMAGE) as error:
            raise InputError(f"truncated or damaged FITS header ({_first_line(error)})") from error
        try:
            yield hdus
        except _DAMAGE as error:
            raise InputError(f"damaged FITS file ({_first_line(error)})") from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _check_whole(hdus: fits.HDUList, data: bytes) -> None:
    end = 0
    for hdu in hdus:
        if hdu.size < 0:  # astropy would seek back and read the same header for ever
            raise InputError("damaged FITS header (its data have a negative size)")
        end = hdu.fileinfo()["datLoc"] + hdu.size
        if hdu.size and end > len(data):
            raise InputError(f"truncated: its header promises {end} bytes, and it has {len(data)}")
    if data[end + -end % _BLOCK :].strip(b"\0 \n"):
        raise InputError(f"truncated or damaged: what follows HDU {len(hdus) - 1} is not a whole header")


def card_value(card: fits.Card) -> Any:
    """None for a blank value, or for one that breaks the standard."""
    try:
        value = card.value
    except fits.VerifyError:
        return None
    return None if isinstance(value, fits.Undefined) else value


def keywords(*headers: fits.Header) -> dict[str, Any]:
    """Values by keyword. Of repeated ones, the first counts."""
    found: dict[str, Any] = {}
    for card in (card for header in headers for card in header.cards):
        if (value := card_value(card)) is not None:
            found.setdefault(card.keyword, value)
    return found


def is_simulated(header: dict[str, Any]) -> bool:
    return str(header.get("ORIGIN", "")).strip().upper() == "SIMULATED"


def to_arrow(values: np.ndarray, null: int | None = None) -> pa.Array:
    """A column in native byte order. Arrays within a record are flattened, and complex values become pairs."""
    if values.dtype.kind == "O":  # variable length
        cells = [to_arrow(np.atleast_1d(cell)) for cell in values]
        return pa.array(cells, pa.list_(cells[0].type if cells else pa.float64()))
    if values.dtype.kind == "c":
        values = np.stack([values.real, values.imag], axis=-1)
    if values.dtype.kind == "S":
        values = np.strings.decode(np.asarray(values), "latin-1")
    if values.dtype.kind == "U":
        values = np.strings.rstrip(np.asarray(values), " ")
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("=")).reshape(-1)
    array = pa.array(flat, mask=None if null is None else flat == null)
    width = int(np.prod(values.shape[1:]))
    if width == 1:
        return array
    return pa.FixedSizeListArray.from_arrays(array, width) if width else pa.nulls(len(values), pa.int32())


class _Layout(NamedTuple):
    columns: list[tuple[str, str, int | None]]  # name, unit, and the value that stands for none
    record: np.dtype[Any] | None  # if the file's bytes are the values, with no conversion


_LAYOUTS: dict[tuple[str, ...], _Layout] = {}


def _layout(hdu: fits.BinTableHDU | fits.TableHDU, key: tuple[str, ...]) -> _Layout:
    """Remembered: astropy takes longer over a table's columns than over its data, and a mission's files share them."""
    if key in _LAYOUTS:
        return _LAYOUTS[key]
    columns, is_plain = [], isinstance(hdu, fits.BinTableHDU)
    for number, column in enumerate(hdu.columns, 1):
        null = column.null * (column.bscale or 1) + (column.bzero or 0) if isinstance(column.null, int) else None
        columns.append(((column.name or f"column{number}").strip().lower(), (column.unit or "").strip(), null))
        is_plain &= bool(re.fullmatch(r"([1-9]\d*)?[BIJKED]", column.format) and column.name and not column.dim)
        is_plain &= column.bscale in (None, 1) and not column.bzero
    record = hdu.columns.dtype.newbyteorder(">") if is_plain else None
    layout = _Layout(columns, record if record is not None and record.itemsize == hdu.header["NAXIS1"] else None)
    if key and len(_LAYOUTS) < 1000:
        _LAYOUTS[key] = layout
    return layout


def table_of(hdu: fits.BinTableHDU | fits.TableHDU, reserved: tuple[str, ...] = (), data: bytes = b"") -> pa.Table:
    """The file's own columns, in lower case, with their units. A name that is taken gets an underscore.

    Given the file's `data`, plain numbers are read straight from it.
    """
    place = hdu.fileinfo() if data else {"hdrLoc": 0, "datLoc": 0}
    cards = re.findall("(?s).{80}", data[place["hdrLoc"] : place["datLoc"]].decode("latin-1"))
    layout = _layout(hdu, tuple(card for card in cards if not card.startswith("NAXIS2 ")))
    if data and layout.record is not None:
        records = np.frombuffer(data, layout.record, hdu.header["NAXIS2"], place["datLoc"])
        values = [records[name] for name in layout.record.names or ()]
    else:
        values = [hdu.data.field(index) for index in range(len(layout.columns))]
    fields, arrays, taken = [], [], set(reserved)
    for (name, unit, null), own in zip(layout.columns, values, strict=True):
        while name in taken:
            name += "_"
        taken.add(name)
        arrays.append(to_arrow(own, null))
        fields.append(pa.field(name, arrays[-1].type, metadata={"unit": unit}))
    return pa.table(arrays, schema=pa.schema(fields))


def is_table(hdu: Any) -> bool:
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU)


def sky_axes(header: dict[str, Any]) -> Any:
    """The astropy WCS of an image's first two axes, or None unless they are right ascension and declination."""
    from astropy.wcs import WCS

    cards = {key: value for key, value in header.items() if _SKY_KEYWORD.fullmatch(key) and value not in (None, "")}
    if not (str(cards.get("CTYPE1")).startswith("RA--") and str(cards.get("CTYPE2")).startswith("DEC-")):
        return None
    if not {"CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"} <= cards.keys():
        return None
    if not ({"CDELT1", "CDELT2"} <= cards.keys() or "CD1_1" in cards or "CD1_2" in cards):  # else 1 degree is assumed
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            wcs = WCS(fits.Header(cards))
            wcs.wcs.set()
        except ValueError as error:
            raise InputError(f"its sky axes cannot be used ({' '.join(str(error).split()[-12:])})") from error
    return wcs


def scaled(stored: Any, record: dict[str, Any]) -> np.ndarray:
    """The values of an image in a table's record, which has its own `bscale`, `bzero` and `blank`.

    Some of ISOCAM's files have a scale of 0 for 1.
    """
    values = np.array(stored, np.float64)
    values[values == record.get("blank")] = np.nan
    return values * (record.get("bscale") or 1) + (record.get("bzero") or 0)
