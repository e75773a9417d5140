"""Statistics of the frames of each configuration."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide, kernel

_FEWEST = 4


class Means(NamedTuple):
    """A row for each run."""

    value: Floats
    rms: Floats  # sample standard deviation; NaN for fewer than two frames
    n: Ints

    @property
    def error(self) -> Floats:
        """Of the mean. With too few frames to show its scatter, a pixel has at least the array's mean one."""
        typical = divide(np.nansum(self.rms, axis=1), np.isfinite(self.rms).sum(axis=1))
        return divide(np.where(self.n >= _FEWEST, self.rms, np.fmax(self.rms, typical[:, None])), np.sqrt(self.n))


@kernel
def _moments(values: Floats, run_edges: Ints, means: Floats, squares: Floats, n: Ints) -> None:
    for run in range(len(run_edges) - 1):
        mean, square, count = means[run], squares[run], n[run]
        for frame in range(run_edges[run], run_edges[run + 1]):
            for p in range(len(mean)):
                value = values[frame, p]
                mean[p] += value if value == value else 0.0
                count[p] += value == value
        for p in range(len(mean)):
            mean[p] /= count[p]
        for frame in range(run_edges[run], run_edges[run + 1]):
            for p in range(len(mean)):
                away = values[frame, p] - mean[p]
                square[p] += away * away if away == away else 0.0


def run_statistics(values: Floats, run_edges: Ints) -> Means:
    """Mean, rms and number of the known values of each run (section 1)."""
    shape = (len(run_edges) - 1, values.shape[1])
    means, squares, n = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64)
    _moments(np.require(values, np.float32, ["C", "W"]), run_edges.astype(np.int64), means, squares, n)
    return Means(means, np.sqrt(divide(squares, np.maximum(n - 1, 0))), n)
