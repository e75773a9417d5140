"""Array types, the compiler, and helpers for runs of equal values."""

import logging
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning("Compiled code cannot be kept; set NUMBA_CACHE_DIR to a writable folder")


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that a kernel was not found in the cache, since that explains a wait."""

    is_given = False

    def on_start(self, started: event.Event) -> None:
        if not self.is_given and started.data["dispatcher"].py_func.__module__.startswith("isodb."):
            self.is_given = True
            logging.getLogger(__name__).info("Compiling kernels; later runs will find them ready")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def _stamp(function: Callable[..., Any]) -> str:
    """A checksum of the other files whose kernels the function's module has imported; empty if there are none."""
    kernels = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    imported = sorted(
        (own.__code__.co_filename, own.__qualname__) for own in kernels if own.__module__ != function.__module__
    )
    # Their names hold their own stamps, so an edit is noticed however far down it lies.
    sources = b"".join(Path(file).read_bytes() + name.encode() for file, name in imported)
    return f"_{zlib.crc32(sources):08x}" if imported else ""


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache on disk.

    numba's cache notices edits to a kernel's own file only. So a kernel that calls one of another file must import it
    by name, and is then cached under a stamp of that file.
    """
    function.__qualname__ += _stamp(function)
    compile_ = partial(numba.njit, nogil=True, error_model="numpy")
    try:
        return cast(_Function, compile_(cache=True)(function))
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        _warn_of_no_cache()
        return cast(_Function, compile_(function))


def plain(values: ArrayLike) -> Floats:
    """As a kernel takes it. It would be compiled anew for each other type, and for read-only or strided arrays."""
    return np.array(values, float, order="C")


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
