"""Strong sources (sections 5.7 and 5.8). Photocurrents are in A, by ramp and detector, and NaN where invalid."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.statistics import mean, median_clip


def brightest(current: Floats) -> Bools:
    """The upper quarter of each detector's valid ramps."""
    known = np.isfinite(current)
    falling = np.sort(np.where(known, -current, np.inf), axis=0)
    last = np.maximum(known.sum(axis=0) - 1, 0) // 4
    return known & (-current <= np.take_along_axis(falling, last[None], axis=0))


def sags(short: Floats, whole: Floats, least_loss: float) -> Bools:
    """By detector: whether its bright ramps give less over their whole length than over their first part.

    `least_loss` is the share that they must lose.
    """
    ratio = short / np.where(whole > 0, whole, np.nan)
    # Chosen by the short ramps, the brightest would be those that their noise has raised.
    gain = np.where(brightest(whole), ratio, np.nan) - 1
    loss = mean(median_clip(gain, 3.0, robust=True))
    return (loss.value > least_loss) & (loss.value > 3 * loss.error)


def is_nonlinear(current: Floats, linear: Floats, quadratic: Floats, least_effect: float) -> Bools:
    """By detector: whether the quadratic term of eq. 5.6 reaches the share `least_effect` on its bright ramps."""
    bright = mean(np.where(brightest(current), current, np.nan)).value
    return (quadratic != 0) & (np.abs(quadratic) * bright / linear >= least_effect)


def linearised(current: Floats, error: Floats, linear: Floats, quadratic: Floats) -> tuple[Floats, Floats]:
    """Eq. 5.6, with each detector's coefficients: the corrected photocurrents, and their errors."""
    slope = np.abs(linear + 2 * quadratic * current)
    return linear * current + quadratic * current**2, error * slope
