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


def in_order(*keys: Ints) -> Ints:
    """The stable order by whole-numbered keys, of which the first counts most."""
    varying = [key - key.min() for key in reversed(keys) if len(key) and key.min() < key.max()]
    # numpy sorts small types by their digits, which is several times as fast.
    narrow = [key.astype(np.min_scalar_type(key.max())) for key in varying]
    return np.lexsort(narrow) if narrow else np.arange(len(keys[0]))


def edges(starts: Bools) -> Ints:
    """Where each run begins, followed by the end of the last."""
    return np.concatenate([starts.nonzero()[0], [len(starts)]])


def spread(values: NDArray[Any], run_edges: Ints) -> NDArray[Any]:
    """Repeat each run's row for every element of the run."""
    return np.repeat(values, run_edges[1:] - run_edges[:-1], axis=0)


def divide(numerator: Any, denominator: Any) -> Floats:
    """The quotient, NaN where the denominator is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator != 0, np.divide(numerator, denominator), np.nan)
