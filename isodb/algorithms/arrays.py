"""Array types, and helpers for runs of equal values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def changes(*keys: NDArray[Any]) -> Bools:
    """True at the first element, and wherever any key differs from the element before."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def edges(starts: Bools) -> Ints:
    """Where each run begins, followed by the end of the last."""
    return np.concatenate([starts.nonzero()[0], [len(starts)]])


def edges_of(lengths: Ints) -> Ints:
    """The same from the length of each run, which may be 0."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def starts_of(run_edges: Ints) -> Bools:
    """True at the first element of each run."""
    starts = np.zeros(run_edges[-1] + 1, bool)
    starts[run_edges] = True
    return starts[:-1]


def owners(run_edges: Ints) -> Ints:
    """The number of each element's run."""
    return np.repeat(np.arange(len(run_edges) - 1), run_edges[1:] - run_edges[:-1])


def numbered(starts: Bools, run_edges: Ints) -> Ints:
    """For each element, the number of the marked starts up to it, counted from 0 anew in each run."""
    count = np.cumsum(starts | starts_of(run_edges), dtype=np.int32)
    return count - spread(np.append(count, np.int32(0))[run_edges[:-1]], run_edges)


def reduced(function: np.ufunc, values: NDArray[Any], run_edges: Ints, empty: Any = 0) -> NDArray[Any]:
    """Such as the sum or the maximum of each run, along the first axis. A run without elements gives `empty`."""
    is_filled = run_edges[1:] > run_edges[:-1]
    found = function.reduceat(values, run_edges[:-1][is_filled]) if is_filled.any() else values[:0]
    if is_filled.all():
        return found
    whole = np.full((len(is_filled), *values.shape[1:]), empty, np.result_type(found, empty))
    whole[is_filled] = found
    return whole


def sums(values: NDArray[Any], run_edges: Ints) -> NDArray[Any]:
    """Of each run. Flags are counted."""
    return reduced(np.add, values.astype(np.int64) if values.dtype == bool else values, run_edges)


def spread(values: NDArray[Any], run_edges: Ints) -> NDArray[Any]:
    """Repeat each run's row for every element of the run."""
    return np.repeat(values, run_edges[1:] - run_edges[:-1], axis=0)


def column_sums(values: Floats | Bools) -> Floats:
    """Along the first axis. For a long and narrow array, `sum` takes several times as long."""
    return np.asarray(np.einsum("i...->...", np.atleast_1d(values).astype(float, copy=False)))


def divide(numerator: Any, denominator: Any) -> Floats:
    """The quotient, NaN where the denominator is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotient = np.asarray(np.divide(numerator, denominator))
    np.copyto(quotient, np.nan, where=np.equal(denominator, 0))
    return quotient
