"""Clipped means of repeated measurements, and spectra on a regular grid."""

from typing import NamedTuple

import numpy as np
import scipy

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, edges, spread
from isodb.algorithms.compiler import kernel, plain
from isodb.algorithms.routines import select_median
from isodb.algorithms.statistics import SIGMA_PER_MAD, middle
from isodb.algorithms.windows import MIRROR, REFLECT, sliding_medians

_NEIGHBOURS = 61  # measurements that a local scatter is taken over
_FINE = 3.0  # points to a line's width, from which two high points are no line either
_TAIL = 2  # points after a glitch that may be high too


class Means(NamedTuple):
    """By run, except for `share`."""

    value: Floats
    error: Floats
    n: Ints  # kept
    share: Floats  # of each measurement in its run's mean; 0 if it was clipped
    run_edges: Ints

    def of(self, values: Floats) -> Floats:
        """The mean of another quantity, with the same weights."""
        return np.add.reduceat(np.where(self.share > 0, self.share * values, 0), self.run_edges[:-1])


@kernel
def run_medians(values: Floats, run_edges: Ints) -> Floats:
    """The median of each run of `values`, in their unit. Run n lies between `run_edges` n and n + 1."""
    medians = np.empty(len(run_edges) - 1)
    ordered = values.copy()
    for run in range(len(medians)):
        medians[run] = select_median(ordered[run_edges[run] : run_edges[run + 1]])
    return medians


def local_scatter(deviations: Floats) -> Floats:
    """Robust standard deviation around each element, of values whose mean is 0."""
    return SIGMA_PER_MAD * sliding_medians(plain(np.abs(deviations)), _NEIGHBOURS, REFLECT)


def _excess(starts: Bools, value: Floats, error: Floats) -> Floats:
    """The factor, 1 at least, by which the runs around each value scatter more than their errors allow."""
    repeats = np.flatnonzero(~starts)
    if not len(repeats):
        return np.ones(len(value))
    variance = error**2
    steps = ((value[1:] - value[:-1]) / np.sqrt(variance[1:] + variance[:-1]))[repeats - 1]
    excess = np.empty(len(value))
    excess[repeats] = scatter = local_scatter(steps)
    firsts = np.flatnonzero(starts)
    excess[firsts] = np.interp(firsts, repeats, scatter)
    return np.maximum(excess, 1)


def stand_out(starts: Bools, value: Floats, error: Floats, sigmas: float) -> Bools:
    """Which values lie `sigmas` above the median of their run, while most of the run agree. All must be finite."""
    bounds = edges(starts)
    distance = (value - spread(run_medians(value, bounds), bounds)) / (_excess(starts, value, error) * error)
    n_wild = np.add.reduceat(np.abs(distance) > sigmas, bounds[:-1], dtype=int)
    return (distance > sigmas) & spread(2 * n_wild < np.diff(bounds), bounds)


