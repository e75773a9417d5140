"""Rows as astropy tables, and as FITS, VOTable and ECSV."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pyarrow as pa
from astropy import units
from astropy.table import Column, MaskedColumn, Table

from isodb.errors import UsageError
from isodb.output.cells import as_cell, header_text, in_seconds
from isodb.schema.columns import unit_of


def _to_numpy(array: pa.Array) -> tuple[Any, Any]:
    """Values and mask. Lists of one length become a second axis."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_decimal(array.type):
        try:
            array = array.cast(pa.float64() if array.type.scale else pa.int64())  # as DuckDB's sums of integers are
        except pa.ArrowInvalid:
            array = array.cast(pa.float64())
    if pa.types.is_list(array.type) and not array.null_count and len(array.value_lengths().unique()) == 1:
        values, mask = _to_numpy(array.flatten())
        return values.reshape(len(array), -1), mask.reshape(len(array), -1)
    mask = array.is_null().to_numpy(zero_copy_only=False)
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        return np.array(array.fill_null("").to_pylist(), str), mask
    if pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        array = array.fill_null(pa.scalar(0).cast(array.type))
    if "interval" in str(array.type):  # on which pyarrow would crash
        return np.fromiter(array.to_pylist(), object, len(array)), mask
    return array.to_numpy(zero_copy_only=False), mask


def to_astropy(rows: pa.Table) -> Table:
    """The rows as an astropy table, with their units, and with NULL masked."""
    rows = in_seconds(rows.to_reader()).read_all()
    result = Table(meta={key.decode(): text.decode() for key, text in (rows.schema.metadata or {}).items()})
    for field, column in zip(rows.schema, rows.columns, strict=True):
        values, mask = _to_numpy(column.combine_chunks())
        unit = units.Unit(unit_of(field), parse_strict="silent") if unit_of(field) else None
        own = MaskedColumn(values, mask=mask, unit=unit) if mask.any() else Column(values, unit=unit)
        result.add_column(own, name=field.name, rename_duplicate=True)
    return result


def _storable(column: pa.ChunkedArray, form: str) -> pa.Array:
    """What these formats have no type for becomes text: times, and lists of several lengths as JSON."""
    values, mask = _to_numpy(array := column.combine_chunks())
    if values.dtype.kind in "fiu":
        # FITS has no signed byte, and VOTable no other unsigned integer.
        return array.cast(pa.int64()) if pa.types.is_integer(array.type) and values.dtype != "i4" else array
    if values.dtype.kind == "b" and values.ndim == 1:
        return array.cast(pa.int32()) if form == "fits" and mask.any() else array  # astropy would write NULL as true
    texts = (None if value is None else as_cell(value) for value in array.to_pylist())
    return pa.array([text and header_text(text) if form == "fits" else text for text in texts], pa.string())


def encode(rows: pa.Table, form: str) -> bytes:
    """`form` is fits, votable or ecsv."""
    try:
        arrays = [_storable(column, form) for column in rows.columns]
        fields = [field.with_type(array.type) for field, array in zip(rows.schema, arrays, strict=True)]
        fields = [field.with_name(header_text(field.name)[:60]) if form == "fits" else field for field in fields]
        table = to_astropy(pa.table(arrays, schema=pa.schema(fields, rows.schema.metadata)))
        for column in table.itercols():
            if isinstance(column, MaskedColumn) and column.dtype.kind == "i":  # astropy's 999999 may be a value
                column.fill_value = np.iinfo(column.dtype).min
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of names and units that the standards only advise against
            return _written(table, form)
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise UsageError(f"this result cannot be written as {form} ({error}); Parquet takes any") from error


def _written(table: Table, form: str) -> bytes:
    if form == "ecsv":
        table.write(text := io.StringIO(), format="ascii.ecsv")
        *head, rows = text.getvalue().partition("\n# schema: astropy-2.0\n")
        # Unless it is quoted, a row that starts with # is read as a comment, and lost.
        rows = re.sub(r'(?m)"[^"]*"|^(#\S*)', lambda match: f'"{match[1]}"' if match[1] else match[0], rows)
        return "".join([*head, rows]).encode()
    if form == "votable":
        from astropy.io.votable import from_table, tree

        document = from_table(table)
        document.get_first_table().infos.extend(tree.Info(name=key, value=text) for key, text in table.meta.items())
        document.to_xml(file := io.BytesIO())
    else:
        table.write(file := io.BytesIO(), format="fits")
    return file.getvalue()
