"""Statistics down the columns of an array, leaving out NaN."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide

_FEWEST_TO_CLIP = 5


class Mean(NamedTuple):
    value: Floats
    deviation: Floats  # sample standard deviation; NaN for fewer than two values
    n: Ints

    @property
    def error(self) -> Floats:
        return divide(self.deviation, np.sqrt(self.n))


def mean(values: Floats) -> Mean:
    n = np.isfinite(values).sum(axis=0)
    average = divide(np.nansum(values, axis=0), n)
    squares = np.nansum((values - average) ** 2, axis=0)
    return Mean(average, np.sqrt(divide(squares, np.maximum(n - 1, 0))), n)


def median_clip(values: Floats, sigmas: Floats | float, passes: int = 1) -> Floats:
    """Replace by NaN what lies more than `sigmas` standard deviations from the median.

    The deviation omits the highest and the lowest value, and fewer than five values are left alone
    (Gry et al. 2003, section 4.4.1.2, which makes one pass).
    """
    rank = np.arange(len(values))[:, None]
    for _ in range(passes if len(values) else 0):
        ordered = np.sort(values, axis=0)
        n = np.isfinite(values).sum(axis=0)
        median = np.take_along_axis(ordered, np.stack([np.maximum(n - 1, 0) // 2, n // 2]), axis=0).mean(axis=0)
        deviation = mean(np.where((rank > 0) & (rank < n - 1), ordered, np.nan)).deviation
        outlier = (n >= _FEWEST_TO_CLIP) & (np.abs(values - median) > sigmas * deviation)
        if not outlier.any():
            break
        values = np.where(outlier, np.nan, values)
    return values


def run_means(values: Floats, run_edges: Ints) -> tuple[Floats, Ints]:
    """Mean and count of each run of rows."""
    known = np.isfinite(values)
    n = np.add.reduceat(known.astype(np.int64), run_edges[:-1], axis=0)
    return divide(np.add.reduceat(np.where(known, values, 0), run_edges[:-1], axis=0), n), n
