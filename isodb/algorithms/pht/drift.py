"""The level that a drifting signal would reach (section 5.2). PIA's own functions are not published.

With e = exp(-t / tau), the models are
    exponential        S + A e
    two_exponentials   S + A e + B exp(-t / tau2)
    fouks              S + A (1 + c) e / (1 + c e), the step response of Fouks & Schubert (1995)
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.compiler import kernel, routine

MODELS = ("exponential", "two_exponentials", "fouks")
_SIZES = (3, 5, 4)  # of the parameters: S, A, ln tau, then B and ln tau2, or ln (1 + c)
_TRIALS = 12
_STEPS = 60
_SHAPE_LIMIT = 5.0  # of ln (1 + c)


class Drifts(NamedTuple):
    """By plateau and pixel; NaN where there are too few signals."""

    asymptote: Floats  # V/s
    error: Floats
    amplitude: Floats  # the model at t = 0, less the asymptote
    time_constant: Floats  # s; the longer one
    rms: Floats  # of the residuals
    gain: Floats  # fall of chi-square from that of a constant


@routine
def _normal(model: int, p: Floats, t: Floats, y: Floats, matrix: Floats, vector: Floats) -> float:
    """Fill the normal equations of a step from p, and return the sum of squared residuals there."""
    slope = np.ones(5)
    matrix[:] = 0.0
    vector[:] = 0.0
    squares = 0.0
    for i in range(len(t)):
        x = t[i] * np.exp(-p[2])
        slope[1] = np.exp(-x)
        slope[2] = p[1] * slope[1] * x
        value = p[0]
        if model == 1:
            x = t[i] * np.exp(-p[4])
            slope[3] = np.exp(-x)
            slope[4] = p[3] * slope[3] * x
            value += p[3] * slope[3]
        elif model == 2:
            e, shape = slope[1], np.exp(p[3])
            below = 1 + (shape - 1) * e
            slope[1] = shape * e / below
            slope[2], slope[3] = p[1] * slope[1] * x / below, p[1] * slope[1] * (1 - e) / below
        residual = y[i] - value - p[1] * slope[1]
        squares += residual**2
        for a in range(len(p)):
            vector[a] += slope[a] * residual
            for b in range(len(p)):
                matrix[a, b] += slope[a] * slope[b]
    return squares


@routine
def _solve(matrix: Floats, vector: Floats, damping: float) -> Floats:
    """Gauss-Jordan; a parameter without leverage stays where it is."""
    work = matrix.copy()
    answer = vector.copy()
    n = len(vector)
    for a in range(n):
        work[a, a] = work[a, a] * (1 + damping) if work[a, a] > 0 else 1.0
    for a in range(n):
        for b in range(n):
            if b != a:
                share = work[b, a] / work[a, a]
                answer[b] -= share * answer[a]
                for c in range(n):
                    work[b, c] -= share * work[a, c]
    for a in range(n):
        answer[a] /= work[a, a]
    return answer


@routine
def _fit(model: int, size: int, t: Floats, y: Floats, low: float, high: float, result: Floats) -> None:
    """Levenberg-Marquardt from the best of several time constants; `low` and `high` bound ln tau."""
    p: Floats = np.zeros(size)
    matrix = np.empty((size, size))
    vector = np.empty(size)
    best = np.inf
    for trial in range(_TRIALS):
        start = np.zeros(size)
        start[2] = low + (high - low) * (trial + 0.5) / _TRIALS
        if model == 1:
            start[4] = max(start[2] - 2, low)
        # With no amplitude yet, a step solves for the linear parameters alone.
        _normal(model, start, t, y, matrix, vector)
        step = _solve(matrix, vector, 1e-12)
        for a in range(size):
            start[a] += step[a]
        squares = _normal(model, start, t, y, matrix, vector)
        if squares < best:
            p, best = start, squares
    damping = 1e-3
    for _ in range(_STEPS):
        _normal(model, p, t, y, matrix, vector)
        moved = _solve(matrix, vector, damping)
        for a in range(size):
            moved[a] += p[a]
        for a in range(2, size, 2):
            moved[a] = min(max(moved[a], low), high)
        if model == 2:
            moved[3] = min(max(moved[3], -_SHAPE_LIMIT), _SHAPE_LIMIT)
        squares = _normal(model, moved, t, y, matrix, vector)
        if squares < best:
            settled = best - squares < 1e-9 * best
            p = moved
            best = squares
            damping = damping / 5
            if settled:
                break
        else:
            damping *= 10
    _normal(model, p, t, y, matrix, vector)
    vector[:], vector[0] = 0.0, 1.0
    variance = best / (len(t) - size)
    mean = 0.0
    about_mean = 0.0
    for value in y:
        mean += value / len(y)
    for value in y:
        about_mean += (value - mean) ** 2
    result[0] = p[0]
    result[1] = np.sqrt(variance * _solve(matrix, vector, 1e-12)[0])
    result[2] = p[1] + (p[3] if model == 1 else 0.0)
    result[3] = np.exp(max(p[2], p[4]) if model == 1 else p[2])
    result[4] = np.sqrt(variance)
    result[5] = (about_mean - best) / variance


@kernel
def _fit_all(
    model: int, size: int, time: Floats, values: Floats, plateau_edges: Ints, fewest: int, low: float, high: float
) -> Floats:
    results = np.full((len(plateau_edges) - 1, values.shape[1], 6), np.nan)
    t, y = np.empty(len(time)), np.empty(len(time))
    for plateau in range(len(results)):
        for pixel in range(values.shape[1]):
            n = 0
            for row in range(plateau_edges[plateau], plateau_edges[plateau + 1]):
                if not np.isnan(values[row, pixel]):
                    t[n], y[n] = time[row], values[row, pixel]
                    n += 1
            if n >= max(fewest, size + 2):
                _fit(model, size, t[:n], y[:n], low, high, results[plateau, pixel])
    return results


def fit_drifts(
    model: str, time: Floats, values: Floats, plateau_edges: Ints, fewest: int, shortest: float, longest: float
) -> Drifts:
    """Least squares for each plateau and pixel. `values` (V/s) has a row per ramp, and `time` (s) counts from the
    start of the ramp's plateau. Time constants stay between `shortest` and `longest` (s).
    """
    number = MODELS.index(model)
    time, values = (np.array(array, float, order="C") for array in (time, values))
    results = _fit_all(number, _SIZES[number], time, values, plateau_edges, fewest, np.log(shortest), np.log(longest))
    return Drifts(*np.moveaxis(results, -1, 0))
