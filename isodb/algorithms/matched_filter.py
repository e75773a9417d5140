"""The compiled search for lines: a Gaussian on a parabola, fitted at many trial positions.

`line_search.peaks` describes its use. The fit is linear in the values, and so is worked out once for all of them.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.blends import FWHM_PER_SIGMA, NEGLIGIBLE
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.routines import count_below, dot, select_median
from isodb.algorithms.statistics import SIGMA_PER_MAD

WINDOW = 5.0  # widths on either side of a line
# Columns of the list of peaks.
POSITION, SCORE, WIDTH, IS_SPIKE = range(4)

_NEAR = 1.5  # widths within which a found line leaves residuals of any size
_ECHO = 0.1  # share of its significance that it may leave farther out in its window
_TINY = 1e-150  # keeps a divisor from 0


class Trials(NamedTuple):
    """The points, and the positions at which a line is tried. All positions and widths are in the unit of x."""

    x: Floats  # rising
    weight: Floats  # one over the variance
    at: Floats
    width: Floats  # of a line at each trial
    reach: int  # points on either side of a trial that its fit may take
    extent: float  # widths on either side that it may take


class _Filter(NamedTuple):
    """By trial."""

    first: Ints  # the first point of its window
    stop: Ints
    gain: Floats  # by point of the window: what a unit value there adds to the significance
    norm: Floats  # the significance of a line of unit height; 0 where the points cannot tell one


@routine
def _gaussian(widths: float) -> float:
    return np.exp(-0.5 * (widths * FWHM_PER_SIGMA) ** 2) if abs(widths) < NEGLIGIBLE else 0.0


@routine
def _flatten(values: Floats, offsets: Floats, weight: Floats) -> None:
    """Take the best parabola out of the first values, of which there are as many as weights."""
    n = len(weight)
    total = centre = 0.0
    for point in range(n):
        total += weight[point]
        centre += weight[point] * offsets[point]
    centre /= total
    s2 = s3 = y0 = y1 = 0.0
    for point in range(n):
        u = offsets[point] - centre
        s2 += weight[point] * u * u
        s3 += weight[point] * u * u * u
        y0 += weight[point] * values[point]
        y1 += weight[point] * values[point] * u
    # The three terms are orthogonal, so that each can be taken out by itself.
    tilt, lift = s3 / (s2 + _TINY), s2 / total
    level, slope = y0 / total, y1 / (s2 + _TINY)
    s4 = y2 = 0.0
    for point in range(n):
        u = offsets[point] - centre
        values[point] -= level + slope * u
        bend = u * u - tilt * u - lift
        s4 += weight[point] * bend * bend
        y2 += weight[point] * bend * values[point]
    curvature = y2 / (s4 + _TINY)
    for point in range(n):
        u = offsets[point] - centre
        values[point] -= curvature * (u * u - tilt * u - lift)


@routine
def _window(trials: Trials, trial: int, offsets: Floats) -> tuple[int, int]:
    """The first point that a trial takes and the one after its last. Fills in their `offsets`, in widths."""
    x, at, width = trials.x, trials.at[trial], trials.width[trial]
    nearest = count_below(x, at)
    first, stop = max(nearest - trials.reach, 0), min(nearest + trials.reach, len(x))
    while first < stop and (at - x[first]) / width > trials.extent:
        first += 1
    while first < stop and (x[stop - 1] - at) / width > trials.extent:
        stop -= 1
    for point in range(first, stop):
        offsets[point - first] = (x[point] - at) / width
    return first, stop


@routine
def _filter(trials: Trials) -> _Filter:
    n_trials = len(trials.at)
    firsts, stops = np.zeros(n_trials, np.int64), np.zeros(n_trials, np.int64)
    gain, norm = np.zeros((n_trials, 2 * trials.reach)), np.zeros(n_trials)
    offsets, template = np.empty(2 * trials.reach), np.empty(2 * trials.reach)
    for trial in range(n_trials):
        first, stop = _window(trials, trial, offsets)
        n_left = n_right = n_inside = 0
        for point in range(stop - first):
            n_left += offsets[point] < -1.2
            n_right += offsets[point] > 1.2
            n_inside += abs(offsets[point]) < 0.6
            template[point] = _gaussian(offsets[point])
        if min(n_left, n_right) < 2 or n_inside == 0 or stop - first < 8:
            continue
        weight = trials.weight[first:stop]
        _flatten(template, offsets, weight)
        squares = 0.0
        for point in range(stop - first):
            squares += weight[point] * template[point] ** 2
        norm[trial] = np.sqrt(squares) + _TINY
        scale = 1 / norm[trial]
        for point in range(stop - first):
            gain[trial, point] = weight[point] * template[point] * scale
        firsts[trial], stops[trial] = first, stop
    return _Filter(firsts, stops, gain, norm)


@routine
def _score(search: _Filter, y: Floats, score: Floats) -> float:
    """Fill in the significance of a line at each trial, and return their robust scatter."""
    sizes = np.empty(len(score))
    n = 0
    for trial in range(len(score)):
        total = score[trial] = dot(y[search.first[trial] : search.stop[trial]], search.gain[trial])
        if search.norm[trial] > 0:
            sizes[n] = abs(total)
            n += 1
    return SIGMA_PER_MAD * select_median(sizes[:n])


@routine
def _summit(at: Floats, norm: Floats, score: Floats, best: int) -> float:
    """The position of a maximum, by a parabola through it and its neighbours."""
    if not (0 < best < len(score) - 1 and norm[best - 1] > 0 and norm[best + 1] > 0):
        return at[best]
    before, top, after = abs(score[best - 1]), abs(score[best]), abs(score[best + 1])
    offset = min(max((after - before) / (2 * (2 * top - before - after) + _TINY), -0.5), 0.5)
    return at[best] + abs(offset) * (at[best + 1 if offset > 0 else best - 1] - at[best])


@routine
def _is_spike(trials: Trials, y: Floats, best: int, position: float, score: float) -> bool:
    """Whether one point alone explains more than a line does, where a line would cover three."""
    offsets, residuals = np.empty(2 * trials.reach), np.empty(2 * trials.reach)
    first, stop = _window(trials, best, offsets)
    for point in range(first, stop):
        residuals[point - first] = y[point]
    _flatten(residuals, offsets, trials.weight[first:stop])
    wildest = 0.0
    for point in range(first, stop):
        wildest = max(wildest, trials.weight[point] * residuals[point - first] ** 2)
    n_covered = 0
    for place in trials.x:
        n_covered += abs(place - position) < trials.width[best] / 2
    return wildest > score**2 and n_covered > 2


@routine
def _strongest(score: Floats, floor: Floats, is_open: Bools) -> int:
    """The trial that scores highest above its floor; -1 if none does."""
    best, highest = -1, 0.0
    for trial in range(len(score)):
        if is_open[trial] and abs(score[trial]) > max(floor[trial], highest):
            best, highest = trial, abs(score[trial])
    return best


@kernel
def take_out(peaks: Floats, trials: Trials, y: Floats, sigmas: float, has_errors: bool) -> tuple[int, float]:
    """Subtract the lines from `y`, strongest first, and fill a row of `peaks` for each.

    Returns their number, and the factor by which what is left is rougher than the weights allow.
    """
    search = _filter(trials)
    n_trials = len(trials.at)
    score, floor = np.zeros(n_trials), np.zeros(n_trials)
    is_open = np.zeros(n_trials, np.bool_)
    for trial in range(n_trials):
        is_open[trial] = search.norm[trial] > 0
    roughness = 1.0
    for n_found in range(len(peaks)):
        # Lines themselves raise the roughness, so it is judged anew as they are taken out.
        roughness = max(_score(search, y, score), 1.0 if has_errors else 1e-6)
        # In a short stretch, one strong line may be all the roughness.
        lenient = max(3.0, 1.2 * roughness) if has_errors else 3 * roughness
        least = sigmas * roughness if n_found > 3 else lenient
        best = _strongest(score, floor, is_open)
        if best < 0 or abs(score[best]) < least:
            return n_found, roughness
        position = _summit(trials.at, search.norm, score, best)
        peaks[n_found, POSITION] = position
        peaks[n_found, SCORE] = score[best]
        peaks[n_found, WIDTH] = trials.width[best]
        peaks[n_found, IS_SPIKE] = _is_spike(trials, y, best, position, score[best])
        for point in range(len(y)):
            y[point] -= score[best] / search.norm[best] * _gaussian((trials.x[point] - position) / trials.width[best])
        for trial in range(n_trials):
            distance = abs(trials.at[trial] - position) / trials.width[trial]
            is_open[trial] &= distance > _NEAR
            if distance < WINDOW + 1:
                floor[trial] = max(floor[trial], _ECHO * abs(score[best]))
    return len(peaks), roughness
