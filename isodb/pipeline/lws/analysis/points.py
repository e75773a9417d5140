"""Averaged points as a frame, and their sub-spectra as the algorithms take them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Floats, Ints, edges
from isodb.algorithms.lws.features import Stretch, around_lines
from isodb.pipeline.frames import rows_of
from isodb.pipeline.step import Inputs
from isodb.schema.lws.analysis import PART, POINT, STAGES
from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.values import Columns

KEYS = [column.name for column in PART]
NAMES = [column.name for column in POINT]
FLUXES = ("flux", "flux_err", "flux_sys_err")


def latest(inputs: Inputs) -> pl.DataFrame:
    """The points of the last stage that the observation went through, by sub-spectrum and in rising wavelength."""
    made = [table for table in STAGES if table.name in inputs.names]
    return rows_of(inputs, made[-1], NAMES)


def columns(rows: pl.DataFrame, **others: Any) -> Columns:
    """A frame's columns, and the `others`, as a step returns them."""
    table = rows.to_arrow()
    return {
        name: table[name].cast(pa.string()) if rows[name].dtype == pl.String else table[name] for name in rows.columns
    } | others


def detector_numbers(rows: pl.DataFrame) -> np.ndarray:
    """The detector of each row, with 0 for SW1."""
    return rows["detector"].cast(pl.Enum(DETECTORS)).to_physical().to_numpy()


def _run_edges(rows: pl.DataFrame, keys: Sequence[str]) -> Ints:
    """Where each run of rows that agree in the keys begins, followed by the end of the last."""
    starts = np.zeros(len(rows), bool)
    starts[:1] = True
    # On series, since a query over the frame takes longer to plan than a spectrum takes to compare.
    for key in map(rows.get_column, keys if len(rows) > 1 else ()):
        starts[1:] |= key.slice(1).ne_missing(key.slice(0, len(key) - 1)).to_numpy()
    return edges(starts)


def parts(rows: pl.DataFrame, keys: Sequence[str] = KEYS) -> Iterator[tuple[slice, pl.DataFrame]]:
    """Runs of rows that agree in the keys, and where each lies."""
    for start, stop in pairwise(_run_edges(rows, keys).tolist()):
        yield slice(start, stop), rows.slice(start, stop - start)


def stretch(rows: pl.DataFrame, lines: Floats) -> Stretch:
    """One sub-spectrum as the algorithms take it, with the `lines` (um) that a fit must keep clear of."""
    wavelength, flux, error, resolution = (rows[name].to_numpy() for name in ("wavelength", *FLUXES[:2], "resolution"))
    return around_lines(wavelength, flux, error, resolution, lines, rows["mode"][0] == "grating")
