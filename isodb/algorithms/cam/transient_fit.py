"""The transient model fitted to single passages over a source (section 6.6). A diagnostic, and no photometry."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from isodb.algorithms.arrays import Floats, Ints

_RISE = 20.0  # errors of the mean by which the source must stand out
_QUIET = 0.05  # of the rise: how far the positions around it may differ, and the pixel be from stable


class Fit(NamedTuple):
    """The transient model of one pixel's passage over a source. Signals are in ADU/G/s."""

    source: float  # signal on the source, background included
    source_err: float
    instant: float
    instant_err: float
    alpha: float
    alpha_err: float
    rms: float  # of the residuals


def passages(measured: Floats, corrected: Floats, error: Floats, most: int) -> tuple[Ints, Ints]:
    """Run and pixel of the highest rises from a stable background that return to it, from the runs' means."""
    before = corrected[:-2]
    during = corrected[1:-1]
    after = corrected[2:]
    rise = during - before
    unrest = np.maximum(np.abs(after - before), np.abs(measured[:-2] - before))
    run, pixel = np.nonzero((before > 0) & (rise > _RISE * error[1:-1]) & (unrest < _QUIET * rise))
    highest = np.sort(np.argsort(-rise[run, pixel], kind="stable")[:most])
    return run[highest] + 1, pixel[highest]


def response(time: Floats, length: float, background: float, source: float, instant: float, alpha: float) -> Floats:
    """Eq. 19 and 20 for a stable background, a source from time 0 to `length` seconds, and the background again."""
    since = np.maximum(time - length, 0)
    old = np.exp(-time * background / alpha)
    new = np.exp(-since * background / alpha)
    memory = background * (old + 1 - new) + source * (np.exp(-since * source / alpha) - np.exp(-time * source / alpha))
    return instant * np.where(time < length, source, background) + (1 - instant) * memory


def fit(time: Floats, signal: Floats, length: float, background: float, guess: tuple[float, float, float]) -> Fit:
    """Least squares for the source's signal, r and alpha, from `guess`. All NaN if the frames do not tell them."""
    time = time[np.isfinite(signal)]
    signal = signal[np.isfinite(signal)]
    if len(time) <= 2 * len(guess):
        return Fit(*[np.nan] * 7)
    found = optimize.least_squares(
        lambda values: response(time, length, background, *values) - signal,
        guess,
        bounds=((0, 0, 1e-3), (np.inf, 1, np.inf)),
        x_scale=guess,
    )
    rms = np.sqrt(2 * found.cost / (len(time) - len(guess)))
    scaled = found.jac * guess
    if not found.success or np.linalg.matrix_rank(scaled.T @ scaled) < len(guess):
        return Fit(*[np.nan] * 7)
    errors = rms * np.sqrt(np.diag(np.linalg.inv(scaled.T @ scaled))) * guess
    return Fit(*np.append(np.column_stack([found.x, errors]), rms))
