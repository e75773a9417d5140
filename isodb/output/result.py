"""The rows of a query, in the form that the caller likes."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from isodb.files.sources import PathLike
from isodb.output.tables import as_html, as_text, save
from isodb.schema.columns import is_simulated, unit_of
from isodb.schema.values import Row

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

    def _repr_html_(self) -> str:
        mark = "<p>From simulated data.</p>" if is_simulated(self._table.schema) else ""
        return as_html(self._table, 20, digits=7) + mark

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column that has one."""
        return {field.name: unit for field in self._table.schema if (unit := unit_of(field))}

    def rows(self) -> list[Row]:
        """A dictionary for each row, by column name."""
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
        from isodb.output.astro_tables import to_astropy

        return to_astropy(self._table)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save with units, in the format that the name ends in: .fits, .vot, .ecsv, .csv, .parquet or .json."""
        save(self._table.to_reader(), Path(path), None, overwrite)
