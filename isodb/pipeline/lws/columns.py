"""Between stored LWS tables and the arrays of the algorithms.

A table has a row for each of the ten detectors in turn, so a column reshapes to (ramps, detectors).
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.engine.step import Inputs
from isodb.schema.lws.instrument import DETECTORS, INVALID
from isodb.schema.lws.tables import CORRECTED, CORRECTIONS
from isodb.schema.values import Columns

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


def mode_rows(spd: pa.Table, grating: bool) -> pa.Table:
    """The rows of the grating, or those of the Fabry-Perots."""
    chosen = is_grating(spd) == grating
    return spd if chosen.all() else spd.filter(chosen)


def corrected_spd(inputs: Inputs, columns: Sequence[str]) -> pa.Table:
    """Columns of `lws_spd`, with the photocurrents of the last correction among the step's inputs."""
    spd = inputs.table("lws_spd", columns)
    for correction in [table.name for table in CORRECTIONS if inputs.has(table.name)][-1:]:
        own = inputs.table(correction, [name for name in columns if name in CORRECTED])
        for name in own.column_names:
            spd = spd.set_column(spd.column_names.index(name), name, own[name])
    return spd


def grating_steps(spd: pa.Table) -> Ints:
    """The grating position that each ramp aimed at: the commanded one, unless a file has left that unfilled."""
    commanded = shared(spd, "grating_commanded")
    measured = wide(spd, "grating_position")[:, 0]
    known = measured[np.isfinite(measured)]
    if np.ptp(commanded) == 0 and len(known) and known.std() > _RESTING_SCATTER:
        return np.rint(np.nan_to_num(measured)).astype(np.int64)
    return commanded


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
        return pa.nulls(len(values), pa.int32())
    return pa.array(values, pa.int32(), mask=is_unknown if is_unknown.any() else None)


def long(each_row: Columns, each_detector: Columns) -> Columns:
    """Table columns from values that the detectors share and from arrays with a column for each."""
    n = len(next(values for values in each_row.values() if values is not None))
    row = np.repeat(np.arange(n, dtype=np.int32), N_DETECTORS)

    def repeated(values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return np.repeat(values, N_DETECTORS)
        values = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
        return pa.nulls(len(row), values.type) if values.null_count == n else values.take(pa.array(row))

    return {
        "detector": labels(np.tile(np.arange(N_DETECTORS, dtype=np.int32), n), DETECTORS),
        **{name: None if values is None else repeated(values) for name, values in each_row.items()},
        **{name: None if values is None else np.ravel(values) for name, values in each_detector.items()},
    }


def masked_ramps(start: Ints, end: Ints, masks: pa.Table) -> Bools:
    """By ramp and detector. A mask takes every ramp that it touches from start to end."""
    masked = np.zeros((len(start), N_DETECTORS), bool)
    for mask in (mask for mask in masks.to_pylist() if mask["detector"] in (None, *DETECTORS)):
        first = -np.inf if mask["itk_start"] is None else mask["itk_start"]
        last = np.inf if mask["itk_end"] is None else mask["itk_end"]
        detectors = slice(None) if mask["detector"] is None else DETECTORS.index(mask["detector"])
        masked[(end >= first) & (start <= last), detectors] = True
    return masked


def validity(status: Ints, start: Ints, end: Ints, masks: pa.Table) -> Columns:
    """The columns `status`, `valid` and `masked`."""
    masked = masked_ramps(start, end, masks)
    status = status | INVALID * masked
    return {"status": status, "valid": status & INVALID == 0, "masked": masked}
