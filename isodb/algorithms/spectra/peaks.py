"""The search for lines wherever they lie, which also leaves the spectrum's noise at each width.

Lines raise the scatter around them, and so hide each other. The matched filter is therefore run again after the lines
that it showed have been fitted and taken out, until it shows no more. This is done at each width that the prior allows,
from the narrowest up.
"""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.compiler import inlined, routine
from isodb.algorithms.spectra.line_fit import PRESENT, WIDTH_STEP, Stretch, fit, take_out
from isodb.algorithms.spectra.matched_filter import (
    AT,
    FORMAL,
    MARGIN,
    MISFIT,
    SCORE,
    TRIALS,
    WIDTH,
    WINDOW,
    half_window,
    noise_of,
    scan,
    trials_near,
)
from isodb.algorithms.spectra.records import LINE, Record, Records, point_at, with_room

NARROWER, WIDER = 1.5, 2.2  # factors by which a line may lie beyond the widths that are searched
SHARPEST = 0.8  # steps between points: no line is narrower

_MOST_PASSES, _MOST_ROUNDS = 8, 6
_SHORT = 25  # widths
_MARGIN = 0.7  # widths of data that a peak needs on either side
_DIP = 0.6  # of its depth, with which a dip competes: the filter finds one between any two lines
_WINGS = 0.04  # share of a line that may be left around it, since no profile is known better
_ROUNDING = 1e-7  # of a value in single precision


@routine
def n_widths(prior: Record) -> int:
    """How many widths are searched."""
    return int(np.log(prior.most / prior.least) / np.log(WIDTH_STEP) + 1.5)


@routine
def start_line(line: Record, point: Record, prior: Record, centre: float, width: float) -> None:
    """Give a line the place and the width that are expected, and the limits of the latter."""
    line.element, line.step, line.band = point.element, point.step, point.band
    line.lorentzian, line.bend = prior.lorentzian * point.element, prior.bend * point.element
    line.narrowest = max(prior.least * point.element / NARROWER, SHARPEST * point.step, line.lorentzian)
    line.widest = WIDER * max(prior.most * point.element, line.narrowest)
    line.expected = line.centre = centre
    line.usual = line.width = min(max(width, line.narrowest), line.widest)
    line.centre_err = line.width_err = line.width
    line.roughness = 1
    line.is_out, line.is_stale = False, True


@routine
def settle(stretch: Stretch, lines: Records) -> None:
    """Fit the stale lines, and again those that a neighbour may have changed."""
    for _ in range(_MOST_ROUNDS):
        for number in range(len(lines)):
            line = lines[number]
            if not line.is_stale:
                continue
            before = line.flux * line.is_out
            fit(stretch, lines, number)
            if abs(line.flux * line.is_out - before) > line.flux_err / 4:
                for other in lines:
                    is_near = abs(other.centre - line.centre) < half_window(other.width, other.step) + line.width
                    other.is_stale |= is_near
                line.is_stale = False


@inlined
def _near_lines(trials: Floats, lines: Records, is_blank: Bools, wings: Floats) -> None:
    """Mark the trials that lie on no line, and give each the score that a line's wings may leave there."""
    for trial in range(len(trials)):
        is_blank[trial], wings[trial] = True, 0
    for line in lines:
        if not line.is_out:
            continue
        first, stop = trials_near(trials, line.centre, 2 * (line.width + line.widest))
        for trial in range(first, stop):
            distance = abs(trials[trial, AT] - line.centre)
            if distance < 2 * (line.width + trials[trial, WIDTH]):
                is_blank[trial] &= distance > min(line.width, trials[trial, WIDTH])
                share = _WINGS * min(trials[trial, WIDTH] / line.width, 1.0)
                wings[trial] = max(wings[trial], share * abs(line.flux) / trials[trial, FORMAL])


