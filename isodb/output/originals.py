"""An ingested FITS file, put together again from its stored cards and tables."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.io import fits

# astropy writes these anew, with comments of its own.
_STRUCTURE = re.compile(r"SIMPLE|EXTEND|XTENSION|BITPIX|[PG]COUNT|TFIELDS|(NAXIS|T[A-Z]{3,4})\d*")


def _values(array: pa.Array, null: float | None) -> Any:
    if pa.types.is_fixed_size_list(array.type):
        return _values(array.flatten(), null).reshape(len(array), array.type.list_size)
    if pa.types.is_list(array.type):
        cells = np.empty(len(array), object)
        for row, cell in enumerate(array):
            cells[row] = _values(cell.values, null)
        return cells
    if pa.types.is_string(array.type):
        return np.array([text.encode("latin-1") for text in array.to_pylist()], "S")
    return (array if null is None else array.fill_null(null)).to_numpy(zero_copy_only=False)


def _column(header: fits.Header, number: int, array: pa.Array | None) -> fits.Column:
    keywords = {"format": "TFORM", "unit": "TUNIT", "null": "TNULL", "bscale": "TSCAL", "bzero": "TZERO"}
    keywords |= {"disp": "TDISP", "dim": "TDIM", "start": "TBCOL"}
    given = {name: header[f"{key}{number}"] for name, key in keywords.items() if f"{key}{number}" in header}
    name, is_ascii = header.get(f"TTYPE{number}", f"column{number}"), header["XTENSION"] == "TABLE"
    if array is None:  # no records
        return fits.Column(name, **given, ascii=is_ascii)
    if pa.types.is_null(array.type):  # no values in a record
        return fits.Column(name, **given, array=np.empty((len(array), 0), int))
    null = given.get("null")
    values = _values(array, null * given.get("bscale", 1) + given.get("bzero", 0) if isinstance(null, int) else None)
    if not is_ascii and given["format"].strip()[-1] in "CM":
        values = values[:, ::2] + 1j * values[:, 1::2]
    if "dim" in given:
        shape = [int(length) for length in given["dim"].strip("() ").split(",")]
        values = values.reshape(len(values), *shape[values.dtype.kind == "S" :][::-1])
    return fits.Column(name, **given, ascii=is_ascii, array=values)


def _hdu(header: fits.Header, tables: Iterator[pa.Table]) -> Any:
    if "TFIELDS" in header:
        arrays = [column.combine_chunks() for column in next(tables).columns[1:]] or [None] * header["TFIELDS"]
        kind = fits.TableHDU if header["XTENSION"] == "TABLE" else fits.BinTableHDU
        return kind.from_columns([_column(header, *each) for each in enumerate(arrays, 1)], header)
    shape = [header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1)]
    image = _values(next(tables)["pixels"].combine_chunks(), None).reshape(shape) if shape and all(shape) else None
    if image is not None and image.dtype.kind == "f" and header["BITPIX"] > 0:  # stored as the values that it meant
        for keyword in ("BSCALE", "BZERO", "BLANK"):
            header.remove(keyword, ignore_missing=True)
    return (fits.PrimaryHDU if "SIMPLE" in header else fits.ImageHDU)(image, header)


def rebuild(cards: Sequence[Sequence[str]], tables: Sequence[pa.Table]) -> fits.HDUList:
    """From the card images of each header, and the tables and images in the file's order, each led by `record`."""
    stored = iter(tables)
    texts = ("".join(card + " " * (-len(card) % 80 if card else 80) for card in own) for own in cards)
    hdus = fits.HDUList()
    for header in (fits.Header.fromstring(re.sub("[^ -~]", "?", text)) for text in texts):
        hdus.append(hdu := _hdu(header, stored))
        for keyword in filter(_STRUCTURE.fullmatch, set(header) & set(hdu.header)):
            hdu.header.comments[keyword] = header.comments[keyword]
    return hdus
