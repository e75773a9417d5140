"""Array types, and helpers for runs of equal values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_DIGIT = 2**16  # numpy sorts numbers under this by counting, which is several times as fast


def changes(*keys: NDArray[Any]) -> Bools:
    """True at the first element, and wherever any key differs from the element before."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def in_order(*keys: Ints) -> Ints:
    """The stable order by whole-numbered keys, of which the first counts most."""
    digits: list[Ints] = []  # the least first
    room = 0  # the values that the last of them can take
    for key in reversed(keys if len(keys[0]) else ()):
        low = key.min()
        size = int(key.max()) - int(low) + 1
        if size == 1:
            continue
        digit = (key - low).astype(np.uint16 if size <= _DIGIT else np.uint64)
        if digits and room * size <= _DIGIT:
            digits[-1] += digit * np.uint16(room)
            room *= size
        else:
            digits.append(digit)
            room = size
    return np.lexsort(digits) if digits else np.arange(len(keys[0]))


def runs_of(rows: Ints, *keys: Ints) -> tuple[Ints, Bools]:
    """These rows `in_order` of their keys, and which of them begin a run of equal ones."""
    varying = [key[rows] for key in keys if len(rows) and key.min() < key.max()] or [np.zeros(len(rows), int)]
    order = in_order(*varying)
    return rows[order], changes(*(key[order] for key in varying))


def edges(starts: Bools) -> Ints:
    """Where each run begins, followed by the end of the last."""
    return np.concatenate([starts.nonzero()[0], [len(starts)]])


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