def _sums_around(values: Floats, size: int) -> Floats:
    """Of so many values around each, with the series reflected at its ends."""
    places = np.arange(-((size - 1) // 2), len(values) + size // 2) % (2 * len(values))
    return np.convolve(values[np.minimum(places, 2 * len(values) - 1 - places)], np.ones(size), "valid")


def clipped_means(starts: Bools, value: Floats, error: Floats, sigmas: float) -> Means:
    """Weighted mean of each run, without values more than `sigmas` from its median. All must be finite.

    A few scans do not tell their own scatter. So the stated errors are used, enlarged where the runs around scatter
    more than those allow. A run that would lose half its values or more keeps all, and gets the error of their scatter.
    """
    bounds = edges(starts)
    first, n = bounds[:-1], np.diff(bounds)

    def total(values: Floats | Bools) -> Floats:
        return np.add.reduceat(values, first, dtype=float)

    excess = _excess(starts, value, error)
    wild = np.abs(value - spread(run_medians(value, bounds), bounds)) > sigmas * excess * error
    undecided = 2 * total(wild) >= n
    kept = ~wild | spread(undecided, bounds)
    weight = np.where(kept, (error.min() / error) ** 2, 0)
    share = weight / spread(total(weight), bounds)
    mean, n_kept = total(share * value), total(kept)
    squares = total(kept * ((value - spread(mean, bounds)) / error) ** 2)
    freedom = n_kept - 1
    reach = max(round(_NEIGHBOURS * len(n) / len(value)), 1)
    around = (_sums_around(np.where(undecided, 0, part), reach) for part in (squares, freedom))
    variance = np.fmax(np.fmax(divide(*around), 1), np.where(undecided, divide(squares, freedom), 1))
    return Means(mean, np.sqrt(variance * total((share * error) ** 2)), n_kept.astype(int), share, bounds)


def lone_errors(starts: Bools, value: Floats, error: Floats, n: Ints, sigmas: float) -> Floats:
    """The errors of means of `n` values each, enlarged where a lone value stands out from both its neighbours.

    Nothing has checked it for a glitch, so it may be off by as much. `starts` marks each spectrum's first point.
    """
    before, after = value - np.roll(value, 1), value - np.roll(value, -1)
    before, after = np.where(starts, after, before), np.where(np.roll(starts, -1), before, after)
    distance = np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)
    is_doubtful = (n == 1) & (middle(n) >= 2) & (distance > sigmas * error)
    return np.where(is_doubtful, distance, error)


def spike_errors(value: Floats, error: Floats, sampling: Floats, sigmas: float) -> Floats:
    """The errors of a spectrum, enlarged where a point stands out more sharply than a line can, and in its tail.

    `sampling` is the number of points to a line's width, or 0 for a point that a repeat has checked.
    """
    sharp, whole = (np.abs(value - sliding_medians(plain(value), size, MIRROR)) for size in (5, 11))
    # A median of five takes under a third of a line's height, but all of a spike's.
    is_spike = (sampling > _FINE) & (sharp > sigmas * error) & (sharp > 0.6 * whole)
    # With fewer points, one of its neighbours still has this share of a Gaussian line's highest.
    share = 16.0 ** -(np.maximum(sampling, 0.1) ** -2)
    beside = scipy.ndimage.maximum_filter(whole, footprint=[True, False, True], mode="mirror")
    is_spike |= (share * whole - beside > sigmas * error) & (2 * beside < share * whole)
    is_near = scipy.ndimage.maximum_filter1d(is_spike, 2 * _TAIL + 1) & (sampling > 0)
    return np.where(is_spike | (is_near & (whole > 2 * error)), np.maximum(sharp, whole), error)


class Rebinning(NamedTuple):
    """Each pair of a point and a bin that overlap."""

    bins: Ints  # numbers of those that the points cover; bin n runs from n - 0.5 to n + 0.5
    point: Ints
    target: Ints  # index into `bins`
    share: Floats  # of the bin

    def mean(self, values: Floats) -> Floats:
        """A value for each bin, from one for each point, in the same unit."""
        return np.asarray(np.bincount(self.target, self.share * values[self.point], len(self.bins)), float)

    def total(self, counts: Floats) -> Floats:
        """Counts shared out among the bins, rather than averaged."""
        whole = np.bincount(self.point, self.share, len(counts))
        return self.mean(divide(counts, whole))

    def error(self, errors: Floats) -> Floats:
        """The error of each bin's `mean`, from the independent errors of the points."""
        return np.sqrt(np.bincount(self.target, (self.share * errors[self.point]) ** 2, len(self.bins)))


def rebinning(x: Floats, reach: float) -> Rebinning:
    """Flux-conserving overlaps of points, in rising order and in units of the new bins, with those bins.

    A point stands for the range half way to its neighbours, but `reach` at most. Bins covered under 90% are left out.
    """
    half = np.minimum(np.diff(x) / 2, reach) if len(x) > 1 else np.array([reach])
    low = x - np.append(half[0], half)[: len(x)]
    high = x + np.append(half, half[-1])[: len(x)]
    first = np.floor(low + 0.5).astype(int)
    last = np.floor(high + 0.5).astype(int)
    point = np.repeat(np.arange(len(x)), last - first + 1)
    number = first[point] + np.arange(len(point)) - np.searchsorted(point, point)
    overlap = np.minimum(high[point], number + 0.5) - np.maximum(low[point], number - 0.5)
    _, target = np.unique(number, return_inverse=True)
    covered = np.bincount(target, overlap)[target]
    whole = covered >= 0.9
    bins, target = np.unique(number[whole], return_inverse=True)
    return Rebinning(bins, point[whole], target, overlap[whole] / covered[whole])


def interpolated(at: Floats, x: Floats, values: Floats, widest: Floats) -> Floats:
    """Linear interpolation between points in rising order; NaN farther than `widest` from the nearest."""
    after = np.clip(np.searchsorted(x, at), 0, len(x) - 1)
    distance = np.minimum(np.abs(x[after] - at), np.abs(x[np.maximum(after - 1, 0)] - at))
    return np.where(distance <= widest, np.interp(at, x, values), np.nan)
