"""FCS exposures under the transient model (Tuffs & Gabriel 2003, section 3.2). Units are those of `transients`.

After its first seconds, only the slow response is left in an exposure. `values` are by ramp and pixel, with NaN for
invalid ones, and `parameters` by pixel.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.pht.transients import FAINTEST, TAU_RANGE

_TAU_ERROR = 0.15  # of the logarithm of tau1
_TRIALS = np.linspace(-4, 4, 17)  # in that error
_FEWEST = 4
_DECISIVE = 25.0  # of chi-square


class Asymptotes(NamedTuple):
    """By pixel; NaN where there are too few signals."""

    level: Floats
    error: Floats  # with that of tau1
    chi_square: Floats  # up to a constant of the data


def asymptotes(parameters: Floats, time: Floats, values: Floats) -> Asymptotes:
    """The levels that exposures head for, whatever came before them and set the slow response's amplitude."""
    known = np.isfinite(values)
    known &= known.sum(axis=0) >= _FEWEST
    n = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    mean = np.where(known, values, 0).sum(axis=0) / n
    excess = np.where(known, values - mean, 0)
    offset, factor, exponent = parameters[:, 3:6].T
    level = np.tile(np.nan_to_num(mean), (len(_TRIALS), 1))
    for _ in range(4):
        tau = np.clip(offset + factor * np.fmax(level, FAINTEST) ** -exponent, *TAU_RANGE)
        decay = known * np.exp(-time[:, None] / (tau * np.exp(_TAU_ERROR * _TRIALS[:, None]))[:, None])
        left = decay.sum(axis=1) / n
        decay -= known * left[:, None]
        squares = (decay**2).sum(axis=1)
        amplitude = divide((decay * excess).sum(axis=1), squares)
        level = mean - amplitude * left
    residuals = excess - amplitude[:, None] * decay
    variance = (residuals**2).sum(axis=1) / (n - 2) + (1e-7 * mean) ** 2 + 1e-30
    # The tails of glitches make neighbouring signals alike.
    middle = np.nan_to_num(residuals[len(_TRIALS) // 2])
    alike = np.clip(np.nan_to_num(divide((middle[1:] * middle[:-1]).sum(), (middle**2).sum())), 0, 0.6)
    repeats = (1 + alike) / (1 - alike)
    chi_squares = (n - 2) * np.log(variance)
    cost = (chi_squares - chi_squares.min(axis=0)) / repeats + _TRIALS[:, None] ** 2
    weight = np.exp((cost.min(axis=0) - cost) / 2)
    weight /= weight.sum(axis=0)
    best = (weight * level).sum(axis=0)
    spread = (level - best) ** 2 + repeats * variance * (1 / n + divide(left**2, squares))
    chi_square = (weight * (chi_squares + _TRIALS[:, None] ** 2)).sum(axis=0)
    return Asymptotes(best, np.sqrt((weight * spread).sum(axis=0)), chi_square)


def sign_preference(parameters: Floats, time: Floats, values: Floats) -> Floats:
    """By pixel: the rise of chi-square if tau12 changes its sign. The signs hardly differ near 1 V/s."""
    other = parameters.copy()
    other[:, 5] *= -1
    return asymptotes(other, time, values).chi_square - asymptotes(parameters, time, values).chi_square


def favoured_sign(preference: Floats) -> int | None:
    """1 or -1 if the pixels' `sign_preference` is decisive, and still is without the pixel that says it most."""
    own = np.nan_to_num(preference)
    sign = 1 if own.sum() > 0 else -1
    return sign if np.sort(sign * own)[:-1].sum() > _DECISIVE else None