@inlined
def _summits(trials: Floats, noise: Floats, wings: Floats, is_open: Bools, is_lenient: bool) -> Floats:
    """For the trials that stand out, and highest within their window: the share of the noise that they are held to.

    In a short stretch, one line may be all the scatter. If `is_lenient`, the best need only beat its own residuals.
    """
    heights = np.zeros(len(trials))
    best = 0
    for trial in range(len(trials)):
        score = trials[trial, SCORE]
        if is_open[trial] and trials[trial, MARGIN] >= _MARGIN and abs(score) > PRESENT * wings[trial]:
            heights[trial] = score if score > 0 else -_DIP * score
        best = trial if heights[trial] > heights[best] else best
    shares = np.zeros(len(trials))
    reach = int((WINDOW + 1) * TRIALS)
    for trial in range(len(trials)):
        share = min(trials[trial, MISFIT] / noise[trial] + 1e-9, 1.0) if is_lenient and trial == best else 1.0
        if heights[trial] > 0 and abs(trials[trial, SCORE]) >= PRESENT * share * noise[trial]:
            for other in range(max(trial - reach, 0), min(trial + reach + 1, len(trials))):
                is_near = abs(trials[other, AT] - trials[trial, AT]) < (WINDOW + 1) * trials[trial, WIDTH]
                share *= heights[other] <= heights[trial] or not is_near
            shares[trial] = share
    return shares


@inlined
def _keep_noise(stretch: Stretch, number: int, trials: Floats, noise: Floats) -> None:
    """Give each point the noise of the nearest trial, for this width and for the wider ones that are still to come."""
    trial = 0
    for place in range(len(stretch.points)):
        point = stretch.points[place]
        while trial + 1 < len(trials) and trials[trial + 1, AT] - point.x < point.x - trials[trial, AT]:
            trial += 1
        own = max(noise[trial], _ROUNDING * abs(point.flux) * np.sqrt(point.weight), 1e-30)
        for wider in range(number, len(stretch.noise)):
            stretch.noise[wider, place] = own


@routine
def _prune(points: Records, lines: Records) -> int:
    """Move the lines that are present to the front, and count them. What is too wide is a band, and is put back."""
    n = 0
    for line in lines:
        line.is_stale = False
        if line.width > 0.9 * line.widest:
            take_out(points, line, False)
        if line.is_out:
            lines[n] = line
            n += 1
    return n


@routine
def search(stretch: Stretch, prior: Record, has_errors: bool) -> Records:
    """The lines of one part that reach `PRESENT` sigmas. Fills in the stretch's noise."""
    points = stretch.points
    lines, n = np.zeros(0, LINE), 0
    widths = np.empty(len(points))
    for number in range(len(stretch.noise)):
        for place in range(len(points)):
            own = prior.least * WIDTH_STEP**number * points[place].element
            widths[place] = max(own, SHARPEST * points[place].step)
        is_open = np.ones(0, np.bool_)
        for attempt in range(_MOST_PASSES):
            trials = scan(points, widths, prior.lorentzian)
            if not len(trials):
                break
            if len(is_open) != len(trials):
                is_open = np.ones(len(trials), np.bool_)
            is_blank, wings = np.empty(len(trials), np.bool_), np.empty(len(trials))
            _near_lines(trials, lines[:n], is_blank, wings)
            noise = noise_of(trials, is_blank, has_errors)
            _keep_noise(stretch, number, trials, noise)
            is_lenient = attempt < 2 and len(trials) < _SHORT * TRIALS
            shares = _summits(trials, noise, wings, is_open, is_lenient)
            n_before = n
            for trial in range(len(trials) if attempt < _MOST_PASSES - 2 else 0):
                if shares[trial] and is_blank[trial]:
                    at, width = trials[trial, AT], trials[trial, WIDTH]
                    lines = with_room(lines, n)
                    line = lines[n]
                    start_line(line, points[point_at(points, at)], prior, at, width)
                    line.leeway, line.reach, line.spread = width / 2, line.widest, min(max(prior.spread, 0.15), 0.4)
                    line.roughness = shares[trial]
                    n += 1
                for other in range(max(trial - TRIALS, 0), min(trial + TRIALS + 1, len(trials)) * (shares[trial] > 0)):
                    is_open[other] = False
            n_stale = 0
            for line in lines[:n]:
                if line.roughness < 1 and n == n_before:
                    line.roughness, line.is_stale = 1, True
                n_stale += line.is_stale
            if not n_stale:
                break
            settle(stretch, lines[:n])
            n = _prune(points, lines[:n])
    for line in lines[:n]:
        line.roughness, line.is_stale = 1, True
    settle(stretch, lines[:n])
    return lines[: _prune(points, lines[:n])]
