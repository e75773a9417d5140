"""Between stored LWS tables and the arrays of the algorithms.

A table has a row for each of the ten detectors in turn, so a column reshapes to (ramps, detectors).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, edges_of, owners, reduced, spread, sums
from isodb.engine.step import Inputs
from isodb.schema.lws.instrument import DETECTORS, INVALID
from isodb.schema.lws.tables import CORRECTED, CORRECTIONS
from isodb.schema.values import Columns, Row

N_DETECTORS = len(DETECTORS)
_RESTING_SCATTER = 10  # grating positions: a quarter of a resolution element
UNKNOWN = -1  # stands for NULL in arrays of counters and positions


# Both copy: a kernel would be compiled a second time for Arrow's read-only arrays.
def floats(table: pa.Table, name: str) -> Floats:
    """A column as a new array, with NaN for NULL."""
    return np.array(table[name].to_numpy(), float)


def ints(table: pa.Table, name: str) -> Ints:
    """A column as a new array, with UNKNOWN for NULL."""
    return _filled(table[name])


def _filled(column: pa.Array | pa.ChunkedArray) -> Ints:
    values = column.to_numpy(zero_copy_only=False)
    if not column.null_count:
        return np.array(values, np.int64)
    values = np.asarray(values, float)
    return np.where(np.isnan(values), UNKNOWN, values).astype(np.int64)


def flags(table: pa.Table, name: str) -> Bools:
    """A column of flags. NULL is false."""
    column = table[name]
    if column.null_count == len(column):
        return np.zeros(len(column), bool)
    return np.asarray((column.fill_null(False) if column.null_count else column).to_numpy())


def vectors(table: pa.Table, name: str) -> NDArray[Any]:
    """A raw column of one or more values per record, with one row per record."""
    column = table[name]
    values = column.combine_chunks().flatten() if pa.types.is_nested(column.type) else column
    return np.asarray(values.to_numpy(zero_copy_only=False)).reshape(len(table), -1)


def wide(table: pa.Table, name: str) -> Floats:
    """A column of a table with a row for each detector in turn, as an array (rows / 10, 10)."""
    return floats(table, name).reshape(-1, N_DETECTORS)


def wide_flags(table: pa.Table, name: str) -> Bools:
    """As `wide`, for a column of flags. NULL is false."""
    return flags(table, name).reshape(-1, N_DETECTORS)


def shared(table: pa.Table, name: str) -> Ints:
    """An integer column that is the same for all detectors, once per ramp."""
    column = table[name]
    values = _filled(column) if column.null_count else column.to_numpy()
    return np.array(values[::N_DETECTORS], np.int64)


def each_ramp(table: pa.Table, name: str) -> Floats:
    """Likewise for real numbers, with NaN for NULL."""
    return np.array(table[name].to_numpy()[::N_DETECTORS], float)


def ramp_edges(inputs: Inputs, table: str) -> Ints:
    """The edges of the observations among the rows of `wide`."""
    return edges_of(inputs.lengths(table) // N_DETECTORS)


def clock(itk: Ints, observations: Ints) -> Ints:
    """Time keys on one scale for a whole batch, on which each observation comes long after the one before."""
    return itk + (owners(observations) << 40)


def valid_currents(table: pa.Table) -> Floats:
    """Photocurrents in A, by ramp and detector, with NaN where they are invalid."""
    return np.where(wide_flags(table, "valid"), wide(table, "photocurrent"), np.nan)


def coded(table: pa.Table, name: str) -> tuple[Ints, list[Any]]:
    """Each row's place in a list of a column's values, and that list. It ends with None, the place of UNKNOWN."""
    column = table[name].combine_chunks()
    column = column if isinstance(column, pa.DictionaryArray) else column.dictionary_encode()
    return _filled(column.indices), [*column.dictionary.to_pylist(), None]


def numbers_of(table: pa.Table, name: str, names: tuple[str, ...]) -> Ints:
    """The place of each of a column's labels among `names`."""
    codes, values = coded(table, name)
    return np.array([names.index(value) if value in names else UNKNOWN for value in values], np.int64)[codes]


def is_grating(spd: pa.Table) -> Bools:
    """Which rows were taken with the grating, and not a Fabry-Perot."""
    codes, modes = coded(spd, "mode")
    return np.array([mode == "grating" for mode in modes])[codes]


def mode_rows(inputs: Inputs, spd: pa.Table, grating: bool) -> tuple[pa.Table, Ints]:
    """The rows of the grating, or those of the Fabry-Perots, and the observations' edges among their ramps."""
    chosen, observations = is_grating(spd) == grating, ramp_edges(inputs, "lws_spd")
    if chosen.all():
        return spd, observations
    return spd.filter(chosen), np.flatnonzero(chosen[::N_DETECTORS]).searchsorted(observations)


