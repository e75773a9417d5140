"""The two deglitchers of read-outs (section 5.1). Arrays have a row per pixel; `good` marks usable read-outs."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, kernel
from isodb.algorithms.statistics import SIGMA_PER_MAD

_FEWEST_PAIRS = 5
_CLEAR_OF_ZERO = 5.0  # deviations


@kernel
def _pairs(time: Floats, volts: Floats, good: Bools, first: int, stop: int, n: int, rate: Floats, ends: Ints) -> int:
    """Append the gradients between a ramp's usable read-outs, and where each ends; return the new count."""
    before = -1
    for i in range(first, stop):
        if good[i]:
            if before >= 0:
                rate[n], ends[n] = (volts[i] - volts[before]) / (time[i] - time[before]), i
                n += 1
            before = i
    return n


@kernel
def _moments(values: Floats, skip: Bools) -> tuple[float, float]:
    """Mean and sample deviation."""
    n, total, squares = 0, 0.0, 0.0
    for i in range(len(values)):
        if not skip[i]:
            n, total = n + 1, total + values[i]
    for i in range(len(values)):
        if not skip[i]:
            squares += (values[i] - total / n) ** 2
    return total / n, np.sqrt(squares / (n - 1))


@kernel
def repair_ramps(
    time: Floats, volts: Floats, good: Bools, first: Ints, stop: Ints, fewest: int, sigmas: float, iterations: int
) -> tuple[Floats, Bools]:
    """PIA's ramp_deglitch: an outlying rise, and the one after it, become the ramp's mean rise.

    Returns the repaired volts, and True at the read-out after each jump.
    """
    repaired, jumps = volts.copy(), np.zeros(volts.shape, np.bool_)
    rate, ends, skip = np.empty(len(time)), np.empty(len(time), np.int64), np.zeros(len(time), np.bool_)
    for pixel in range(len(volts)):
        for ramp in range(len(first)):
            for _ in range(iterations):
                n = _pairs(time, repaired[pixel], good[pixel], first[ramp], stop[ramp], 0, rate, ends)
                if n + 1 < fewest:
                    break
                highest = 0
                for k in range(n):
                    highest = k if rate[k] > rate[highest] else highest
                skip[highest] = True
                mean, deviation = _moments(rate[:n], skip)
                skip[highest] = False
                limit = mean + max(sigmas * deviation, 1e-9 * abs(mean))  # rounding is no glitch
                if rate[highest] <= limit:
                    break
                shift, before = 0.0, ends[0] - 1
                while not good[pixel, before]:
                    before -= 1
                for k in range(n):
                    if rate[k] > limit or (k > 0 and rate[k - 1] > limit):
                        shift += (mean - rate[k]) * (time[ends[k]] - time[before])
                    jumps[pixel, ends[k]] |= rate[k] > limit
                    repaired[pixel, ends[k]] += shift
                    before = ends[k]
    return repaired, jumps


@kernel
def _running_median(values: Floats, width: int, median: Floats) -> None:
    """The window keeps its width at the ends, and is kept sorted as it moves."""
    n = len(values)
    width = min(width, n)
    window = np.full(width, np.inf)
    for i in range(n):
        place = width - 1
        if i >= width:
            place = 0
            for k in range(width):
                place += window[k] < values[i - width]
        while place > 0 and window[place - 1] > values[i]:
            window[place] = window[place - 1]
            place -= 1
        while place < width - 1 and window[place + 1] < values[i]:
            window[place] = window[place + 1]
            place += 1
        window[place] = values[i]
        if i >= width - 1:
            middle = i - width // 2
            for k in range(0 if i == width - 1 else middle, n if i == n - 1 else middle + 1):
                median[k] = (window[(width - 1) // 2] + window[width // 2]) / 2


@kernel
def _robust_deviation(departure: Floats) -> float:
    """From the median absolute departure, found by bisection to a part in a thousand."""
    low, high = 0.0, 0.0
    for value in departure:
        high += 2 * abs(value) / len(departure)  # a median is at most twice the mean
    for _ in range(60):
        below = 0
        for value in departure:
            below += abs(value) <= (low + high) / 2
        low, high = (low, (low + high) / 2) if 2 * below > len(departure) else ((low + high) / 2, high)
        if high - low < 1e-3 * high:
            break
    return SIGMA_PER_MAD * low


@kernel
def _normalise(rate: Floats, width: int, baseline: Floats) -> None:
    """Turn gradients into departures from their running median: relative ones, unless that comes close to 0."""
    _running_median(rate, width, baseline)
    lowest = np.inf
    for k in range(len(rate)):
        rate[k] -= baseline[k]
        lowest = min(lowest, baseline[k])
    if lowest > _CLEAR_OF_ZERO * _robust_deviation(rate):
        for k in range(len(rate)):
            rate[k] /= baseline[k]


@kernel
def cut_pairs(
    time: Floats,
    volts: Floats,
    good: Bools,
    first: Ints,
    stop: Ints,
    plateau_edges: Ints,
    width: int,
    main: float,
    tail: float,
    iterations: int,
) -> Bools:
    """PIA's pair_deglitch, over the ramps of each plateau. True at read-outs whose rise from the one before is bad.

    A main glitch lies `main` deviations from the mean; its tail lasts until a rise is within `tail` deviations.
    """
    cut = np.zeros(volts.shape, np.bool_)
    rate, baseline = np.empty(len(time)), np.empty(len(time))
    ends, hit = np.empty(len(time), np.int64), np.empty(len(time), np.bool_)
    for pixel in range(len(volts)):
        for plateau in range(len(plateau_edges) - 1):
            n = 0
            for ramp in range(plateau_edges[plateau], plateau_edges[plateau + 1]):
                n = _pairs(time, volts[pixel], good[pixel], first[ramp], stop[ramp], n, rate, ends)
            if n < _FEWEST_PAIRS:
                continue
            _normalise(rate[:n], width, baseline)
            # Two glitches on a short plateau would hide each other in a plain deviation.
            mean, deviation = 0.0, _robust_deviation(rate[:n])
            for _ in range(iterations):
                for k in range(n):
                    hit[k] = deviation > 0 and abs(rate[k] - mean) > main * deviation
                mean, deviation = _moments(rate[:n], hit)
                deviation = max(deviation, 1e-9)  # rounding is no glitch
            affected = False
            for k in range(n):
                affected = abs(rate[k] - mean) > (tail if affected else main) * deviation
                cut[pixel, ends[k]] = affected
    return cut
