"""Fitting a pixel's transient parameters: to FCS exposures, or to its own timeline (Tuffs & Gabriel 2003, 3.2, 4.2).

More freedom always fits better. So new parameters are first fitted to half of the data, and judged on the other half.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide
from isodb.algorithms.pht import joint
from isodb.algorithms.pht.joint import PixelFit, Ties
from isodb.algorithms.pht.joint_model import HOOK, HOOK_TIME, laws
from isodb.algorithms.pht.transients import Timeline

_LEEWAY = 0.2  # of a primary parameter, and of a step for the hook: how far it may move for one unit of chi-square
_HOOK_LEEWAY = 0.6  # of the logarithm of its time constant
_PASSES = 30
_BETTER = 4.0  # fall of chi-square on the half that was not fitted, in units of its reduced value
_LONGEST_STEP = 2.0  # leeways
_RUN = 4  # ramps of an exposure that go into the same half, since neighbours share the tails of glitches


class Portion(NamedTuple):
    """Part of one pixel's timeline."""

    line: Timeline
    noise: Floats  # of a signal, by plateau
    n_steps: int  # of a sweep


class Exposures(NamedTuple):
    """One pixel's FCS exposures."""

    before: Floats  # illumination, in equilibrium, before each; NaN if unknown
    exposure: Ints  # of each ramp
    time: Floats  # s since the FCS was switched on
    signal: Floats
    noise: Floats


class Tuned(NamedTuple):
    """A pixel's parameters, and how well the old and the new ones fit the data that judged them."""

    parameters: Floats
    before: float  # reduced chi-square
    after: float


def _directions(start: Floats, free: Sequence[int], level: float) -> Floats:
    """The parameters are far from independent, so each moves in units of its effect at a typical `level`."""
    usual = laws(start, np.array([level]), np.zeros((0, len(start)))).values[:, 0]
    unit = np.zeros((len(free), len(start)))
    for row, index in enumerate(free):
        law, place = divmod(index, 3)
        if index >= HOOK:
            unit[row, index] = _LEEWAY if index == HOOK else _HOOK_LEEWAY
            continue
        power = level ** (start[3 * law + 2] * (-1 if law % 2 else 1))
        effect = (1.0, power, abs(start[index - 1]) * power * max(abs(np.log(level)), 1) + usual[law])[place]
        unit[row, index] = _LEEWAY * max(usual[law], 0.05) / effect
    return unit


def _step_responses(parameters: Floats, levels: Floats, data: Exposures) -> tuple[Floats, Floats]:
    """The signal of each ramp, and the slow decay in it."""
    none = np.zeros((0, len(parameters)))
    before = np.where(np.isnan(data.before), levels, data.before)
    beta1, tau1, beta2, tau2 = laws(parameters, levels, none).values
    fast = laws(parameters, before, none).values[2] * before - beta2 * levels
    slow = (beta1 - 1) * (levels - before) - fast
    own = data.exposure
    decay = np.exp(-data.time / tau1[own])
    hook = parameters[HOOK] * (levels - before)[own] * np.exp(-data.time / np.exp(parameters[HOOK_TIME]))
    return levels[own] + slow[own] * decay + fast[own] * np.exp(-data.time / tau2[own]) + hook, decay


def exposure_misfit(parameters: Floats, data: Exposures, used: Bools) -> Floats:
    """Of every ramp in sigmas, with the illumination that the `used` ones give each exposure.

    Where the illumination before is unknown, the slow response's amplitude is free too, and only tau1 is told.
    """
    own = data.exposure

    def share(of: Floats, along: Floats) -> Floats:
        return np.nan_to_num(divide(np.bincount(own, used * of * along), np.bincount(own, used * along**2)))

    def rest(values: Floats, decay: Floats) -> Floats:
        return values - (share(values, decay) * np.isnan(data.before))[own] * decay

    levels = share(data.signal, np.ones(len(own)))
    for _ in range(5):
        model, decay = _step_responses(parameters, levels, data)
        slope = (_step_responses(parameters, levels + 1e-6, data)[0] - model) / 1e-6
        levels = levels + share(rest(data.signal - model, decay), rest(slope, decay))
    model, decay = _step_responses(parameters, levels, data)
    return rest(data.signal - model, decay) / data.noise


class _Search:
    """One pixel's parameters as they stand, held weakly to their start."""

    def __init__(self, start: Floats, directions: Floats, fits: list[PixelFit], exposures: Exposures | None) -> None:
        self.start, self.directions, self.fits, self.exposures = start, directions, fits, exposures
        self.moves = np.zeros(len(directions))
        self.used = np.arange(len(exposures.time) if exposures else 0) // _RUN % 2 == 0

    def _misfit(self, moves: Floats) -> Floats:
        parameters = self.start + moves @ self.directions
        return exposure_misfit(parameters, self.exposures, self.used) if self.exposures else np.zeros(0)

    def _rest(self, move: Floats) -> Floats:
        """The residuals of all but the timeline."""
        return np.append(self._misfit(self.moves + move)[self.used], self.moves + move)

    def withheld(self) -> Floats:
        """The squared residuals of the half that is not fitted, in sigmas."""
        return np.concatenate([self._misfit(self.moves)[~self.used] ** 2, *(fit.withheld() for fit in self.fits)])

    def improve(self) -> None:
        """Steps of Gauss and Newton, until they gain little."""
        for _ in range(_PASSES):
            steps = [fit.step() for fit in self.fits]
            rest = self._rest(0 * self.moves)
            slopes = np.array([(self._rest(1e-4 * unit) - rest) / 1e-4 for unit in np.eye(len(self.moves))])
            gradient = sum(step.gradient for step in steps) - slopes @ rest
            along = np.linalg.solve(sum(step.information for step in steps) + slopes @ slopes.T, gradient)
            along /= max(np.abs(along).max() / _LONGEST_STEP, 1)
            share = joint.descend(self.fits, steps, along, lambda move: float(np.sum(self._rest(move) ** 2)))
            self.moves += share * along
            if share * (gradient @ along + sum(step.gain for step in steps)) < 0.1:
                break


def tune(start: Floats, free: Sequence[int], portions: Sequence[Portion], exposures: Exposures | None = None) -> Tuned:
    """The `free` parameters that fit the timeline's portions and the FCS exposures best, or else the `start`.

    Sweeps hardly tell the sky's scale from a very slow response, which exposures do.
    """
    ties = Ties(np.array([1]), True)
    fits = []
    for line, noise, n_steps in portions:
        if fit := joint.fit_pixel(start, line, noise, ties, n_steps, _PASSES, 1e-3):
            fit.withhold((np.arange(len(noise)) // n_steps % 2 == 1) & (line.cell >= 0))
            fit.settle(_PASSES, 1e-4)
            fits.append(fit)
    signals = [np.quantile(fit.sky, 0.9) for fit in fits] or ([np.median(exposures.signal)] if exposures else [])
    if not signals:
        return Tuned(start, np.nan, np.nan)
    search = _Search(start, _directions(start, free, max(float(np.mean(signals)), 0.01)), fits, exposures)
    for fit in fits:
        fit.attend_to(search.directions)
    before = search.withheld()
    search.improve()
    after = search.withheld()
    if not before.sum() - after.sum() > _BETTER * max(after.mean(), 1):
        return Tuned(start, float(before.mean()), float(before.mean()))
    search.used[:] = True
    for fit in fits:
        fit.withhold(np.zeros(len(fit.sky), bool))
    search.improve()
    return Tuned(start + search.moves @ search.directions, float(before.mean()), float(after.mean()))
