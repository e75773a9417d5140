"""The statistical error of the slope of an integration ramp.

Read noise is white, and shows in a ramp's residuals. Shot noise is a random walk of the charge, which a
fit mostly absorbs: residuals alone understate its effect on the slope ninefold. So its strength is measured
over a whole observation, from the scatter of the ramps' curvature.

In orthonormal polynomials, a walk of variance q per second, read N times dt apart, adds
q dt N^2 / (2 (2m - 1) (2m + 3)) to the variance of the coefficient of degree m.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, column_sums, divide
from isodb.algorithms.compiler import kernel, plain
from isodb.algorithms.statistics import median

_SLOPE_SHARE = 1 / 10
_CURVATURE_SHARE = 1 / 42
_RESIDUAL_SHARE = 3 / 70  # all degrees from 3 up
_SIGNIFICANCE = 3.0
_OUTLIER = 4.0  # sigmas; undetected glitches bend a ramp too
_ITERATIONS = 4
_COLLAPSED = 1e-3  # of a detector's usual error


class Fits(NamedTuple):
    """Quadratic fits of charge against time: one row per ramp, in time order, and one column per detector."""

    current: Floats  # A
    residual_variance: Floats  # C^2
    leverage: Floats  # variance of the slope per unit of white variance, 1/s^2
    curvature: Floats  # coefficient of the orthonormal quadratic, C
    n: Ints  # read-outs fitted
    clean: Bools  # a whole ramp without glitches
    interval: float  # between read-outs, s


def _walk(fits: Fits, share: float) -> Floats:
    """What a walk of unit strength adds to a coefficient's variance, beyond what it adds to the residuals'."""
    n = fits.n.astype(float)
    return np.abs(fits.current) * fits.interval * n**2 * (share - _RESIDUAL_SHARE / np.maximum(n - 3, 1))


@kernel
def _own_strengths(curvature: Floats, residual: Floats, added: Floats, n: Ints) -> tuple[Floats, Floats]:
    """Each detector's strength and its Fisher information, from neighbouring ramps of one length `n` that is not 0.

    `added` is what a walk of unit strength adds to the variance of the curvature.
    """
    n_ramps, n_detectors = n.shape
    strengths, informations = np.empty(n_detectors), np.empty(n_detectors)
    scatter, white, walk = np.empty(n_ramps), np.empty(n_ramps), np.empty(n_ramps)
    for detector in range(n_detectors):
        n_pairs = n_noisy = 0
        logarithms = 0.0
        for ramp in range(1, n_ramps):
            if n[ramp, detector] == n[ramp - 1, detector] != 0:
                # Differences between neighbours remove the steady curvature that de-biasing causes.
                scatter[n_pairs] = (curvature[ramp, detector] - curvature[ramp - 1, detector]) ** 2 / 2
                white[n_pairs] = (residual[ramp, detector] + residual[ramp - 1, detector]) / 2
                walk[n_pairs] = (added[ramp, detector] + added[ramp - 1, detector]) / 2
                if white[n_pairs] > 0:
                    logarithms += np.log(white[n_pairs])
                    n_noisy += 1
                n_pairs += 1
        # The geometric mean resists the few ramps with large residuals.
        typical = np.exp(logarithms / max(n_noisy, 1))
        strength = information = 0.0
        for _ in range(_ITERATIONS):
            excess = information = 0.0
            for pair in range(n_pairs):
                expected = typical + max(strength, 0.0) * walk[pair]
                if scatter[pair] < _OUTLIER**2 * expected and white[pair] < _OUTLIER**2 * expected:
                    weight = walk[pair] / expected**2
                    information += weight * walk[pair]
                    excess += weight * (scatter[pair] - white[pair])
            strength = excess / information if information > 0 else 0.0
        strengths[detector], informations[detector] = strength, information
    return strengths, informations


def shot_strength(fits: Fits) -> Floats:
    """Variance of the collected charge per unit of that charge (C), for each detector; 0 if none is seen.

    Detectors share one value unless their own differs from it significantly.
    """
    lengths = np.where(fits.clean, fits.n, 0).astype(np.int64)
    added = plain(_walk(fits, _CURVATURE_SHARE))
    strength, information = _own_strengths(plain(fits.curvature), plain(fits.residual_variance), added, lengths)

    # A squared normal has variance 2; neighbouring differences share a ramp, which makes it 3.
    precision = information / 3
    if not precision.any():
        return np.zeros_like(strength)
    shared = float(np.average(strength, weights=precision))
    if shared * np.sqrt(precision.sum()) < _SIGNIFICANCE:
        shared = 0.0
    own = np.abs(strength - shared) * np.sqrt(precision) > _SIGNIFICANCE
    return np.maximum(np.where(own, strength, shared), 0)


def _without_zeros(errors: Floats) -> Floats:
    """Rounded read-outs may lie exactly on a line. Such a ramp is no surer than the others of its detector."""
    known = np.isfinite(errors)
    usual = divide(column_sums(np.where(known, np.sqrt(errors), 0)), column_sums(known)) ** 2
    if not (is_exact := errors < _COLLAPSED * usual).any():
        return errors
    return np.where(is_exact, median(np.where(is_exact, np.nan, errors)), errors)


def slope_error(fits: Fits, strength: Floats) -> Floats:
    """1 sigma error of each current (A), from the ramp's own residuals and the detectors' `shot_strength`."""
    return _without_zeros(np.sqrt((fits.residual_variance + strength * _walk(fits, _SLOPE_SHARE)) * fits.leverage))


def white_error(rms: Floats, n: Floats, interval: float) -> Floats:
    """Error of a current (A) from the rms (C) about a quadratic through `n` even read-outs: read noise only."""
    n = np.where(n > 3, n, np.nan)
    return _without_zeros(np.asarray(rms * np.sqrt(12 / ((n - 3) * (n**2 - 1))) / interval))
