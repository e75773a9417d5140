"""The two deglitchers of read-outs (section 5.1). Arrays have a row per pixel; `good` marks usable read-outs."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.statistics import SIGMA_PER_MAD

_FEWEST_PAIRS = 5
_CLEAR_OF_ZERO = 5.0  # deviations
_LEAST_SCATTER = 0.6  # steps of the digitiser: a rise half-way between two of them is no glitch's tail
_OFTEN_EQUAL = 0.2  # share of neighbouring rises; noise alone makes 6% of them as alike
_FEWEST_STEPS = 20
_ENOUGH = 4096  # read-outs


def digitisation(volts: Floats, good: Bools) -> float:
    """The digitiser's step (V) if the noise is too small to hide it, and else 0.

    Then most rises are equal, and their median deviation is no measure of the noise. Neighbouring rises differ by
    whole steps even after the volts were linearised. `good` is false at the first read-out of a ramp.
    """
    volts, good = volts[:, :_ENOUGH], good[:, :_ENOUGH]
    bends = np.abs(np.diff(volts, 2))[good[:, 1:-1] & good[:, 2:]]
    bends = np.sort(bends[np.isfinite(bends)])
    if len(bends) < 2 * _FEWEST_STEPS:
        return 0.0
    # The largest are glitches.
    typical = bends[min(int(0.98 * len(bends)), len(bends) - _FEWEST_STEPS)]
    steps = bends[bends > 0.03 * typical]
    if len(steps) < _FEWEST_STEPS or len(steps) > (1 - _OFTEN_EQUAL) * len(bends):
        return 0.0
    least, usual = np.quantile(steps, [0.1, 0.4])
    return float(usual) if usual < 1.2 * least else 0.0


@routine
def _pairs(time: Floats, volts: Floats, good: Bools, first: int, stop: int, n: int, rate: Floats, ends: Ints) -> int:
    """Append the gradients between a ramp's usable read-outs, and where each ends; return the new count."""
    before = -1
    for i in range(first, stop):
        if good[i]:
            if before >= 0:
                rate[n] = (volts[i] - volts[before]) / (time[i] - time[before])
                ends[n] = i
                n += 1
            before = i
    return n


@routine
def _moments(values: Floats, skip: Bools) -> tuple[float, float]:
    """Mean and sample deviation."""
    n = 0
    total = 0.0
    squares = 0.0
    for i in range(len(values)):
        if not skip[i]:
            n, total = n + 1, total + values[i]
    for i in range(len(values)):
        if not skip[i]:
            squares += (values[i] - total / n) ** 2
    return total / n, np.sqrt(squares / (n - 1))


@kernel
def repair_ramps(
    time: Floats,
    volts: Floats,
    good: Bools,
    first: Ints,
    stop: Ints,
    fewest: int,
    sigmas: float,
    iterations: int,
    quantum: float = 0.0,
) -> tuple[Floats, Bools]:
    """PIA's ramp_deglitch: an outlying rise, and the one after it, become the ramp's mean rise.

    Returns the repaired volts, and True at the read-out after each jump. `quantum` is the gradient (V/s) of one
    step of the digitiser.
    """
    repaired = volts.copy()
    jumps = np.zeros(volts.shape, np.bool_)
    rate = np.empty(len(time))
    ends = np.empty(len(time), np.int64)
    skip = np.zeros(len(time), np.bool_)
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
                limit = mean + max(
                    sigmas * max(deviation, _LEAST_SCATTER * quantum), 1e-9 * abs(mean)
                )  # rounding is no glitch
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


@routine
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


@routine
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


@routine
def _normalise(rate: Floats, width: int, baseline: Floats, least: float) -> float:
    """Turn gradients into departures from their running median: relative ones, unless that comes close to 0.

    Returns the `least` deviation in their new unit.
    """
    _running_median(rate, width, baseline)
    lowest = np.inf
    for k in range(len(rate)):
        rate[k] -= baseline[k]
        lowest = min(lowest, baseline[k])
    if lowest <= _CLEAR_OF_ZERO * max(_robust_deviation(rate), least):
        return least
    for k in range(len(rate)):
        rate[k] /= baseline[k]
    return least / lowest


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
    quantum: float = 0.0,
) -> Bools:
    """PIA's pair_deglitch, over the ramps of each plateau. True at read-outs whose rise from the one before is bad.

    A main glitch lies `main` deviations from the mean; its tail lasts until a rise is within `tail` deviations.
    """
    cut = np.zeros(volts.shape, np.bool_)
    rate = np.empty(len(time))
    baseline = np.empty(len(time))
    ends = np.empty(len(time), np.int64)
    hit = np.empty(len(time), np.bool_)
    for pixel in range(len(volts)):
        for plateau in range(len(plateau_edges) - 1):
            n = 0
            for ramp in range(plateau_edges[plateau], plateau_edges[plateau + 1]):
                n = _pairs(time, volts[pixel], good[pixel], first[ramp], stop[ramp], n, rate, ends)
            if n < _FEWEST_PAIRS:
                continue
            least = _normalise(rate[:n], width, baseline, _LEAST_SCATTER * quantum)
            # Two glitches on a short plateau would hide each other in a plain deviation.
            mean = 0.0
            deviation = max(_robust_deviation(rate[:n]), least)
            for _ in range(iterations):
                for k in range(n):
                    hit[k] = deviation > 0 and abs(rate[k] - mean) > main * deviation
                mean, deviation = _moments(rate[:n], hit)
                deviation = max(deviation, least, 1e-9)  # rounding is no glitch
            affected = False
            for k in range(n):
                affected = abs(rate[k] - mean) > (tail if affected else main) * deviation
                cut[pixel, ends[k]] = affected
    return cut
