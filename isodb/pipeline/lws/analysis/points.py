"""Averaged points as a frame, and their sub-spectra as the algorithms take them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Floats, changes, edges
from isodb.algorithms.lws.features import Stretch, around_lines
from isodb.algorithms.lws.grating import SPEED_OF_LIGHT
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.lws.columns import floats
from isodb.pipeline.step import Inputs
from isodb.schema.columns import Table
from isodb.schema.lws import DETECTORS
from isodb.schema.lws_analysis import PART, POINT, STAGES
from isodb.store.parquet import arrow_schema

KEYS = [column.name for column in PART]
NAMES = [column.name for column in POINT]
FLUXES = ("flux", "flux_err", "flux_sys_err")


def rows_of(inputs: Inputs, table: Table) -> pl.DataFrame:
    return frame(inputs.table(table.name) if inputs.has(table.name) else arrow_schema(table).empty_table())


def latest(inputs: Inputs) -> pl.DataFrame:
    """The points of the last stage that the observation went through, by sub-spectrum and in rising wavelength."""
    made = [table for table in STAGES if table.name in inputs.names]
    return rows_of(inputs, made[-1]).select(NAMES)


def columns(rows: pl.DataFrame, **others: Any) -> dict[str, Any]:
    table = rows.to_arrow()
    return {
        name: table[name].cast(pa.string()) if rows[name].dtype == pl.String else table[name] for name in rows.columns
    } | others


def detector_numbers(rows: pl.DataFrame) -> np.ndarray:
    return rows["detector"].cast(pl.Enum(DETECTORS)).to_physical().to_numpy()


def parts(rows: pl.DataFrame, keys: Sequence[str] = KEYS) -> Iterator[tuple[slice, pl.DataFrame]]:
    """Runs of rows that agree in the keys, and where each lies."""
    if len(rows):
        run = rows.select(pl.struct(keys).rle_id()).to_series().to_numpy()
        for start, stop in pairwise(edges(changes(run))):
            yield slice(start, stop), rows[int(start) : int(stop)]


def the_value(rows: Iterable[dict[str, Any]], column: str, kind: str) -> Any:
    """What an observation's rows of a kind agree on; None without any."""
    values = sorted({row[column] for row in rows})
    if len(values) > 1:
        raise InputError(
            f"calibration {kind} gives {column} as both {values[0]} and {values[1]}; import it with --replace"
        )
    return values[0] if values else None


def expected_lines(inputs: Inputs) -> tuple[pa.Table, Floats]:
    """The line list, and each line's wavelength (um) at the target's velocity."""
    listed = inputs.calibration("lws_line_list")
    own = (
        the_value(inputs.calibration("lws_velocities").to_pylist(), "velocity", "lws_velocities")
        if inputs.tdt
        else None
    )
    velocity = inputs.parameters["velocity"] if own is None else own
    return listed, floats(listed, "rest_wavelength") * (1 + velocity / SPEED_OF_LIGHT)


def stretch(rows: pl.DataFrame, lines: Floats) -> Stretch:
    wavelength, flux, error, resolution = (rows[name].to_numpy() for name in ("wavelength", *FLUXES[:2], "resolution"))
    return around_lines(wavelength, flux, error, resolution, lines, rows["mode"][0] == "grating")
