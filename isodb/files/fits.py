"""FITS files, checked to be whole, with their tables as Arrow."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.io import fits

from isodb.errors import InputError
from isodb.files import fits_sums
from isodb.files.fits_fields import Field, decode, fields_of
from isodb.files.sources import Source
from isodb.schema.values import Header, Row

_BLOCK = 2880
_OF_LAYOUT = re.compile(r"XTENSION|NAXIS1 |TFIELDS|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM|BCOL)\d")
_OF_PLACE = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC)(\d_\d|00\d00\d)|EQUINOX|EPOCH|L(ON|AT)POLE")
# What astropy raises on cards of the wrong type or size.
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, IndexError, AssertionError, OverflowError, fits.VerifyError)


@contextmanager
def open_fits(source: Source, *, check_sums: bool = True) -> Iterator[fits.HDUList]:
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
            if check_sums:
                fits_sums.check(source, hdus)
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


def keywords(*headers: fits.Header) -> Header:
    """Values by keyword. Of repeated ones, the first counts."""
    found: dict[str, Any] = {}
    for card in (card for header in headers for card in header.cards):
        if (value := card_value(card)) is not None:
            found.setdefault(card.keyword, value)
    return found


def is_simulated(header: Header) -> bool:
    """Whether a header's ORIGIN marks the file as simulated."""
    return str(header.get("ORIGIN", "")).strip().upper() == "SIMULATED"


def to_arrow(values: np.ndarray) -> pa.Array:
    """An image in native byte order, with a list for each entry along its first axis."""
    array = pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")).reshape(-1))
    width = int(np.prod(values.shape[1:]))
    return array if width == 1 else pa.FixedSizeListArray.from_arrays(array, width)


@lru_cache(maxsize=1000)
def _fields(cards: str) -> list[Field]:
    """Remembered: a table's header takes longer to parse than its data, and a mission's files share them."""
    return fields_of(keywords(fits.Header.fromstring(cards)))


def table_of(hdu: fits.BinTableHDU | fits.TableHDU, reserved: tuple[str, ...] = ()) -> pa.Table:
    """The file's own columns, in lower case, with their units. A name that is taken gets an underscore."""
    place = hdu.fileinfo()
    place["file"].seek(place["hdrLoc"])
    cards = re.findall("(?s).{80}", place["file"].read(place["datLoc"] - place["hdrLoc"]).decode("latin-1"))
    data = np.frombuffer(place["file"].read(hdu.size), np.uint8)
    shape = hdu.header["NAXIS2"], hdu.header["NAXIS1"]
    records = data[: shape[0] * shape[1]].reshape(shape)
    heap = data[hdu.header.get("THEAP") or records.size :]
    fields = []
    arrays = []
    taken = set(reserved)
    for field in _fields("".join(re.sub("[^ -~]", "?", card) for card in cards if _OF_LAYOUT.match(card))):
        name = field.name.lower()
        while name in taken:
            name += "_"
        taken.add(name)
        arrays.append(decode(field, records, heap))
        fields.append(pa.field(name, arrays[-1].type, metadata={"unit": field.unit}))
    return pa.table(arrays, schema=pa.schema(fields))


def arrays_of(hdu: fits.BinTableHDU | fits.TableHDU) -> dict[str, np.ndarray]:
    """As `table_of`, as arrays with a row for each record. Where a number is missing, they hold NaN."""
    table = table_of(hdu)
    arrays = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        whole = column.combine_chunks()
        is_vector = pa.types.is_fixed_size_list(whole.type)
        flat = whole.flatten() if is_vector else whole
        values = flat.to_numpy(zero_copy_only=False)
        values = values.astype(str) if pa.types.is_string(flat.type) else values
        arrays[name] = values.reshape(len(whole), whole.type.list_size) if is_vector else values
    return arrays


def is_table(hdu: object) -> bool:
    """Whether an HDU is a binary or an ASCII table."""
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU)


def wcs_of(header: Header, axes: list[int]) -> Any:
    """What astropy makes of a whole header, for these of its axes. The keywords of the 1990s count too."""
    from astropy.wcs import WCS

    cards = fits.Header()
    with warnings.catch_warnings(action="ignore"):
        try:
            for keyword, value in header.items():
                if isinstance(value, str) and value and _OF_PLACE.fullmatch(keyword):  # wcslib would pass it over
                    value = float(value.strip().lstrip("BJ"))
                if isinstance(value, str | int | float) and value != "" and len(keyword) <= 8:
                    with suppress(ValueError):  # a card that breaks the standard
                        cards[keyword] = value
            wcs = WCS(cards, naxis=axes)
            wcs.wcs.set()
        except (ValueError, KeyError, MemoryError) as error:
            raise InputError(f"its axes cannot be used ({' '.join(str(error).split()[-12:])})") from error
    return wcs


def sky_axes(header: Header) -> Any:
    """The astropy WCS of an image's first two axes, or None unless they are equatorial or galactic."""
    given = {keyword for keyword, value in header.items() if value not in (None, "")}
    kinds = {str(header.get(f"CTYPE{axis}"))[:4] for axis in (1, 2)}
    # wcslib would take 0 for a missing place, and a degree for a missing scale.
    has_scale = {"CDELT1", "CDELT2"} <= given or given & {"CD1_1", "CD1_2", "CD001001", "CD001002"}
    is_placed = has_scale and {"CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"} <= given
    return wcs_of(header, [1, 2]) if is_placed and kinds in ({"RA--", "DEC-"}, {"GLON", "GLAT"}) else None


def scaled(stored: Any, record: Row) -> np.ndarray:
    """The values of an image in a table's record, which has its own `bscale`, `bzero` and `blank`.

    Some of ISOCAM's files have a scale of 0 for 1.
    """
    values = np.array(stored, np.float64)
    values[values == record.get("blank")] = np.nan
    return values * (record.get("bscale") or 1) + (record.get("bzero") or 0)
