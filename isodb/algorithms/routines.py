"""Small routines that kernels share. numba's own median and linear algebra take seconds to compile."""

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.compiler import routine, summing_routine

_FEW = 16  # values, which are sorted sooner than one is selected
_RIDGE = 1e-14  # leaves the error of what the data do not constrain large, but finite


@routine
def larger(one: float, other: float) -> float:
    """The larger in one instruction, where `max` takes several to look out for NaN."""
    return one if one > other else other


@routine
def smaller(one: float, other: float) -> float:
    """Likewise for `min`."""
    return one if one < other else other


@routine
def select_rank(values: Floats, wanted: int) -> float:
    """The value that sorting would put in a place, by Hoare's selection. None before that place is then larger."""
    start, stop = 0, len(values)
    while stop - start > 1:
        pivot = values[(start + stop) // 2]
        # Swapping always and counting the comparison is faster than a branch, which noise makes unpredictable.
        below = start
        for place in range(start, stop):
            value = values[place]
            values[place], values[below] = values[below], value
            below += value < pivot
        if wanted < below:
            stop = below
            continue
        start = below
        for place in range(below, stop):
            value = values[place]
            values[place], values[start] = values[start], value
            start += value == pivot
        if wanted < start:
            break
    return values[wanted]


@routine
def select_median(values: Floats) -> float:
    """The median, which reorders the values. NaN if there are none, or one is NaN."""
    n = len(values)
    for value in values:
        if np.isnan(value):
            return np.nan
    if n == 0:
        return np.nan
    wanted = n // 2
    if n <= _FEW:
        for newest in range(1, n):
            carried = values[newest]
            for place in range(newest):
                values[place], carried = smaller(values[place], carried), larger(values[place], carried)
            values[newest] = carried
        return (values[(n - 1) // 2] + values[wanted]) / 2
    select_rank(values, wanted)
    if n % 2:
        return values[wanted]
    lower = values[0]
    for place in range(wanted):
        lower = max(lower, values[place])
    return (lower + values[wanted]) / 2


@routine
def count_below(rising: Floats, limit: float) -> int:
    """How many of the rising values lie under a limit."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        if rising[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def interpolate(at: float, x: Floats, y: Floats) -> float:
    """Linear interpolation between points in rising order, and the nearest one's value beyond them."""
    after = count_below(x, at)
    if after == 0 or after == len(x):
        return y[min(after, len(x) - 1)]
    share = (at - x[after - 1]) / (x[after] - x[after - 1])
    return y[after - 1] + share * (y[after] - y[after - 1])


@summing_routine
def dot(one: Floats, other: Floats) -> float:
    """The sum of the products of two series, as far as the first goes."""
    total = 0.0
    for point in range(len(one)):
        total += one[point] * other[point]
    return total


@routine
def invert(normal: Floats) -> Floats:
    """The inverse of a positive matrix, in place, by Gauss and Jordan."""
    n = len(normal)
    for pivot in range(n):
        normal[pivot, pivot] = normal[pivot, pivot] * (1 + _RIDGE) + 1e-60
    for pivot in range(n):
        scale = 1 / max(normal[pivot, pivot], 1e-60)
        normal[pivot, pivot] = 1
        for column in range(n):
            normal[pivot, column] *= scale
        for row in range(n):
            if row != pivot:
                factor = normal[row, pivot]
                normal[row, pivot] = 0
                for column in range(n):
                    normal[row, column] -= factor * normal[pivot, column]
    return normal


@routine
def least_squares(design: Floats, y: Floats, weight: Floats, ridge: float) -> tuple[Floats, Floats, float]:
    """A linear fit: its values, their covariance, and its weighted sum of squares.

    `design` has a row for each point, and `weight` is one over its error, or 0 to leave it out. `ridge` is the share
    of the normal matrix's trace that is added to its diagonal, which holds terms that the points do not tell apart.
    """
    n_points, n = design.shape
    terms, residual = np.empty((n, n_points)), np.empty(n_points)
    for point in range(n_points):
        is_used = weight[point] != 0
        residual[point] = weight[point] * y[point] if is_used else 0.0
        for one in range(n):
            terms[one, point] = weight[point] * design[point, one] if is_used else 0.0
    normal, overlap = np.empty((n, n)), np.empty(n)
    trace = 0.0
    for one in range(n):
        overlap[one] = dot(terms[one], residual)
        for other in range(one + 1):
            normal[one, other] = normal[other, one] = dot(terms[one], terms[other])
        trace += normal[one, one]
    for one in range(n):
        normal[one, one] += ridge * trace
    covariance = invert(normal)
    values = np.empty(n)
    for one in range(n):
        value = values[one] = dot(covariance[one], overlap)
        for point in range(n_points):
            residual[point] -= value * terms[one, point]
    return values, covariance, dot(residual, residual)
