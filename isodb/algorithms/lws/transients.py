"""The detectors' memory: the Fouks-Schubert model as adapted to LWS (section 6.9)."""

from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import optimize

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges
from isodb.algorithms.averaging import clipped_means
from isodb.algorithms.compiler import kernel

# How far alpha, beta, ln(E) and the drift per hour are expected from their starting values. Where the time constant
# is long, the two directions agree for any beta, and only this keeps the fit in place.
_SPREAD = np.array([0.3, 0.1, 2.0, 0.3])
_LIMITS = np.array([[0.05, 0.5, -7.0, -3.0], [1.5, 0.999, 7.0, 3.0]])
_ALPHA, _BETA, _E, _DRIFT = range(4)
_CONSTANT = 5.0  # s, from which the fit of a constant time starts
_FEWEST_POSITIONS = 10  # of the grating, in a cycle


class Cycles(NamedTuple):
    """One detector's averaged scans. A cycle is a forward scan and then the backward one, in the order of time."""

    signal: Floats  # photocurrent at the reference response; the dark is part of what a detector remembers
    error: Floats  # infinite where the signal is interpolated
    hours: Floats  # mean time of each place's ramps, from its group's middle
    bounds: Ints
    seconds: Floats  # at each position, by cycle


class Solution(NamedTuple):
    """The memory that makes one detector's forward and backward scans agree (eq. 6.1 to 6.3)."""

    alpha: float
    beta: float
    scale: float  # E, in s, for signals in units of their mean
    steady: Floats  # the signal without memory, and without the drift that was fitted with it
    stretch: Floats  # what that multiplies the noise by
    before: float  # reduced chi-square of forward against backward
    with_drift: float  # and no memory
    after: float
    gain: float  # fall of the chi-square from that with a drift, in units of the one that remains


@kernel
def invert(
    signal: Floats, bounds: Ints, seconds: Floats, alpha: float, beta: float, scale: float
) -> tuple[Floats, Floats]:
    """Solve eq. 6.1 to 6.3 for the steady signal, position by position. Signals are measured in mid-step.

    A cycle is run twice, so that it starts with the memory with which it ends. Also returns the factor by which
    the solution enlarges each point's noise.
    """
    steady = signal.copy()
    stretch = np.ones(len(signal))
    for cycle in range(len(seconds)):
        start = bounds[cycle]
        n = bounds[cycle + 1] - bounds[cycle]
        previous = signal[start]
        slow = (1 - beta) * previous
        for step in range(2 * n):
            seen = signal[start + step % n]
            decay = np.exp(-seconds[cycle] / 2 * abs(seen - previous) ** alpha / scale)
            level, previous = seen, seen
            # The model knows positive signals only; noise around zero leaves no memory.
            if seen > 0 and slow > 0:
                a = beta * (1 - beta) * decay
                c = seen * slow * (1 - decay)
                b = beta * slow * (1 - decay) + (1 - beta) * (slow - seen * decay)
                root = np.sqrt(b * b + 4 * a * c)
                level = 2 * c / (b + root) if b > 0 else (root - b) / (2 * a)
            goal = (1 - beta) * level
            slow = goal * slow / (slow + (goal - slow) * decay**2) if min(goal, slow) > 0 else goal
            steady[start + step % n] = level
            stretch[start + step % n] = 1 / (1 - (1 - beta) * decay)
    return steady, stretch


