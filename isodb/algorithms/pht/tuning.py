"""Fitting a pixel's transient parameters: to FCS exposures, or to its own timeline (Tuffs & Gabriel 2003, 3.2, 4.2)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from isodb.algorithms.arrays import Floats, Ints, divide
from isodb.algorithms.pht import transients
from isodb.algorithms.pht.transients import Rules, Timeline
from isodb.algorithms.statistics import mean

_LEEWAY = 0.5  # of a primary parameter: how far it may move for one unit of chi-square
_COMPOSITE_SWEEPS = 10


class Portion(NamedTuple):
    """Part of one pixel's timeline; its arrays keep their axis of pixels."""

    line: Timeline
    noise: Floats  # of a signal, by plateau
    rules: Rules
    counted: slice = slice(None)  # plateaus whose misfit counts


class Exposures(NamedTuple):
    """One pixel's FCS exposures."""

    before: Floats  # illumination, in equilibrium, before each
    exposure: Ints  # of each ramp
    time: Floats  # s since the FCS was switched on
    signal: Floats
    noise: Floats


class Tuned(NamedTuple):
    parameters: Floats
    before: float  # reduced chi-square
    after: float


def _tune(start: Floats, free: Sequence[int], level: float, misfit: Callable[[Floats], Floats]) -> Tuned:
    """The twelve parameters are far from independent, so each moves in units of its effect at a typical `level`, and is
    held weakly to its start.
    """
    usual, unit = np.array(transients.primary(start, level)[:4]), np.zeros((len(free), len(start)))
    for row, index in enumerate(free):
        power = level ** (start[index // 3 * 3 + 2] * (-1 if index // 3 % 2 else 1))
        effect = (1.0, power, abs(start[index - 1]) * power * max(abs(np.log(level)), 1) + usual[index // 3])[index % 3]
        unit[row, index] = _LEEWAY * max(usual[index // 3], 0.05) / effect
    fit = least_squares(
        lambda moves: np.append(misfit(start + (moves - 1) @ unit), moves - 1),
        np.ones(len(free)),
        diff_step=1e-3,
        loss="soft_l1",
        f_scale=3,
        ftol=1e-4,
        max_nfev=30,
    )
    found = start + (fit.x - 1) @ unit
    squares = [misfit(own) ** 2 for own in (start, found)]
    before, after = (float(own.sum() / max(np.count_nonzero(own), 1)) for own in squares)
    return Tuned(found, before, after) if after < before else Tuned(start, before, before)


def _misfit(parameters: Floats, portion: Portion) -> Floats:
    """Each plateau's mean and tilt of the residuals, in sigmas. Read noise drowns all finer detail."""
    line = portion.line
    model = transients.solve(parameters[None], line, np.array([0, len(line.cell)]), portion.rules)[0].model[0]
    weight = line.weight[0] * (line.cell >= 0)[:, None]
    residual, slot = np.nan_to_num(line.signal[0] - model), np.arange(weight.shape[1])
    centre = np.nan_to_num(divide(weight @ slot, weight.sum(axis=1)))
    found = []
    for factors in (weight, weight * (slot - centre[:, None])):
        # Neighbouring signals share a read-out, so it is the factors' steps that carry the noise.
        error = portion.noise * np.sqrt((np.diff(factors, axis=1, prepend=0, append=0) ** 2).sum(axis=1) / 2)
        found.append(np.nan_to_num(divide((factors * residual).sum(axis=1), error))[portion.counted])
    return np.concatenate(found)


def self_calibrate(
    start: Floats, free: Sequence[int], portions: Sequence[Portion], exposures: Exposures | None = None
) -> Tuned:
    """The `free` parameters with which the solved sky fits the timeline best.

    Sweeps hardly tell the sky's scale from a very slow response, so FCS `exposures` are fitted with them, if given.
    """

    def misfit(parameters: Floats) -> Floats:
        steady = [_exposure_misfit(parameters, exposures)] if exposures else []
        return np.concatenate([*(_misfit(parameters, part) for part in portions), *steady])

    level = float(np.mean([np.nanquantile(portion.line.signal, 0.9) for portion in portions]))
    return _tune(start, free, max(level, 0.01), misfit)


def composite(portion: Portion) -> Portion:
    """One pointing's sweeps after its first, averaged, and repeated until the detector's response repeats too."""
    line, n = portion.line, portion.rules.n_steps
    n_sweeps = len(line.cell) // n - 1
    signal = mean(line.signal[0, -n_sweeps * n :].reshape(n_sweeps, n, -1)).value
    weight = line.weight[0, -n_sweeps * n :].reshape(n_sweeps, n, -1).mean(axis=0) * np.isfinite(signal)
    noise = portion.noise[-n_sweeps * n :].reshape(n_sweeps, n).mean(axis=0) / np.sqrt(n_sweeps)
    again = np.tile(np.arange(n), _COMPOSITE_SWEEPS)
    cell = np.arange(len(again))  # each on its own, since the first sweeps only serve to settle the state
    repeated = Timeline(
        signal[None, again], weight[None, again], line.gain[:, -n:][:, again], cell, cell, line.interval
    )
    return Portion(repeated, noise[again], portion.rules._replace(passes=1, find_start=False), slice(-n, None))


def _step_responses(parameters: Floats, levels: Floats, data: Exposures) -> Floats:
    beta1, tau1, beta2, tau2 = np.array([transients.primary(parameters, level)[:4] for level in levels]).T
    slow, fast, _ = np.array([transients.equilibrium(parameters, level) for level in data.before]).T
    slow, fast = slow + beta1 * (levels - data.before) - (1 - beta2) * levels, fast - beta2 * levels
    own = data.exposure
    return levels[own] + slow[own] * np.exp(-data.time / tau1[own]) + fast[own] * np.exp(-data.time / tau2[own])


def _exposure_misfit(parameters: Floats, data: Exposures) -> Floats:
    """In sigmas, with the best illumination for each exposure."""
    levels = np.bincount(data.exposure, data.signal) / np.bincount(data.exposure)
    for _ in range(6):
        model = _step_responses(parameters, levels, data)
        slope = (_step_responses(parameters, levels + 1e-6, data) - model) / 1e-6
        gain = np.bincount(data.exposure, slope * (data.signal - model))
        levels = levels + gain / np.bincount(data.exposure, slope**2)
    return (data.signal - _step_responses(parameters, levels, data)) / data.noise


def fit_exposures(start: Floats, free: Sequence[int], data: Exposures) -> Tuned:
    """All exposures at once."""
    return _tune(start, free, max(float(np.median(data.signal)), 0.01), lambda own: _exposure_misfit(own, data))
