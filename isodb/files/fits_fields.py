"""The fields of FITS tables, from bytes to values and back (FITS standard 4.0, sections 7.2 and 7.3).

astropy departs from the standard for scaled, variable-length, logical and ASCII fields, so this is done here.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.errors import InputError
from isodb.files import fits_ascii
from isodb.schema.values import Header

_TYPES = {"L": "u1", "X": "u1", "A": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_TYPES |= {"C": ">f4", "M": ">f8"}
_DESCRIPTORS = {"P": ">u4", "Q": ">u8"}
_BINARY_FORM = re.compile(r"(\d*)([PQ]?)([LXABIJKEDCM]).*")
_ASCII_FORM = re.compile(r"([AIFED])(\d+)(?:\.(\d+))?")


@dataclass(frozen=True)
class Field:
    """One column, as its header describes it."""

    name: str
    unit: str
    code: str  # its type's letter
    repeat: int  # values in a record; of an ASCII table, characters
    start: int  # first byte in the record, from 0
    scale: float
    zero: float
    null: int | str | None
    descriptor: str = ""  # P or Q, if its length varies
    text_width: int = 0  # of each text, where TDIM splits the characters into several
    decimals: int | None = None  # of an ASCII table's field; None in a binary table

    def n_bytes(self, count: int) -> int:
        """Of so many of its values in a binary table."""
        if self.code == "X":
            return -(-count // 8)
        return count * np.dtype(_TYPES[self.code]).itemsize * (2 if self.code in "CM" else 1)

    @property
    def width(self) -> int:
        """Its bytes in a record."""
        if self.decimals is not None:
            return self.repeat
        return (
            self.repeat * 2 * np.dtype(_DESCRIPTORS[self.descriptor]).itemsize
            if self.descriptor
            else self.n_bytes(self.repeat)
        )

    @property
    def is_scaled(self) -> bool:
        """Whether TSCAL or TZERO changes its values."""
        return (self.scale, self.zero) != (1, 0) and self.code not in "LXA"

    @property
    def sign_bit(self) -> int:
        """If TZERO only turns signed integers into unsigned ones, or bytes into signed ones, the bit that it flips."""
        if self.code not in "BIJK" or self.decimals is not None or self.scale != 1:
            return 0
        bit = 2 ** (8 * self.n_bytes(1) - 1)
        return bit if self.zero == (-bit if self.code == "B" else bit) else 0


def fields_of(header: Header) -> list[Field]:
    """The columns of a binary or ASCII table. Raises InputError if its header does not describe its records."""
    is_ascii = header["XTENSION"] == "TABLE"
    fields: list[Field] = []
    for number in range(1, header["TFIELDS"] + 1):
        form = str(header.get(f"TFORM{number}", "")).strip().upper()
        if not (match := (_ASCII_FORM if is_ascii else _BINARY_FORM).fullmatch(form)):
            raise InputError(f"damaged FITS header (TFORM{number} is {form!r})")
        null = header.get(f"TNULL{number}")
        common: dict[str, Any] = {
            "name": str(header.get(f"TTYPE{number}", "")).strip() or f"column{number}",
            "unit": str(header.get(f"TUNIT{number}", "")).strip(),
            "scale": header.get(f"TSCAL{number}") or 1,
            "zero": header.get(f"TZERO{number}") or 0,
        }
        if is_ascii:
            start = header[f"TBCOL{number}"] - 1
            own: dict[str, Any] = {"null": None if null is None else str(null).strip(), "decimals": int(match[3] or 0)}
            fields.append(Field(code=match[1], repeat=int(match[2]), start=start, **common, **own))
        else:
            start = fields[-1].start + fields[-1].width if fields else 0
            first_axis = re.match(r"\s*\(\s*(\d+)\s*,", str(header.get(f"TDIM{number}", "")))
            own = {"null": null if isinstance(null, int) and match[3] in "BIJK" else None, "descriptor": match[2]}
            own["text_width"] = int(first_axis[1]) if first_axis else 0
            fields.append(Field(code=match[3], repeat=int(match[1] or 1), start=start, **common, **own))
        if not 0 <= start <= header["NAXIS1"] - fields[-1].width:
            raise InputError(f"damaged FITS header (column {number} does not lie within a record)")
    return fields


def _as_lists(flat: pa.Array, n_rows: int, width: int) -> pa.Array:
    if width == 1:
        return flat
    return pa.FixedSizeListArray.from_arrays(flat, width) if width else pa.nulls(n_rows, pa.int32())


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("latin-1").rstrip(" ")


def _numbers(field: Field, data: np.ndarray) -> pa.Array:
    """Bytes as physical values: TZERO + TSCAL * stored (eq. 7), and NULL where the stored one is TNULL."""
    stored = np.ascontiguousarray(data).reshape(-1).view(_TYPES[field.code])
    stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    if field.code == "L":
        return pa.array(stored == ord("T"), mask=(stored != ord("T")) & (stored != ord("F")))
    mask = None if field.null is None else stored == field.null
    if field.sign_bit:
        flipped = stored.view(f"u{stored.itemsize}") ^ np.array(field.sign_bit, f"u{stored.itemsize}")
        return pa.array(flipped.view("i1") if field.code == "B" else flipped, mask=mask)
    return pa.array(stored.astype(float) * field.scale + field.zero if field.is_scaled else stored, mask=mask)


def _of_varying_length(field: Field, records: np.ndarray, heap: np.ndarray) -> pa.Array:
    places = np.ascontiguousarray(records).view(_DESCRIPTORS[field.descriptor]).reshape(-1, 2).tolist()
    if any(count and offset + field.n_bytes(count) > len(heap) for count, offset in places):
        raise InputError(f"truncated or damaged: column {field.name} points beyond its table's heap")
    cells = [heap[offset : offset + field.n_bytes(count)] for count, offset in places]
    if field.code == "A":
        return pa.array([_text(cell.tobytes()) for cell in cells], pa.string())
    if field.code == "X":
        bits = (np.unpackbits(cell)[:count].astype(bool) for cell, (count, _) in zip(cells, places, strict=True))
        return pa.array(list(bits), pa.list_(pa.bool_()))
    lengths = [count * (2 if field.code in "CM" else 1) for count, _ in places]
    offsets = pa.array(np.cumsum([0, *lengths]), pa.int32())
    return pa.ListArray.from_arrays(offsets, _numbers(field, np.concatenate([heap[:0], *cells])))


def _of_ascii(field: Field, texts: list[str]) -> pa.Array:
    if field.code == "A":
        return pa.array([None if text.strip() == field.null and field.null else text for text in texts], pa.string())
    values = []
    for row, text in enumerate(texts, 1):
        try:
            is_null = text.strip() == field.null
            values.append(None if is_null else fits_ascii.parse(text, field.code, field.decimals or 0))
        except ValueError:
            raise InputError(f"row {row}: {field.name} {text.strip()!r} is not a number") from None
    if (
        field.code == "I" and not field.is_scaled and any(re.fullmatch(r" *-0+", text) for text in texts)
    ):  # a declination's sign
        values = [-0.0 if value == 0 and "-" in text else value for value, text in zip(values, texts, strict=True)]
        return pa.array(values, pa.float64())
    if field.is_scaled:
        return pa.array(
            [value if value is None else value * field.scale + field.zero for value in values], pa.float64()
        )
    return pa.array(values, pa.float64() if field.code != "I" else pa.int64() if field.repeat > 9 else pa.int32())


def decode(field: Field, records: np.ndarray, heap: np.ndarray) -> pa.Array:
    """A column, from the table's bytes, of shape (rows, NAXIS1), and its heap.

    Arrays within a record are flattened to lists, and complex values become pairs.
    """
    own = records[:, field.start : field.start + field.width]
    if not field.width:
        return pa.array([""] * len(own), pa.string()) if field.code == "A" else pa.nulls(len(own), pa.int32())
    if field.descriptor:
        return _of_varying_length(field, own, heap)
    if field.code == "A" or field.decimals is not None:
        width = field.text_width if field.text_width and field.width % field.text_width == 0 else field.width
        texts = [_text(cell) for cell in np.ascontiguousarray(own).view(f"S{width}").ravel().tolist()]
        if field.decimals is not None:
            return _of_ascii(field, texts)
        return _as_lists(pa.array(texts, pa.string()), len(own), field.width // width)
    if field.code == "X":
        bits = np.unpackbits(own, axis=1)[:, : field.repeat].astype(bool)
        return _as_lists(pa.array(bits.ravel()), len(own), field.repeat)
    return _as_lists(_numbers(field, own), len(own), field.repeat * (2 if field.code in "CM" else 1))


def _stored_bytes(field: Field, values: pa.Array) -> bytes:
    """The inverse of `_numbers`."""
    is_null = values.is_null().to_numpy(zero_copy_only=False)
    physical = values.fill_null(pa.scalar(0).cast(values.type)).to_numpy(zero_copy_only=False)
    if field.code == "L":
        return np.where(is_null, 0, np.where(physical, ord("T"), ord("F"))).astype("u1").tobytes()
    kind = np.dtype(_TYPES[field.code])
    if field.sign_bit and physical.dtype.kind in "iu":
        physical = physical.astype(f"u{kind.itemsize}") ^ np.array(field.sign_bit, f"u{kind.itemsize}")
    elif field.is_scaled:
        physical = (physical - float(field.zero)) / field.scale
        physical = physical if kind.kind == "f" else np.rint(np.where(is_null, 0, physical))
    with np.errstate(invalid="ignore"):
        stored = physical.astype(kind)
    if is_null.any():
        stored[is_null] = np.nan if kind.kind == "f" else field.null or 0
    return bytes(stored.tobytes())


def _cell_bytes(field: Field, cell: pa.Scalar) -> tuple[int, bytes]:
    """The count and the bytes of one cell of varying length."""
    if field.code == "A":
        data = "".join(cell.as_py() or "").encode("latin-1")
        return len(data), data
    if field.code == "X":
        return len(cell.values), np.packbits(np.array(cell.as_py(), bool)).tobytes()
    return len(cell.values) // (2 if field.code in "CM" else 1), _stored_bytes(field, cell.values)


def encode(field: Field, values: pa.Array, heap: bytearray) -> bytes:
    """The inverse of `decode`: the column's bytes of all records in turn. Values of varying length go onto `heap`."""
    if not field.width:
        return b""
    if field.descriptor:
        places = []
        for count, data in (_cell_bytes(field, cell) for cell in values):
            places.append((count, len(heap)))
            heap += data
        return np.array(places, _DESCRIPTORS[field.descriptor]).tobytes()
    flat = values.flatten() if pa.types.is_nested(values.type) else values
    if field.code == "A":
        width = field.width * len(values) // len(flat)
        return "".join(
            (str(field.null or "") if text is None else text).ljust(width) for text in flat.to_pylist()
        ).encode("latin-1")
    if field.decimals is not None:
        stored = (
            value if value is None or not field.is_scaled else (value - field.zero) / field.scale
            for value in flat.to_pylist()
        )
        null = str(field.null or "").ljust(field.width)
        texts = (
            null if value is None else fits_ascii.show(value, field.code, field.width, field.decimals)
            for value in stored
        )
        return "".join(texts).encode("latin-1")
    if field.code == "X":
        return np.packbits(flat.to_numpy(zero_copy_only=False).reshape(len(values), -1), axis=1).tobytes()
    return _stored_bytes(field, flat)
