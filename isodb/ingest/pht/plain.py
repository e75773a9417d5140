"""ISOPHOT's plain read-out table, PHTV, which may come as Parquet as well as FITS."""

import contextlib
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits

from isodb.errors import InputError
from isodb.files.sources import Source
from isodb.files.tables import parse_unit
from isodb.schema import columns as types
from isodb.schema.columns import unit_of
from isodb.schema.pht.tables import READOUTS
from isodb.schema.raw import RECORD
from isodb.store.parquet import TAGS

CODE, TABLE = "PHTV", "raw_phtv"
_TEXT_KEYWORDS = ("OBJECT", "EOHAUTCS", "EOHAUTCE", "EOHAOSN", "FILENAME", "DATE")
_FITTING = {
    types.TEXT: ("text", lambda kind: kind == pa.string()),
    types.BOOL: ("true or false", lambda kind: pa.types.is_boolean(kind) or pa.types.is_integer(kind)),
    types.INT: ("whole numbers", pa.types.is_integer),
    types.LONG: ("whole numbers", pa.types.is_integer),
    types.DOUBLE: ("numbers", lambda kind: pa.types.is_floating(kind) or pa.types.is_integer(kind)),
    types.DOUBLES: ("floating-point numbers", lambda kind: pa.types.is_floating(getattr(kind, "value_type", kind))),
}


def check(table: pa.Table | None) -> None:
    """Refuse a table that lacks a column, or has one of another type or unit."""
    if table is None:
        raise InputError(f"says that it is a {CODE} file, but holds no table")
    for column in READOUTS.columns:
        if column.name not in table.column_names:
            if column.optional:
                continue
            raise InputError(f"says that it is a {CODE} file, but has no column {column.name}")
        field = table.schema.field(column.name)
        (wanted, fits_type) = _FITTING[column.type]
        if not fits_type(field.type) and table[column.name].null_count < len(table):
            raise InputError(f"its column {column.name} holds {field.type}, not {wanted}")
        if (unit := unit_of(field)) and column.unit and parse_unit(unit) != parse_unit(column.unit):
            raise InputError(f"its column {column.name} is in {unit}, not {column.unit}")


def _value(keyword: str, text: str) -> Any:
    if keyword not in _TEXT_KEYWORDS:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(text)
    return {"t": True, "true": True, "f": False, "false": False}.get(text.lower(), text)


def _plain(field: pa.Field) -> pa.Field:
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        kind = pa.string()
    name = field.name.strip().lower()
    return pa.field(name + "_" * (name in (*TAGS, RECORD.name)), kind, metadata={"unit": unit_of(field)})


def from_parquet(source: Source) -> tuple[Source, pa.Table]:
    """Its metadata as a FITS header, and its rows as a raw table."""
    try:
        table = pq.ParquetFile(pa.BufferReader(source.data)).read()
    except (OSError, pa.ArrowException) as error:
        raise InputError("truncated or damaged Parquet file") from error
    header = fits.PrimaryHDU().header
    header.update({"TELESCOP": "ISO", "INSTRUME": "PHT"})
    for key, text in (table.schema.metadata or {}).items():
        if re.fullmatch(r"[A-Z0-9_-]{1,8}", keyword := key.decode(errors="replace")):
            try:
                header[keyword] = _value(keyword, text.decode())
            except ValueError:
                raise InputError(f"its keyword {keyword} has a value that no FITS header can hold") from None
    if not re.match(rf"{CODE}\d{{8}}\b", str(header.get("FILENAME", source.base_name)).upper()):
        raise InputError(
            f"a Parquet file must be a table of ISOPHOT read-outs, named like {CODE.lower()}12345678.parquet"
        )
    schema = pa.schema(map(_plain, table.schema))
    if len(set(schema.names)) < len(schema):
        raise InputError("two of its columns have the same name")
    table = table.rename_columns(schema.names).cast(schema).add_column(0, RECORD.name, pa.array(np.arange(len(table))))
    return Source(source.name, header.tostring().encode(), source.named), table
