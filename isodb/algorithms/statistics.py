"""Statistics down the columns of an array, leaving out NaN."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide, spread, sums

SIGMA_PER_MAD = 1.4826  # for a normal distribution
_FEWEST_TO_CLIP = 5
_CLOSE = 3.0  # sigmas


class Mean(NamedTuple):
    """Means, with the scatter and the number of the values in each."""

    value: Floats
    deviation: Floats  # sample standard deviation; NaN for fewer than two values
    n: Ints

    @property
    def error(self) -> Floats:
        """The standard error of each mean, in its unit."""
        return divide(self.deviation, np.sqrt(self.n))


def mean(values: Floats) -> Mean:
    """The mean along the first axis, leaving out NaN."""
    n = np.isfinite(values).sum(axis=0)
    is_missing = np.isnan(values)
    average = divide(np.where(is_missing, 0, values).sum(axis=0), n)
    squares = np.where(is_missing, 0, (values - average) ** 2).sum(axis=0)
    return Mean(average, np.sqrt(divide(squares, np.maximum(n - 1, 0))), n)


def _median(ordered: Floats, n: Ints) -> Floats:
    columns = np.indices(ordered.shape[1:], sparse=True)
    return np.asarray(ordered[np.maximum(n - 1, 0) // 2, *columns] + ordered[n // 2, *columns]) / 2


def median(values: Floats) -> Floats:
    """NaN, without a warning, where nothing is known."""
    return _median(np.sort(values, axis=0), np.isfinite(values).sum(axis=0))


def middle(values: np.ndarray) -> float:
    """The median of one short array, several times as quickly as numpy's. NaN if it is empty or holds a NaN."""
    ordered = np.sort(values)
    n = len(ordered)
    if not n or np.isnan(ordered[-1]):
        return np.nan
    return (float(ordered[(n - 1) // 2]) + float(ordered[n // 2])) / 2


def median_clip(values: Floats, sigmas: Floats | float, robust: bool = False) -> Floats:
    """Replace by NaN what lies more than `sigmas` standard deviations from the median.

    The deviation omits the highest and the lowest value, and fewer than five values are left alone
    (Gry et al. 2003, section 4.4.1.2). Many outliers inflate it until none is clipped; `robust` takes it
    from the values that lie close to the median, as judged by the median absolute deviation.
    """
    if not len(values):
        return values
    n = np.isfinite(values).sum(axis=0)
    ordered = np.sort(values, axis=0)
    distance = np.abs(values - _median(ordered, n))
    if robust:
        close = distance <= _CLOSE * SIGMA_PER_MAD * _median(np.sort(distance, axis=0), n)
        deviation = mean(np.where(close, values, np.nan)).deviation
    else:
        rank = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
        deviation = mean(np.where((rank > 0) & (rank < n - 1), ordered, np.nan)).deviation
    return np.where((n >= _FEWEST_TO_CLIP) & (distance > sigmas * deviation), np.nan, values)


def run_means(values: Floats, run_edges: Ints) -> tuple[Floats, Ints]:
    """Mean and count of each run of rows."""
    known = np.isfinite(values)
    n = sums(known, run_edges)
    return divide(sums(np.where(known, values, 0), run_edges), n), n


def run_statistics(values: Floats, run_edges: Ints) -> Mean:
    """The `mean` of each run of rows."""
    average, n = run_means(values, run_edges)
    squares, _ = run_means((values - spread(average, run_edges)) ** 2, run_edges)
    return Mean(average, np.sqrt(divide(squares * n, np.maximum(n - 1, 0))), n)
