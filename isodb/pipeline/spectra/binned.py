"""Spectra on the common grid, as the columns of their tables."""

from typing import Any

import numpy as np
import pyarrow as pa

from isodb.algorithms.arrays import Ints
from isodb.algorithms.binning import Lists, Points, bin_spectra
from isodb.schema.spectra import BINNED, BINNED_PARTS
from isodb.schema.values import Columns


def _column(values: Any) -> Any:
    if not isinstance(values, Lists):
        return values
    return pa.ListArray.from_arrays(pa.array(values.edges, pa.int32()), pa.array(values.values, from_pandas=True))


def on_grid(points: Points, parts: Ints, spectra: Ints, problems: pa.Array | None = None) -> Columns:
    """`BINNED` and `BINNED_PARTS`, with a row for each spectrum. See `bin_spectra`; `problems` are each part's."""
    if not len(points.flux):
        return {column.name: [] for column in (*BINNED, *BINNED_PARTS)}
    texts = np.full(len(parts) - 1, "") if problems is None else problems
    columns = bin_spectra(points, parts, spectra)._asdict() | {"part_problems": Lists(texts, spectra)}
    return {name: _column(values) for name, values in columns.items()}
