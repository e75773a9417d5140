"""Clipped means of repeated measurements, and spectra on a regular grid."""

from typing import NamedTuple

import numpy as np
import scipy

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, edges, owners, spread, starts_of, sums
from isodb.algorithms.compiler import kernel, plain, routine
from isodb.algorithms.routines import select_median
from isodb.algorithms.statistics import SIGMA_PER_MAD
from isodb.algorithms.windows import MIRROR, REFLECT, slide_median, sliding_medians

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
        return sums(np.where(self.share > 0, self.share * values, 0), self.run_edges)


@routine
def scatter_around(deviations: Floats) -> Floats:
    """Robust standard deviation around each element, of values whose mean is 0. They are overwritten."""
    for place in range(len(deviations)):
        deviations[place] = SIGMA_PER_MAD * abs(deviations[place])
    return slide_median(deviations, _NEIGHBOURS, REFLECT)


def local_scatter(deviations: Floats) -> Floats:
    """`scatter_around`, for Python."""
    return SIGMA_PER_MAD * sliding_medians(plain(np.abs(deviations)), _NEIGHBOURS, REFLECT)


@routine
def at_all(starts: Bools, of_repeats: Floats, found: Floats) -> None:
    """Spread values that are known for all but the first of each run over all elements, by interpolation."""
    n, last = 0, -1
    for place in range(len(starts)):
        if not starts[place]:
            found[place] = of_repeats[n]
            for gap in range(last + 1, place):
                before = found[last] if n else found[place]
                found[gap] = before + (found[place] - before) * (gap - last) / (place - last)
            n, last = n + 1, place
    for gap in range(last + 1, len(starts)):
        found[gap] = found[last]


@routine
def _distances(starts: Bools, value: Floats, error: Floats) -> Floats:
    """Of one series: how far each value lies above the median of its run, in errors.

    Those are enlarged by the factor by which the runs around it scatter more than their errors allow.
    """
    excess, spare = np.ones(len(value)), np.empty(len(value))
    n = 0
    for place in range(1, len(value)):
        spare[n] = (value[place] - value[place - 1]) / np.sqrt(error[place] ** 2 + error[place - 1] ** 2)
        n += not starts[place]
    if n:
        at_all(starts, scatter_around(spare[:n]), excess)
    start = 0
    for stop in range(1, len(value) + 1):
        spare[stop - 1] = value[stop - 1]
        if stop == len(value) or starts[stop]:
            median = select_median(spare[start:stop])
            for place in range(start, stop):
                excess[place] = (value[place] - median) / (max(excess[place], 1) * error[place])
            start = stop
    return excess


@kernel
def _all_distances(starts: Bools, value: Floats, error: Floats, series: Ints) -> Floats:
    found = np.empty(len(value))
    for number in range(len(series) - 1):
        first, stop = series[number], series[number + 1]
        for place, distance in enumerate(_distances(starts[first:stop], value[first:stop], error[first:stop])):
            found[first + place] = distance
    return found


def distances(starts: Bools, value: Floats, error: Floats, series: Ints | None = None) -> Floats:
    """`_distances` in each series, whose edges `series` are at starts of runs; by default there is one."""
    series = np.array([0, len(value)] if series is None else series, np.int64)
    return _all_distances(np.array(starts), plain(value), plain(error), series)


def stand_out(starts: Bools, value: Floats, error: Floats, sigmas: float, series: Ints | None = None) -> Bools:
    """Which values lie `sigmas` above the median of their run, while most of the run agree. All must be finite."""
    bounds = edges(starts)
    distance = distances(starts, value, error, series)
    return (distance > sigmas) & spread(2 * sums(np.abs(distance) > sigmas, bounds) < np.diff(bounds), bounds)


