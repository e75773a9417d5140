"""The records of ESA's finished spectra, under the names that ISAP gives them for both spectrometers."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from isodb.algorithms.arrays import Floats, Ints
from isodb.errors import InputError
from isodb.schema.columns import unit_of


class Records:
    """A raw table, read by ISAP's names. `own_names` gives ESA's column for each; a file may have either."""

    def __init__(self, file: str, table: pa.Table, own_names: Mapping[str, str]) -> None:
        self.file, self._table = file, table
        present = set(table.column_names)
        self._names = {
            name: own if own in present else name for name, own in own_names.items() if {name, own} & present
        }

    def __len__(self) -> int:
        return len(self._table)

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def need(self, *names: str) -> None:
        """Raise InputError unless the file has a column for each of these."""
        if missing := [name.upper() for name in names if name not in self]:
            raise InputError(
                f"{self.file} has no column for {', '.join(missing)}; "
                "read it as a plain spectrum, with `isodb ingest --spectrum FILE --target NAME`"
            )

    def unit(self, name: str) -> str:
        """As the file states it; empty if it states none."""
        return unit_of(self._table.schema.field(self._names[name])) if name in self else ""

    def floats(self, name: str) -> Floats:
        """NaN where the file has no value, or no such column."""
        if name not in self:
            return np.full(len(self), np.nan)
        return np.array(self._table[self._names[name]].to_numpy(), float)

    def ints(self, name: str, default: int = 0, element: int = 0) -> Ints:
        """`default` stands in where the file has no value. `element` chooses among those of a vector column."""
        if name not in self:
            return np.full(len(self), default)
        column = self._table[self._names[name]]
        values = pc.list_flatten(column) if pa.types.is_nested(column.type) else column
        values = values.fill_null(default) if values.null_count else values
        rows = np.array(values.to_numpy(), np.int64).reshape(len(self), -1)
        return rows[:, element] if element < rows.shape[1] else np.full(len(self), default)
