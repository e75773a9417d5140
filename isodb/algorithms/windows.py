"""Medians in a window that slides along one series."""

import numpy as np

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.compiler import kernel, routine

# How a series goes on beyond its ends: a a | a b c, or c b | a b c, or b a | a b c.
NEAREST, MIRROR, REFLECT = range(3)


@routine
def continued(values: Floats, place: int, edge: int) -> float:
    """The value at any place. NaN counts as higher than all others."""
    n = len(values)
    if edge == NEAREST or n == 1:
        place = min(max(place, 0), n - 1)
    elif not 0 <= place < n:
        period = 2 * n - 2 * (edge == MIRROR)
        place %= period
        if place >= n:
            place = period - place - (edge == REFLECT)
    return np.inf if np.isnan(values[place]) else values[place]


@routine
def slide_median(values: Floats, size: int, edge: int) -> Floats:
    """The median of the odd number of values around each. It keeps the window sorted, without a branch on any value."""
    medians = np.empty(len(values))
    window, rest = np.empty(size), np.empty(size + 1)
    for rank in range(size):
        window[rank] = np.inf
    rest[0], rest[size] = -np.inf, np.inf
    for step in range(len(values) + size - 1 if len(values) else 0):
        newest = continued(values, step - size // 2, edge)
        oldest = continued(values, step - size // 2 - size, edge) if step >= size else np.inf
        for rank in range(size - 1):
            own, above = window[rank], window[rank + 1]
            rest[rank + 1] = own if own < oldest else above
        for rank in range(size):
            below, above = rest[rank], rest[rank + 1]
            lower = above if above < newest else newest
            window[rank] = below if below > lower else lower
        medians[max(step - size + 1, 0)] = window[size // 2]
    return medians


@kernel
def sliding_medians(values: Floats, size: int, edge: int) -> Floats:
    """`slide_median`, for Python."""
    return slide_median(values, size, edge)


@kernel
def sliding_medians_within(values: Floats, edges: Ints, sizes: Ints, edge: int) -> Floats:
    """Likewise within each segment, with a size for each."""
    medians = np.empty(len(values))
    for segment in range(len(sizes)):
        for place, median in enumerate(slide_median(values[edges[segment] : edges[segment + 1]], sizes[segment], edge)):
            medians[edges[segment] + place] = median
    return medians
