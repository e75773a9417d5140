"""The compiled parts of the split tests in `checks`. Fluxes and their errors may be in any one unit."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.routines import select_median
from isodb.algorithms.statistics import SIGMA_PER_MAD
from isodb.algorithms.windows import MIRROR, NEAREST, slide_median

_FEWEST_POSITIONS = 12
_AROUND = 15  # positions: twice a glitch with its tail, where that lies at the end of a scan, and more
_SHARP = 5  # positions
_BLOCK = 8  # positions that are averaged, so that a slow disagreement stands out
_MEDIAN_ERROR = 1.2  # over that of the mean, for a few values


@routine
def _paired(position: Ints, flux: Floats, error: Floats, is_first: Bools, medians: Floats, variance: Floats) -> int:
    """Fill in the medians of both halves, and the variance of their difference, at each position that both have."""
    n_ramps = len(flux)
    chosen = np.empty(n_ramps)
    start = n_pairs = 0
    for stop in range(1, n_ramps + 1):
        if stop < n_ramps and position[stop] == position[start]:
            continue
        has_both = True
        variance[n_pairs] = 0
        for half in range(2):
            n, squares = 0, 0.0
            for ramp in range(start, stop):
                chosen[n] = flux[ramp]
                is_own = is_first[ramp] == (half == 0)
                squares += error[ramp] ** 2 if is_own else 0.0
                n += is_own
            medians[half, n_pairs] = select_median(chosen[:n])
            variance[n_pairs] += squares * ((_MEDIAN_ERROR if n > 2 else 1.0) / n) ** 2
            has_both &= n > 0
        n_pairs += has_both
        start = stop
    return n_pairs


@routine
def _remove_glitches(difference: Floats, error: Floats, lower: Floats) -> None:
    """Replace the differences that are larger than any line nearby that could lag, or too sharp for a lag.

    `lower` is the flux of the fainter half, which has no glitch.
    """
    n = len(difference)
    continuum = slide_median(lower, _AROUND, NEAREST)
    for size in (_AROUND, _SHARP):
        usual = slide_median(difference, size, MIRROR)
        for place in range(n):
            allowed = 3 * error[place]
            if size == _AROUND and abs(difference[place] - usual[place]) > allowed:
                for other in range(max(place - size // 2, 0), min(place + size // 2 + 1, n)):
                    allowed = max(allowed, lower[other] - continuum[other])
            if abs(difference[place] - usual[place]) > allowed:
                difference[place] = usual[place]


@routine
def _differences(position: Ints, flux: Floats, error: Floats, is_first: Bools) -> tuple[Floats, Floats, float]:
    """The first half less the second at each position that both have, their errors, and the level to judge them by.

    Errors are enlarged to the scatter from position to position, which no slow disagreement adds to. The level is the
    mean flux, or the noise where that is larger. Too few positions give none.
    """
    medians, variance = np.empty((2, len(flux))), np.empty(len(flux))
    n = _paired(position, flux, error, is_first, medians, variance)
    difference, noise, lower, spare = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    if n < _FEWEST_POSITIONS:
        return difference[:0], noise[:0], np.nan
    total = 0.0
    for place in range(n):
        first, second = medians[0, place], medians[1, place]
        difference[place] = first - second
        lower[place] = min(first, second)
        total += first + second
    for place in range(n - 1):
        spare[place] = abs(difference[place + 1] - difference[place]) / np.sqrt(variance[place + 1] + variance[place])
    excess = max(SIGMA_PER_MAD * select_median(spare[: n - 1]), 1.0)
    for place in range(n):
        noise[place] = spare[place] = excess * np.sqrt(variance[place])
    _remove_glitches(difference, noise, lower)
    return difference, noise, np.sqrt((total / (2 * n)) ** 2 + select_median(spare) ** 2)


@routine
def _in_blocks(difference: Floats, error: Floats, size: int) -> tuple[int, float, float]:
    """Of the weighted means of `size` successive differences: their number, their chi-square, and their weights' sum.

    A slow disagreement stands out in such means.
    """
    n = 0
    chi_square = total_weight = 0.0
    for start in range(0, len(difference), size):
        weight = weighted = 0.0
        for place in range(start, min(start + size, len(difference))):
            weight += 1 / error[place] ** 2
            weighted += difference[place] / error[place] ** 2
        n += 1
        chi_square += weighted**2 / weight
        total_weight += weight
    return n, chi_square, total_weight


@routine
def _is_early(position: Ints) -> Bools:
    """The first half of the ramps at each position."""
    is_early = np.empty(len(position), np.bool_)
    start = 0
    for stop in range(1, len(position) + 1):
        if stop == len(position) or position[stop] != position[start]:
            for ramp in range(start, stop):
                is_early[ramp] = 2 * ramp < start + stop
            start = stop
    return is_early


@kernel
def tests(position: Ints, flux: Floats, error: Floats, is_forward: Bools, detectors: Ints) -> Floats:
    """The sums of `_in_blocks` and the level, by split, size of block and detector.

    The splits are forward against backward, where a drift's constant offset does not count, and early against late.
    """
    found = np.zeros((4, 2, 2, len(detectors) - 1))
    for detector in range(len(detectors) - 1):
        own = slice(detectors[detector], detectors[detector + 1])
        for split in range(2):
            is_first = _is_early(position[own]) if split else is_forward[own]
            difference, noise, level = _differences(position[own], flux[own], error[own], is_first)
            weight = weighted = 0.0
            for place in range(0 if split else len(noise)):
                weight += 1 / noise[place] ** 2
                weighted += difference[place] / noise[place] ** 2
            for place in range(0 if split else len(noise)):
                difference[place] -= weighted / weight
            for number, size in enumerate((2 * _BLOCK, max(len(noise), 1)) if split else (2, _BLOCK)):
                n, chi_square, total_weight = _in_blocks(difference, noise, size)
                for plane, value in enumerate((float(n), chi_square, total_weight, level if n else 1.0)):
                    found[plane, split, number, detector] = value
    return found
