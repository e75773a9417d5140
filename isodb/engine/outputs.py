"""What a step returns, as the declared table with each observation's rows in one run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.schema.columns import Table
from isodb.store.tables import conform


def _plain(values: Any) -> Any:
    """A polars series as `conform` takes it."""
    if not isinstance(values, pl.Series):
        return values
    if values.dtype.is_float():
        return values.to_numpy()
    if isinstance(values.dtype, pl.Enum):
        names = pa.array(values.dtype.categories.to_list(), pa.string())
        return pa.DictionaryArray.from_arrays(values.to_physical().cast(pl.Int32).to_arrow(), names, safe=False)
    if isinstance(values.dtype, pl.String | pl.Categorical):
        return values.cast(pl.String).to_arrow().cast(pa.string())
    return None if values.dtype == pl.Null else values.to_arrow()


def _members(column: Any, tdts: Sequence[str]) -> np.ndarray:
    """Each row's place among the batch's observations, from its TDT or from that place itself."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        return column
    return pl.Series(column).cast(pl.Enum(tdts)).to_physical().to_numpy()


def conformed(table: Table, output: Any, tdts: Sequence[str]) -> tuple[pa.Table, np.ndarray]:
    """From a frame or from columns by name: the rows, and how many each observation has."""
    columns = output.to_dict() if isinstance(output, pl.DataFrame) else output
    if missing := [name for name in (*table.names, *["tdt"] * (len(tdts) > 1)) if name not in columns]:
        raise ValueError(f"the step gave no column {', '.join(missing)} for {table.name}")
    rows = conform(table, {name: _plain(columns[name]) for name in table.names})
    if len(tdts) == 1:
        return rows, np.array([len(rows)])
    members = _members(columns["tdt"], tdts)
    if (members[1:] < members[:-1]).any():
        order = np.argsort(members, kind="stable")
        rows, members = rows.take(order), members[order]
    return rows, np.diff(members.searchsorted(np.arange(len(tdts), dtype=members.dtype)), append=len(members))