@kernel
def _means(bounds: Ints, value: Floats, error: Floats, wild: Bools, series: Ints, share: Floats) -> Floats:
    """Rows of each run's mean, its error and the number kept. `series` are edges among the runs."""
    found = np.empty((3, len(bounds) - 1))
    squares, freedom, least = np.zeros(len(bounds) - 1), np.zeros(len(bounds) - 1), np.ones(len(bounds) - 1)
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        n_wild = 0
        for place in range(start, stop):
            n_wild += wild[place]
        is_undecided = 2 * n_wild >= stop - start
        total = mean = variance = chi_square = 0.0
        for place in range(start, stop):
            share[place] = (error[start] / error[place]) ** 2 if is_undecided or not wild[place] else 0.0
            total += share[place]
        for place in range(start, stop):
            share[place] /= total
            mean += share[place] * value[place]
            variance += (share[place] * error[place]) ** 2
        for place in range(start, stop):
            chi_square += ((value[place] - mean) / error[place]) ** 2 if share[place] else 0.0
        n_kept = stop - start - (0 if is_undecided else n_wild)
        found[0, run], found[1, run], found[2, run] = mean, variance, n_kept
        if not is_undecided:
            squares[run], freedom[run] = chi_square, n_kept - 1
        elif n_kept > 1:
            least[run] = max(chi_square / (n_kept - 1), 1)
    for number in range(len(series) - 1):
        first, n = series[number], series[number + 1] - series[number]
        reach = max(round(_NEIGHBOURS * n / max(bounds[first + n] - bounds[first], 1)), 1)
        for run in range(n):
            chi_square = degrees = 0.0
            for near in range(run - (reach - 1) // 2, run + reach // 2 + 1):
                other = near if 0 <= near < n else min(near % (2 * n), 2 * n - 1 - near % (2 * n))
                chi_square += squares[first + other]
                degrees += freedom[first + other]
            excess = max(chi_square / degrees if degrees else 1.0, least[first + run])
            found[1, first + run] = np.sqrt(excess * found[1, first + run])
    return found


def clipped_means(starts: Bools, value: Floats, error: Floats, sigmas: float, series: Ints | None = None) -> Means:
    """Weighted mean of each run, without values more than `sigmas` from its median. All must be finite.

    A few scans do not tell their own scatter. So the stated errors are used, enlarged where the runs around in the
    same series scatter more than those allow. A run that would lose half its values or more keeps all, and gets the
    error of their scatter.
    """
    bounds = edges(starts)
    wild = np.abs(distances(starts, value, error, series)) > sigmas
    share = np.empty(len(value))
    of_runs = bounds.searchsorted([0, len(value)] if series is None else series)
    mean, mean_error, n = _means(bounds, plain(value), plain(error), wild, of_runs, share)
    return Means(mean, mean_error, n.astype(int), share, bounds)


def lone_errors(starts: Bools, value: Floats, error: Floats, is_lone: Bools, sigmas: float) -> Floats:
    """The errors of a spectrum, enlarged where a lone value stands out from both its neighbours.

    No repeat has checked it for a glitch, so it may be off by as much. `starts` marks each spectrum's first point.
    """
    before, after = value - np.roll(value, 1), value - np.roll(value, -1)
    ends = np.roll(starts, -1)
    before, after = np.where(starts, after, before), np.where(ends, before, after)
    distance = np.minimum(np.abs(before), np.abs(after)) * (before * after > 0) * ~(starts & ends)
    return np.where(is_lone & (distance > sigmas * error), distance, error)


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
    part: Ints  # of each of those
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


def rebinning(x: Floats, reach: float, parts: Ints) -> Rebinning:
    """Flux-conserving overlaps of points with new bins. `x` is in units of those, and rises between the edges `parts`.

    A point stands for the range half way to its neighbours, but `reach` at most. Bins covered under 90% are left out.
    """
    starts = starts_of(parts)
    before = np.minimum(np.diff(x, prepend=-np.inf) / 2, reach)
    after, ends = np.roll(before, -1), np.roll(starts, -1)
    low = x - np.where(starts, np.where(ends, reach, after), before)
    high = x + np.where(ends, np.where(starts, reach, before), after)
    first = np.floor(low + 0.5).astype(int)
    last = np.floor(high + 0.5).astype(int)
    point = np.repeat(np.arange(len(x)), last - first + 1)
    number = first[point] + np.arange(len(point)) - np.searchsorted(point, point)
    overlap = np.minimum(high[point], number + 0.5) - np.maximum(low[point], number - 0.5)
    cells, target = np.unique([owners(parts)[point], number], axis=1, return_inverse=True)
    covered = np.bincount(target, overlap)
    is_whole = covered >= 0.9
    kept = is_whole[target]
    part, bins = cells[:, is_whole]
    return Rebinning(
        bins, part, point[kept], (np.cumsum(is_whole) - 1)[target[kept]], (overlap / covered[target])[kept]
    )


def interpolated(at: Floats, x: Floats, values: Floats, widest: Floats) -> Floats:
    """Linear interpolation between points in rising order; NaN farther than `widest` from the nearest."""
    after = np.clip(np.searchsorted(x, at), 0, len(x) - 1)
    distance = np.minimum(np.abs(x[after] - at), np.abs(x[np.maximum(after - 1, 0)] - at))
    return np.where(distance <= widest, np.interp(at, x, values), np.nan)
