"""Array types, the compiler, and helpers for runs of equal values."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache on disk.

    The cache notices edits to a kernel's own file only, so kernels call kernels of the same file only.
    """
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def changes(*keys: NDArray[Any]) -> Bools:
    """True at the first element, and wherever any key differs from the element before."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def edges(starts: Bools) -> Ints:
    """Where each run begins, followed by the end of the last."""
    return np.append(np.flatnonzero(starts), len(starts))


def spread(values: NDArray[Any], run_edges: Ints) -> NDArray[Any]:
    """Repeat each run's row for every element of the run."""
    return np.repeat(values, np.diff(run_edges), axis=0)


def divide(numerator: Any, denominator: Any) -> Floats:
    """The quotient, NaN where the denominator is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator != 0, np.divide(numerator, denominator), np.nan)