def solve(cycles: Cycles, alpha: float, beta: float) -> Solution:
    """Fit alpha, beta and E, from these starting values and E = 1, so that the two directions agree (6.9.2).

    A time constant that does not vary, which is alpha = 0, is tried as well. The backward scans come later, so a
    drift of the response parts the directions too. It is fitted with the memory, and alone as its rival.
    """
    unit = np.abs(cycles.signal).mean()
    signal = cycles.signal / unit
    sizes = np.diff(cycles.bounds)
    index = np.arange(len(signal))
    mirror = np.repeat(cycles.bounds[:-1] + cycles.bounds[1:] - 1, sizes) - index
    pairs = np.flatnonzero((index < mirror) & np.isfinite(cycles.error + cycles.error[mirror]))

    def corrected(values: Floats) -> tuple[Floats, Floats]:
        return invert(signal, cycles.bounds, cycles.seconds, values[0], values[1], np.exp(values[2]))

    def difference(values: Floats, stretch: Floats | float, rate: float) -> Floats:
        level, noise = values * (1 - rate * cycles.hours), stretch * cycles.error / unit
        return (level[pairs] - level[mirror[pairs]]) / np.hypot(noise[pairs], noise[mirror[pairs]])

    def fitted(start: Floats, free: list[int]) -> tuple[float, Floats]:
        def whole(values: Floats) -> Floats:
            found = start.copy()
            found[free] = values
            return found

        def residuals(values: Floats) -> Floats:
            own = whole(values)
            return np.append(difference(*corrected(own), own[_DRIFT]), (values - expected[free]) / _SPREAD[free])

        fit = optimize.least_squares(
            residuals, start[free], bounds=_LIMITS[:, free], loss="soft_l1", f_scale=3.0, x_scale=_SPREAD[free]
        )
        return fit.cost, whole(fit.x)

    expected = np.clip([alpha, beta, 0.0, 0.0], *_LIMITS)
    # E has no natural starting value, and a fit from a poor one can end in a side valley.
    starts = (fitted(expected + np.array([0, 0, log, 0]), [_ALPHA, _BETA, _E]) for log in (-2, 0, 2))
    varying = fitted(min(starts, key=itemgetter(0))[1], [_ALPHA, _BETA, _E, _DRIFT])
    constant = fitted(np.array([0, expected[_BETA], np.log(_CONSTANT), 0]), [_BETA, _E, _DRIFT])
    _, best = min(varying, constant, key=itemgetter(0))
    _, without = fitted(np.array([0.0, 1.0, 0.0, 0.0]), [_DRIFT])
    steady, stretch = corrected(best)
    before, with_drift = (float(np.mean(difference(signal, 1.0, rate) ** 2)) for rate in (0.0, without[_DRIFT]))
    after = float(np.mean(difference(steady, stretch, best[_DRIFT]) ** 2))
    gain = len(pairs) * (with_drift - after) / max(after, 1.0)
    steady *= 1 - best[_DRIFT] * cycles.hours
    return Solution(best[0], best[1], float(np.exp(best[2])), steady * unit, stretch, before, with_drift, after, gain)


def cycle_places(group: Ints, step: Ints, direction: Ints, time: Floats) -> tuple[Ints, Ints, Floats]:
    """Each ramp's place among the cycles of all groups, or -1; the cycles' edges; and their seconds per position.

    A cycle runs up the grating's positions and down again. Which of these is called forward does not matter.
    The arguments are by ramp: its group, the grating's step, the scan's direction, and the time in s.
    """
    place = np.full(len(step), -1)
    bounds = [0]
    seconds = []
    for start, stop in pairwise(edges(changes(group))):
        positions, index = np.unique(step[start:stop], return_inverse=True)
        own = direction[start:stop]
        moves = np.flatnonzero(np.diff(index)) + 1
        if len(positions) >= _FEWEST_POSITIONS and {0, 1} <= set(own):
            forward_rises = np.sign(np.diff(index[own == 0])).mean() > 0
            within = np.where((own == 0) == forward_rises, index, 2 * len(positions) - 1 - index)
            place[start:stop] = np.where(own >= 0, bounds[-1] + within, -1)
            bounds.append(bounds[-1] + 2 * len(positions))
            seconds.append(np.median(np.diff(time[start:stop][moves])))
    return place, np.array(bounds), np.array(seconds)


def cycle_means(place: Ints, size: int, signal: Floats, error: Floats, known: Bools) -> tuple[Floats, Floats]:
    """One detector's mean signal and its error at each of `size` places. Empty ones are filled, with no weight."""
    order = np.flatnonzero(known)[np.argsort(place[known], kind="stable")]
    means = clipped_means(changes(place[order]), signal[order], error[order], 3.0)
    filled = place[order][means.run_edges[:-1]]
    errors = np.full(size, np.inf)
    errors[filled] = means.error
    return np.interp(np.arange(size), filled, means.value), errors
