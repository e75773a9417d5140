"""Medians along time, for all pixels at once."""

import numpy as np

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.compiler import kernel
from isodb.algorithms.statistics import median


@kernel
def _slide(values: Floats, firsts: Ints, widths: Ints, out: Floats) -> None:
    """Keeps each pixel's window sorted. No branch depends on a value, so the loops over pixels vectorise."""
    n = values.shape[1]
    window = np.empty((widths.max() + 1, n), values.dtype)
    carried = np.empty(n, values.dtype)
    first = 0
    end = 0
    width = 0
    for frame in range(len(values)):
        if widths[frame] != width or not first <= firsts[frame] < end:
            first = firsts[frame]
            end = firsts[frame]
            width = widths[frame]
        while end < firsts[frame] + width:
            if end - first == width:
                oldest = values[first]
                for rank in range(width - 1):
                    here, above = window[rank], window[rank + 1]
                    for p in range(n):
                        own, other = here[p], above[p]
                        here[p] = own if own < oldest[p] else other
                first += 1
            for p in range(n):
                carried[p] = values[end, p]
            for rank in range(end - first):
                here = window[rank]
                for p in range(n):
                    own, other = here[p], carried[p]
                    here[p] = min(own, other)
                    carried[p] = max(own, other)
            for p in range(n):
                window[end - first, p] = carried[p]
            end += 1
        for p in range(n):
            out[frame, p] = window[width // 2, p]


def running_median(values: Floats, widths: Ints, starts: Ints, ends: Ints) -> Floats:
    """Median of an odd number of rows around each row. There must be no NaN.

    Each row has its own width, and the rows from `starts` up to `ends` that it may use. At those limits the
    window stops moving, so that no value counts twice.
    """
    firsts = np.clip(np.arange(len(values)) - widths // 2, starts, ends - widths)
    out = np.empty(values.shape, values.dtype)
    _slide(np.ascontiguousarray(values), firsts.astype(np.int64), widths.astype(np.int64), out)
    return out


def run_medians(values: Floats, run_edges: Ints) -> Floats:
    """Median of each run of rows, leaving out NaN."""
    lengths = np.diff(run_edges)
    out = np.empty((len(lengths), values.shape[1]), values.dtype)
    for length in np.unique(lengths):
        runs = np.flatnonzero(lengths == length)
        out[runs] = median(values[run_edges[runs] + np.arange(length)[:, None]])
    return out
