"""The records of ESA's finished spectra, under the names that ISAP gives them for both spectrometers."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from isodb.algorithms.arrays import Floats, Ints
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.schema.columns import unit_of


class Records:
    """A raw table, read by ISAP's names. `own_names` gives ESA's column for each; a file may have either."""

    def __init__(self, file: str, inputs: Inputs, table: str, own_names: Mapping[str, str]) -> None:
        self.file = file
        self._table = inputs.table(table, [*own_names, *own_names.values()])
        present = set(self._table.column_names)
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
            return np.full(len(self), default, np.int32)
        column = self._table[self._names[name]]
        values = pc.list_flatten(column) if pa.types.is_nested(column.type) else column
        values = values.fill_null(default) if values.null_count else values
        rows = values.to_numpy().reshape(len(self), -1)
        kind = np.int32 if np.can_cast(rows.dtype, np.int32) else np.int64
        return rows[:, element].astype(kind) if element < rows.shape[1] else np.full(len(self), default)