def corrected_spd(inputs: Inputs, columns: Sequence[str]) -> pa.Table:
    """Columns of `lws_spd`, with the photocurrents of the last correction among the step's inputs."""
    spd = inputs.table("lws_spd", columns)
    for correction in [table.name for table in CORRECTIONS if inputs.has(table.name)][-1:]:
        own = inputs.table(correction, [name for name in columns if name in CORRECTED])
        for name in own.column_names:
            spd = spd.set_column(spd.column_names.index(name), name, own[name])
    return spd


def is_resting(commanded: Ints, observations: Ints) -> Bools:
    """By observation: whether all of its ramps have one position."""
    return reduced(np.minimum, commanded, observations) == reduced(np.maximum, commanded, observations)


def grating_steps(spd: pa.Table, observations: Ints) -> Ints:
    """The grating position that each ramp aimed at: the commanded one, unless a file has left that unfilled."""
    commanded = shared(spd, "grating_commanded")
    if not (is_unfilled := is_resting(commanded, observations)).any():
        return commanded
    measured = each_ramp(spd, "grating_position")
    n, measured = sums(np.isfinite(measured), observations), np.nan_to_num(measured)
    variance = divide(sums(measured**2, observations), n) - divide(sums(measured, observations), n) ** 2
    is_unfilled &= variance > _RESTING_SCATTER**2
    return np.where(spread(is_unfilled, observations), np.rint(measured).astype(np.int64), commanded)


@cache
def _dictionary(names: tuple[str, ...]) -> pa.Array:
    return pa.array(names, pa.string())


def labels(codes: Ints, names: tuple[str, ...]) -> pa.Array:
    """A column of text, from each row's place among `names`."""
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), _dictionary(names))


def nullable(values: Ints) -> pa.Array:
    """A column with NULL where the values are UNKNOWN."""
    is_unknown = values == UNKNOWN
    if is_unknown.all():
        return pa.nulls(len(values), pa.from_numpy_dtype(values.dtype))
    if not is_unknown.any():
        return pa.array(values)
    known = pa.py_buffer(np.packbits(~is_unknown, bitorder="little"))
    values = np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [known, pa.py_buffer(values)])


def long(each_row: Columns, each_detector: Columns) -> Columns:
    """Table columns from values that the detectors share and from arrays with a column for each."""
    n = len(next(values for values in each_row.values() if values is not None))
    row = cache(lambda: pa.array(np.repeat(np.arange(n, dtype=np.int32), N_DETECTORS)))

    def repeated(values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return np.repeat(values, N_DETECTORS)
        if isinstance(values, pa.Array) and pa.types.is_integer(values.type) and not values.null_count:
            return np.repeat(values.to_numpy(), N_DETECTORS)
        values = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
        return pa.nulls(n * N_DETECTORS, values.type) if values.null_count == n else values.take(row())

    return {
        "detector": labels(np.tile(np.arange(N_DETECTORS, dtype=np.int32), n), DETECTORS),
        **{name: None if values is None else repeated(values) for name, values in each_row.items()},
        **{name: None if values is None else np.ravel(values) for name, values in each_detector.items()},
    }


def masks_of(inputs: Inputs) -> dict[int, list[Row]]:
    """The masks of each observation that has any for LWS, by its place in the batch."""
    found = defaultdict(list)
    for mask in inputs.calibration("masks").to_pylist():
        if mask["detector"] in (None, *DETECTORS):
            found[inputs.tdts.index(mask["tdt"])].append(mask)
    return found


def hit_by(masks: list[Row], start: Ints, end: Ints) -> Bools:
    """By ramp and detector. A mask takes every ramp that it touches from start to end."""
    masked = np.zeros((len(start), N_DETECTORS), bool)
    for mask in masks:
        first = -np.inf if mask["itk_start"] is None else mask["itk_start"]
        last = np.inf if mask["itk_end"] is None else mask["itk_end"]
        detectors = slice(None) if mask["detector"] is None else DETECTORS.index(mask["detector"])
        masked[(end >= first) & (start <= last), detectors] = True
    return masked


def masked_ramps(inputs: Inputs, start: Ints, end: Ints, observations: Ints | None = None) -> Bools:
    """Likewise by the set's masks. In a batch, `observations` are the edges among the ramps."""
    masked = np.zeros((len(start), N_DETECTORS), bool)
    for number, masks in masks_of(inputs).items():
        own = slice(None) if observations is None else slice(observations[number], observations[number + 1])
        masked[own] = hit_by(masks, start[own], end[own])
    return masked


def validity(inputs: Inputs, status: Ints, start: Ints, end: Ints, observations: Ints | None = None) -> Columns:
    """The columns `status`, `valid` and `masked`."""
    masked = masked_ramps(inputs, start, end, observations)
    status = np.where(masked, status | INVALID, status)
    return {"status": status, "valid": status & INVALID == 0, "masked": masked}
