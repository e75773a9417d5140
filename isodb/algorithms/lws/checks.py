"""What one detector's own ramps say against its spectrum. Fluxes and their errors may be in any one unit."""

from typing import NamedTuple

import numpy as np
import scipy

from isodb.algorithms import splits
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, spread
from isodb.algorithms.compiler import plain
from isodb.algorithms.lws import halves
from isodb.algorithms.lws.strong import brightest
from isodb.algorithms.splits import AGREEMENT, Split
from isodb.algorithms.statistics import mean, median_clip

_BLOCK = 8  # positions that are averaged, so that a slow disagreement stands out
_MOST_BY_HITS = 0.03  # share of the ramps that particle hits may saturate


class Ramps(NamedTuple):
    """One detector's valid ramps, in order of position and then of time."""

    position: Ints  # the same where the mechanism repeats one
    flux: Floats
    error: Floats


def _differences(ramps: Ramps, is_first: Bools) -> tuple[Floats, Floats, float]:
    position = np.array(ramps.position, np.int64)
    return halves.differences(position, plain(ramps.flux), plain(ramps.error), np.array(is_first, bool))


def _surest(difference: Floats, error: Floats, level: float, sizes: tuple[int, ...]) -> Split:
    """The most significant of the tests in blocks of each size, relative to the level."""
    tests = [splits.judge(*halves.in_blocks(difference, error, size)) for size in sizes]
    found = max(tests, key=lambda split: split.sigmas)
    return Split(found.excess / level, found.sigmas)


def lag(ramps: Ramps, is_forward: Bools) -> Split:
    """Forward against backward scans, relative to the flux (section 6.9). A drift's constant offset does not count."""
    difference, error, level = _differences(ramps, is_forward)
    if not len(difference):
        return AGREEMENT
    weight = error**-2.0
    return _surest(difference - weight @ difference / weight.sum(), error, level, (2, _BLOCK))


def change(ramps: Ramps) -> Split:
    """The first half of the ramps at each position against the second, relative to the flux."""
    bounds = edges(changes(ramps.position))
    is_early = 2 * np.arange(bounds[-1]) < spread(bounds[:-1] + bounds[1:], bounds)
    difference, error, level = _differences(ramps, is_early)
    return _surest(difference, error, level, (2 * _BLOCK, len(error))) if len(difference) else AGREEMENT


def saturates(position: Ints, is_saturated: Bools) -> bool:
    """Whether ramps saturate at the same or neighbouring positions more often than particle hits would make them."""
    if not is_saturated.any():
        return False
    _, place = np.unique(position, return_inverse=True)
    totals = (np.bincount(place), np.bincount(place, is_saturated))
    chance = min(float(is_saturated.mean()), _MOST_BY_HITS)
    for width in (1, 2, 4, 16):
        n, saturated = (np.convolve(total, np.ones(width)) for total in totals)
        if ((2 * saturated >= n) & (scipy.special.bdtrc(saturated - 1, n.astype(int), chance) < 1e-6)).any():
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
