"""What a timeline says of the detector's parameters, and what their uncertainty does to the sky.

Tuffs & Gabriel (2003) give no errors, and advise tuning for bright sources. A chi-square hardly shows parameters that
are 15% off, since the sky takes up most of their effect. So every solution asks whether other parameters would make
the sweeps, and the directions of approach, agree better. Changes are counted along `directions`, in shares.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from isodb.algorithms.arrays import Floats
from isodb.algorithms.pht.joint import PixelFit, Step, descend
from isodb.algorithms.pht.joint_model import HOOK, HOOK_TIME

# How far parameters may be off, in all pixels alike and in each; and the least, once some are off by little or much.
_WIDTHS = [(shared, own) for shared in (0.01, 0.05, 0.15) for own in (0.01, 0.05, 0.15)]
_USUAL, _DEPARTING = 0.05, 0.1
_CONVINCING = 12.0  # twice the logarithm of the ratio of evidences
_PASSES = 12


class Adapted(NamedTuple):
    """By pixel."""

    parameters: Floats
    shift: Floats  # V/s, by plateau: what one error of the parameters does to the illumination, in all pixels at once
    is_adapted: bool


def directions(parameters: Floats, level: float) -> Floats:
    """Factors on beta1, tau1, beta2 and tau2; the slopes of the first two with the illumination; and the hook's two."""
    found = np.zeros((8, len(parameters)))
    for law in range(4):
        found[law, 3 * law : 3 * law + 2] = parameters[3 * law : 3 * law + 2]
    found[4, :2] = parameters[1] * np.array([-(level ** parameters[2]), 1])
    found[5, 5] = 1
    found[6, HOOK] = 0.7
    found[7, HOOK_TIME] = 4
    return found


def _prior(widths: tuple[float, float], n_pixels: int, n: int) -> Floats:
    return np.kron(widths[0] ** 2 + widths[1] ** 2 * np.eye(n_pixels), np.eye(n))


def _posterior(steps: Sequence[Step], moves: Floats, widths: tuple[float, float]) -> tuple[Floats, Floats, float]:
    """The best moves by pixel, their covariance, and twice the logarithm of the evidence that there are any."""
    information = linalg.block_diag(*(step.information for step in steps))
    gradient = np.concatenate([step.gradient for step in steps]) + information @ moves.ravel()
    prior = _prior(widths, *moves.shape)
    widened = np.eye(moves.size) + prior @ information
    covariance = np.linalg.solve(widened, prior)
    best = covariance @ gradient
    return best.reshape(moves.shape), covariance, float(gradient @ best - np.linalg.slogdet(widened)[1])


def _uncertainty(steps: Sequence[Step], moves: Floats, possible: Sequence[tuple[float, float]]) -> Floats:
    """The covariance of the parameters about these moves. Each pair of widths counts by its evidence."""
    found = [_posterior(steps, moves, widths) for widths in possible]
    odds = special.softmax([evidence / 2 for _, _, evidence in found])
    # What the parameters were not allowed to follow is an error too.
    spreads = [covariance + np.outer(best - moves, best - moves) for best, covariance, _ in found]
    return np.asarray(np.average(spreads, axis=0, weights=odds))


def _penalty(offset: Floats, width: float, move: Floats) -> float:
    return float(np.sum((offset + move) ** 2) / width**2)


def _follow(fits: Sequence[PixelFit], steps: list[Step], moves: Floats, widths: tuple[float, float]) -> list[Step]:
    """Fit the parameters with sky and state. `moves` are updated, and the steps at the end returned."""
    shared, own = widths
    for _ in range(_PASSES):
        best = _posterior(steps, moves, widths)[0]
        centre = best.sum(axis=0) * shared**2 / (own**2 + len(fits) * shared**2)
        before = sum(fit.cost() for fit in fits)
        for fit, step, move, goal in zip(fits, steps, moves, best, strict=True):
            move += (goal - move) * descend([fit], [step], goal - move, partial(_penalty, move - centre, own))
        fall = before - sum(fit.cost() for fit in fits)
        for fit in fits:
            fit.make_robust()
            fit.passes += 1
        steps = [fit.step() for fit in fits]
        if abs(fall) < 2 * len(fits):
            break
    for fit, step in zip(fits, steps, strict=True):
        fit.judge(step)
    return steps


def adapt(pixels: Sequence[PixelFit | None], parameters: Floats, n_plateaus: int, may_change: bool) -> Adapted:
    """Bring the fits to the parameters that they call for, if the evidence is convincing and they `may_change`."""
    present = [number for number, fit in enumerate(pixels) if fit]
    fits = [fit for fit in pixels if fit]
    found = Adapted(parameters.copy(), np.full((len(pixels), n_plateaus), np.nan), False)
    if not fits:
        return found
    for fit in fits:
        fit.attend_to(directions(fit.parameters, max(float(np.quantile(fit.sky, 0.9)), 0.01)))
    steps = [fit.step() for fit in fits]
    moves = np.zeros((len(fits), len(fits[0].directions)))
    evidence, widths = max((_posterior(steps, moves, own)[2], own) for own in _WIDTHS)
    is_adapted = may_change and evidence > _CONVINCING
    if is_adapted:
        steps = _follow(fits, steps, moves, widths)
    least = _DEPARTING if max(widths) >= _USUAL else _USUAL
    possible = [(max(widths[0], least), max(widths[1], least))] if evidence > _CONVINCING else _WIDTHS
    covariance = _uncertainty(steps, moves, possible)
    # Of all the ways in which they may be off, keep the one that changes the sources' contrast.
    follows = [step.follow[fit.layout.sky] for fit, step in zip(fits, steps, strict=True)]
    contrasts = [(fit.sky - np.median(fit.sky)) * (fit.line.cell >= 0) for fit in fits]
    effect = np.concatenate([(own - own.mean()) @ follow for own, follow in zip(contrasts, follows, strict=True)])
    worst = covariance @ effect / max(np.sqrt(effect @ covariance @ effect), 1e-30)
    for pixel, fit, follow, own in zip(present, fits, follows, worst.reshape(moves.shape), strict=True):
        found.parameters[pixel] = fit.parameters
        found.shift[pixel] = follow @ own * fit.line.gain
    return found._replace(is_adapted=is_adapted)
