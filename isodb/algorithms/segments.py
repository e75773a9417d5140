"""Kernels over segments: runs of an array that lie end to end, such as the rows of each observation of a batch.

Segment n lies between `edges` n and n + 1. What comes of a segment never depends on the others.
"""

from itertools import pairwise

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, plain, routine
from isodb.algorithms.routines import select_median, select_rank

_DIGIT = 16  # bits that one pass of the sort counts


@routine
def _sort_by(key: Ints, order: Ints, spare: Ints) -> bool:
    """Bring `order` into the stable order of a key, by counting. False if the key does not vary."""
    low = high = key[order[0]]
    for row in order:
        low, high = min(low, key[row]), max(high, key[row])
    span, shift = np.int64(high) - low, 0
    while span >> shift:
        before = np.zeros(min(span >> shift, 2**_DIGIT - 1) + 2, np.int64)
        for row in order:
            before[((np.int64(key[row]) - low) >> shift & 2**_DIGIT - 1) + 1] += 1
        for digit in range(1, len(before)):
            before[digit] += before[digit - 1]
        for row in order:
            digit = (np.int64(key[row]) - low) >> shift & 2**_DIGIT - 1
            spare[before[digit]] = row
            before[digit] += 1
        for place in range(len(order)):
            order[place] = spare[place]
        shift += _DIGIT
    return span > 0


@kernel
def _sorted_runs(keys: Ints, rows: Ints, edges: Ints) -> Ints:
    depth = np.empty(len(rows), np.int8)
    varies = np.empty(len(keys), np.bool_)
    for segment in range(len(edges) - 1):
        start, stop = edges[segment], edges[segment + 1]
        if start == stop:
            continue
        order, spare = rows[start:stop], np.empty(stop - start, np.int64)
        for key in range(len(keys) - 1, -1, -1):
            varies[key] = _sort_by(keys[key], order, spare)
        depth[start:stop] = len(keys)
        depth[start] = 0
        for key in range(len(keys) - 1, -1, -1):
            for place in range(1, len(order) if varies[key] else 0):
                if keys[key, order[place]] != keys[key, order[place - 1]]:
                    depth[start + place] = key
    return depth


def sorted_runs(edges: Ints, chosen: Bools, *keys: Ints) -> tuple[Ints, Ints]:
    """The chosen rows, in the stable order of whole-numbered keys within each segment; the first key counts most.

    Also returns for each how many of the keys it shares with the row before. So `shared < n` marks the start of each
    run that agrees in the first n keys. A segment's first row shares none.
    """
    rows = np.flatnonzero(chosen)
    return rows, _sorted_runs(np.array(keys, np.int32), rows, rows.searchsorted(edges))


@kernel
def _medians(values: Floats, edges: Ints) -> Floats:
    medians = np.empty(len(edges) - 1)
    for segment in range(len(medians)):
        medians[segment] = select_median(values[edges[segment] : edges[segment + 1]])
    return medians


def medians(values: Floats | Ints, edges: Ints, chosen: Bools | None = None) -> Floats:
    """The median of each segment's values, or of the `chosen` ones; NaN if there are none, or one is NaN."""
    if chosen is None:
        return _medians(plain(values), np.array(edges, np.int64))
    rows = np.flatnonzero(chosen)
    return _medians(np.asarray(values[rows], float), rows.searchsorted(edges))


@kernel
def _quantiles(values: Floats, edges: Ints, share: float) -> Floats:
    found = np.empty(len(edges) - 1)
    for segment in range(len(found)):
        own = values[edges[segment] : edges[segment + 1]]
        below, rest = divmod(share * (len(own) - 1), 1)
        low = select_rank(own, int(below))
        found[segment] = low + rest * (select_rank(own, int(below) + (rest > 0)) - low)
    return found


def quantiles(values: Floats, edges: Ints, share: float) -> Floats:
    """The value that a share of each segment's lie under, by linear interpolation. All must be finite."""
    return _quantiles(plain(values), edges, share)


def rising(values: Floats | Ints, edges: Ints) -> Ints:
    """The stable order of the values within each segment."""
    pieces = [start + values[start:stop].argsort(kind="stable") for start, stop in pairwise(edges.tolist())]
    return np.concatenate([np.zeros(0, np.int64), *pieces])
