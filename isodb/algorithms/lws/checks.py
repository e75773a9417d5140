"""What one detector's own ramps say against its spectrum. Fluxes and their errors may be in any one unit."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from isodb.algorithms import splits
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, spread
from isodb.algorithms.compiler import kernel, plain
from isodb.algorithms.lws.strong import brightest
from isodb.algorithms.routines import select_median
from isodb.algorithms.splits import AGREEMENT, Split
from isodb.algorithms.statistics import SIGMA_PER_MAD, mean, median_clip, middle

_BLOCK = 8  # positions that are averaged, so that a slow disagreement stands out
_FEWEST_POSITIONS = 12
_AROUND = 15  # positions: twice a glitch with its tail, where that lies at the end of a scan, and more
_MEDIAN_ERROR = 1.2  # over that of the mean, for a few values
_MOST_BY_HITS = 0.03  # share of the ramps that particle hits may saturate


class Ramps(NamedTuple):
    """One detector's valid ramps, in order of position and then of time."""

    position: Ints  # the same where the mechanism repeats one
    flux: Floats
    error: Floats


class _Halves(NamedTuple):
    difference: Floats  # by position that both have
    error: Floats
    lower: Floats  # the flux of the fainter half, which has no glitch
    level: float  # the mean flux there, or the noise where that is larger


@kernel
def _paired(ramps: Ramps, is_first: Bools) -> tuple[Floats, Floats]:
    """The medians of both halves and their errors, by half and by position that both have."""
    n_ramps = len(is_first)
    medians, errors = np.empty((2, n_ramps)), np.empty((2, n_ramps))
    chosen = np.empty(n_ramps)
    start = n_pairs = 0
    for stop in range(1, n_ramps + 1):
        if stop < n_ramps and ramps.position[stop] == ramps.position[start]:
            continue
        has_both = True
        for half in range(2):
            n, variance = 0, 0.0
            for ramp in range(start, stop):
                if is_first[ramp] == (half == 0):
                    chosen[n] = ramps.flux[ramp]
                    variance += ramps.error[ramp] ** 2
                    n += 1
            medians[half, n_pairs] = select_median(chosen[:n])
            errors[half, n_pairs] = np.sqrt(variance) / n * (_MEDIAN_ERROR if n > 2 else 1)
            has_both &= n > 0
        n_pairs += has_both
        start = stop
    return medians[:, :n_pairs], errors[:, :n_pairs]


def _halves(ramps: Ramps, is_first: Bools) -> _Halves | None:
    """Errors are enlarged to the scatter from position to position, which no slow disagreement adds to."""
    ramps = Ramps(np.array(ramps.position, np.int64), plain(ramps.flux), plain(ramps.error))
    (first, second), errors = _paired(ramps, np.array(is_first, bool))
    if len(first) < _FEWEST_POSITIONS:
        return None
    difference = first - second
    error = np.hypot(*errors)
    steps = np.diff(difference) / np.hypot(error[1:], error[:-1])
    error *= max(SIGMA_PER_MAD * middle(np.abs(steps)), 1)
    level = np.hypot(np.mean(first + second) / 2, middle(error))
    return _Halves(difference, error, np.minimum(first, second), float(level))


def _relative(split: Split, level: float) -> Split:
    return Split(split.excess / level, split.sigmas)


def _without_glitches(halves: _Halves) -> Floats:
    """The differences, but for those that are too sharp for a lag, or larger than any line nearby that could lag."""
    difference, limit = halves.difference, 3 * halves.error
    features = np.maximum(halves.lower - ndimage.median_filter(halves.lower, _AROUND, mode="nearest"), 0)
    for size, allowed in ((_AROUND, np.maximum(ndimage.maximum_filter1d(features, _AROUND), limit)), (5, limit)):
        usual = ndimage.median_filter(difference, size, mode="mirror")
        difference = np.where(np.abs(difference - usual) > allowed, usual, difference)
    return difference


def lag(ramps: Ramps, is_forward: Bools) -> Split:
    """Forward against backward scans, relative to the flux (section 6.9). A drift's constant offset does not count."""
    if (halves := _halves(ramps, is_forward)) is None:
        return AGREEMENT
    difference = _without_glitches(halves)
    difference = difference - np.average(difference, weights=(halves.error.min() / halves.error) ** 2)
    tests = (splits.compare(*splits.in_blocks(difference, halves.error, size)) for size in (2, _BLOCK))
    return _relative(max(tests, key=lambda split: split.sigmas), halves.level)


def change(ramps: Ramps) -> Split:
    """The first half of the ramps at each position against the second, relative to the flux."""
    bounds = edges(changes(ramps.position))
    is_early = 2 * (np.arange(bounds[-1]) - spread(bounds[:-1], bounds)) < spread(np.diff(bounds), bounds)
    if (halves := _halves(ramps, is_early)) is None:
        return AGREEMENT
    sizes = (2 * _BLOCK, len(halves.error))
    difference = _without_glitches(halves)
    tests = (splits.compare(*splits.in_blocks(difference, halves.error, size)) for size in sizes)
    return _relative(max(tests, key=lambda split: split.sigmas), halves.level)


def saturates(position: Ints, is_saturated: Bools) -> bool:
    """Whether ramps saturate at the same or neighbouring positions more often than particle hits would make them."""
    if not is_saturated.any():
        return False
    _, place = np.unique(position, return_inverse=True)
    totals = (np.bincount(place), np.bincount(place, is_saturated))
    chance = min(float(is_saturated.mean()), _MOST_BY_HITS)
    for width in (1, 2, 4, 16):
        n, saturated = (np.convolve(total, np.ones(width)) for total in totals)
        if ((2 * saturated >= n) & (special.bdtrc(saturated - 1, n.astype(int), chance) < 1e-6)).any():
            return True
    return False


def sag(loss: Floats, current: Floats) -> Floats:
    """By detector: the share that its brightest ramps lose, where that is certain to 4 sigma; else 0 (section 5.7).

    Both are by ramp and detector, and NaN where a ramp is invalid. `loss` is each ramp's own share.
    """
    is_bright = brightest(current)
    # Sorting brings each detector's values to the first quarter of the rows, and the others can go.
    losses = np.sort(np.where(is_bright, loss, np.nan), axis=0)[: is_bright.sum(axis=0).max(initial=1)]
    found = mean(median_clip(losses, 3.0, robust=True))
    return np.where(divide(found.value, found.error) > 4, found.value, 0)
