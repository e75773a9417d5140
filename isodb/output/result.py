"""The rows of a query, in the form that the caller likes."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from isodb.output.tables import as_text
from isodb.schema.columns import unit_of

if TYPE_CHECKING:
    import astropy.table
    import polars


class Result:
    """The rows of a query, held in memory and independent of the archive."""

    def __init__(self, table: pa.Table) -> None:
        for index, field in enumerate(table.schema):
            if field.type == pa.decimal128(38, 0):  # how DuckDB hands over a sum of integers
                with suppress(pa.ArrowInvalid):
                    table = table.set_column(index, field.with_type(pa.int64()), table[index].cast(pa.int64()))
        self._table = table

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return as_text(self._table, limit=20)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column that has one."""
        return {field.name: unit for field in self._table.schema if (unit := unit_of(field))}

    def rows(self) -> list[dict[str, Any]]:
        return list(self._table.to_pylist())

    def arrow(self) -> pa.Table:
        """Units are in the metadata of the fields, under 'unit'."""
        return self._table

    def polars(self) -> "polars.DataFrame":
        """polars has no units; see `units`."""
        import polars

        return polars.DataFrame(self._table)

    def astropy(self) -> "astropy.table.Table":
        """With units, and with NULL masked."""
        from astropy import table, units

        result = table.Table(
            meta={key.decode(): text.decode() for key, text in (self._table.schema.metadata or {}).items()}
        )
        for field, column in zip(self._table.schema, self._table.columns, strict=True):
            values, mask = _to_numpy(column.combine_chunks())
            unit = units.Unit(unit_of(field), parse_strict="silent") if unit_of(field) else None
            own = table.MaskedColumn(values, mask=mask, unit=unit) if mask.any() else table.Column(values, unit=unit)
            result.add_column(own, name=field.name, rename_duplicate=True)
        return result


def _to_numpy(array: pa.Array) -> tuple[Any, Any]:
    """Values and mask. Lists of one length become a second axis."""
    import numpy as np

    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
    if pa.types.is_list(array.type) and not array.null_count and len(array.value_lengths().unique()) == 1:
        values, mask = _to_numpy(array.flatten())
        return values.reshape(len(array), -1), mask.reshape(len(array), -1)
    mask = array.is_null().to_numpy(zero_copy_only=False)
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        return np.array(array.fill_null("").to_pylist(), str), mask
    if pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        array = array.fill_null(pa.scalar(0).cast(array.type))
    return array.to_numpy(zero_copy_only=False), mask
