"""Compiling loops with numba: kernels, which Python calls, and routines, which only compiled code calls."""

import inspect
import logging
import zlib
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload
from numpy.typing import ArrayLike

from isodb.algorithms.arrays import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_routines: dict[Callable[..., Any], Callable[..., Any]] = {}  # the source of each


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
    """A checksum of the other files whose routines a function's module has imported, directly or through others."""
    files: dict[str, str] = {}
    waiting = [function]
    while waiting:
        for value in waiting.pop().__globals__.values():
            if inspect.isfunction(value) and value in _routines and value.__module__ not in files:
                files[value.__module__] = inspect.getfile(_routines[value])
                waiting.append(_routines[value])
    files.pop(function.__module__, None)
    sources = b"".join(Path(files[module]).read_bytes() for module in sorted(files))
    return f"_{zlib.crc32(sources):08x}" if files else ""


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache on disk.

    numba's cache notices edits to a kernel's own file only. So the routines of other files must be imported by name,
    and the kernel is then cached under a stamp of those files.
    """
    function.__qualname__ += _stamp(function)
    compile_ = partial(numba.njit, nogil=True, **_OPTIONS)
    try:
        return cast(_Function, compile_(cache=True)(function))
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        _warn_of_no_cache()
        return cast(_Function, compile_(function))


def _as_routine(function: _Function, **options: object) -> _Function:
    @wraps(function)
    def refuse(*arguments: Any) -> None:
        raise TypeError(f"{function.__name__} is a routine, which only compiled code can call")

    options = _OPTIONS | {"no_cpython_wrapper": True} | options
    overload(refuse, jit_options=options, strict=False)(lambda *arguments, **keywords: function)
    _routines[refuse] = function
    return cast(_Function, refuse)


def routine(function: _Function) -> _Function:
    """Compile as a part of the kernels that call it, which is quicker than making it a kernel of its own."""
    return _as_routine(function, fastmath=False)


def summing_routine(function: _Function) -> _Function:
    """A routine whose sums may be taken in any order, so that the processor can add several terms at once."""
    return _as_routine(function, fastmath={"reassoc", "contract"}, forceinline=True)


def inlined(function: _Function) -> _Function:
    """Compile as a passage of the one function that calls it, in the same file.

    A routine is optimised anew with all that it calls, so long chains of large ones are slow to compile.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def plain(values: ArrayLike) -> Floats:
    """As a kernel takes it. It would be compiled anew for each other type, and for read-only or strided arrays."""
    return np.array(values, float, order="C")
