"""An ingested FITS file, put together again from its stored cards and tables."""

import io
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from astropy.io import fits

from isodb.files.fits import keywords
from isodb.files.fits_fields import encode, fields_of
from isodb.files.fits_sums import ones_complement_sum

_BLOCK = 2880


def _padded(data: bytes, filler: bytes) -> bytes:
    return data + filler * (-len(data) % _BLOCK)


def _table_data(header: fits.Header, table: pa.Table) -> bytes:
    """Its records and its heap. The header's size of the heap is brought up to date."""
    filler = b" " if header["XTENSION"] == "TABLE" else b"\0"
    records = np.full((len(table), header["NAXIS1"]), ord(filler), np.uint8)
    heap = bytearray()
    for field, column in zip(fields_of(keywords(header)), table.columns[1:], strict=False):
        data = np.frombuffer(encode(field, column.combine_chunks(), heap), np.uint8)
        records[:, field.start : field.start + field.width] = data.reshape(len(table), field.width)
    for keyword, value in (("PCOUNT", len(heap)), ("THEAP", records.size)):
        if header.get(keyword, value) != value:
            header[keyword] = value
    return _padded(records.tobytes() + heap, filler)


def _image_data(header: fits.Header, table: pa.Table) -> bytes:
    """A scaled image was stored as the values that it meant, and its header is changed to say so."""
    pixels = table["pixels"].combine_chunks()
    image = (pixels.flatten() if pa.types.is_nested(pixels.type) else pixels).to_numpy(zero_copy_only=False)
    if image.dtype.kind == "f" and (header["BITPIX"] > 0 or "BSCALE" in header or "BZERO" in header):
        header["BITPIX"] = -8 * image.itemsize
        for keyword in ("BSCALE", "BZERO", "BLANK"):
            header.remove(keyword, ignore_missing=True)
    elif header.get("BZERO"):  # unsigned integers, or signed bytes
        image = image.view(f"u{image.itemsize}") ^ np.array(2 ** (8 * image.itemsize - 1), f"u{image.itemsize}")
    return _padded(image.astype(image.dtype.newbyteorder(">")).tobytes(), b"\0")


def rebuild(cards: Sequence[Sequence[str]], tables: Sequence[pa.Table]) -> bytes:
    """From the card images of each header, and the tables and images in the file's order, each led by `record`."""
    stored = iter(tables)
    file = io.BytesIO()
    for own in cards:
        text = "".join(card + " " * (-len(card) % 80 if card else 80) for card in own)
        header = fits.Header.fromstring(re.sub("[^ -~]", "?", text))
        data = b""
        if "TFIELDS" in header:
            data = _table_data(header, next(stored))
        elif header["NAXIS"] and all(header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])):
            data = _image_data(header, next(stored))
        # The same values may now be other bytes, as where a number of an ASCII table is written in another way.
        if "DATASUM" in header and str(header["DATASUM"]).strip() != str(ones_complement_sum(data)):
            for keyword in ("DATASUM", "CHECKSUM"):
                header.remove(keyword, ignore_missing=True)
        file.write(header.tostring().encode("ascii") + data)
    return file.getvalue()
