"""Statistics of the frames of each configuration."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide
from isodb.algorithms.compiler import kernel

_FEWEST = 4
_PIECE = 128  # runs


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
        mean = means[run]
        square = squares[run]
        count = n[run]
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
    means = np.zeros(shape)
    squares = np.zeros(shape)
    n = np.zeros(shape, np.int64)
    _moments(np.require(values, np.float32, ["C", "W"]), run_edges.astype(np.int64), means, squares, n)
    return Means(means, np.sqrt(divide(squares, np.maximum(n - 1, 0))), n)


def _pieces(run_edges: Ints) -> Iterator[tuple[slice, Ints]]:
    """The frames of some runs at a time, and those runs' edges, counted from their first frame."""
    for first in range(0, len(run_edges) - 1, _PIECE):
        own = run_edges[first : first + _PIECE + 1]
        yield slice(own[0], own[-1]), own - own[0]


def mean_differences(values: Floats, others: Floats, run_edges: Ints) -> Floats:
    """Each run's mean of the values minus the others, where both are known."""
    means = [run_statistics(values[frames] - others[frames], own).value for frames, own in _pieces(run_edges)]
    return np.concatenate(means)


def late_minus_early(values: Floats, run_edges: Ints, skipped: Ints | int = 0) -> Floats:
    """The mean of each run's second half minus that of its first. The `skipped` first frames of each are NaN."""
    middles = (run_edges[:-1] + skipped + run_edges[1:]) // 2
    found = []
    for frames, own in _pieces(run_edges):
        within = middles[(middles >= frames.start) & (middles < frames.stop)] - frames.start
        halves = run_statistics(values[frames], np.sort(np.append(own, within))).value
        found.append(halves[1::2] - halves[::2])
    return np.concatenate(found)


def part_of_runs(run_edges: Ints, first: int, end: int) -> tuple[Ints, slice]:
    """The edges of the runs within these frames, counted from the first, and which of all runs they are."""
    own = slice(int(np.searchsorted(run_edges, first, "right")) - 1, int(np.searchsorted(run_edges, end)))
    return run_edges[own.start : own.stop + 1].clip(first, end) - first, own
