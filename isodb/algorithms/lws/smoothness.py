"""Short scans against the smooth continuum through all of them, which tells fringes and steps between detectors.

An L02's scans are too short for a fringe to be fitted (section 6.2), and its detectors seldom overlap. But a dust
continuum is smooth, so each scan's level and slope should agree with those of the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from isodb.algorithms import splits
from isodb.algorithms.arrays import Floats
from isodb.algorithms.lws.features import Stretch
from isodb.algorithms.statistics import middle

RIPPLE_AT = 180.0  # um
_DEGREE = 3  # of the continuum, in the logarithms of flux and wavelength
_FEWEST_SCANS, _FEWEST_POINTS = 8, 6
_FAINTEST = 0.2  # relative error of a level that still counts
_LEVEL_FLOOR = 0.01  # relative: the polynomial is no exact model
_WITH_LINES = 3  # scans that may hold a line that nobody expected


class Roughness(NamedTuple):
    """All are relative to the flux."""

    step: Floats  # of each scan from the continuum, as a logarithm; NaN if it is too faint
    step_err: Floats
    ripple: splits.Split  # the amplitude of fringes at `RIPPLE_AT`, which is taken to grow with wavelength


def _level(scan: Stretch, shared_error: float) -> tuple[float, float, float]:
    """The logarithms of the mean wavelength and flux, and the error of the latter."""
    if scan.usable.sum() < _FEWEST_POINTS:
        return np.nan, np.nan, np.nan
    flux = middle(scan.flux[scan.usable])
    error = np.hypot(1.25 * middle(scan.error) / np.sqrt(scan.usable.sum()), shared_error)
    if not flux * _FAINTEST > error:
        return np.nan, np.nan, np.nan
    return np.log(middle(scan.wavelength[scan.usable])), np.log(flux), error / flux


def _wave(scan: Stretch, continuum: Floats, period: float) -> tuple[float, float]:
    """The fall of chi-square that a sinusoid gives, and the fall to expect of unit amplitude at `RIPPLE_AT`."""
    wavelength = scan.wavelength[scan.usable]
    level = continuum[scan.usable] / scan.error[scan.usable]
    phase = 2 * np.pi * 1e4 / wavelength / period
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=1) * (level * wavelength / RIPPLE_AT)[:, None]
    both = np.column_stack([waves, (scan.flux / scan.error)[scan.usable]])
    both -= np.outer(level, level @ both) / (level @ level)  # each scan's level is free
    fitted = both[:, :2] @ np.linalg.lstsq(both[:, :2], both[:, 2])[0]
    scatter = max(float(np.sum((both[:, 2] - fitted) ** 2)) / (len(level) - 3), 1)
    return float(fitted @ fitted) / scatter, float(np.sum(both[:, :2] ** 2)) / 2 / scatter


def roughness(scans: Sequence[Stretch], shared_errors: Sequence[float], period: float) -> Roughness | None:
    """None if too few scans are bright. `shared_errors` are those of their darks, and `period` is in cm-1."""
    at, level, error = np.reshape([_level(*own) for own in zip(scans, shared_errors, strict=True)], (-1, 3)).T
    known = np.isfinite(level)
    if known.sum() < _FEWEST_SCANS:
        return None
    error = np.hypot(error, _LEVEL_FLOOR)
    smooth = np.polynomial.Polynomial.fit(at[known], level[known], _DEGREE, w=1 / error[known])
    bright = [scan for scan, is_known in zip(scans, known, strict=True) if is_known]
    shapes = [np.exp(smooth(np.log(scan.wavelength))) for scan in bright]
    fall, expected = np.transpose([_wave(*own, period) for own in zip(bright, shapes, strict=True)])
    kept = np.argsort((fall - 2) / (expected + middle(expected)))[:-_WITH_LINES]
    # Each fall is a chi-square of two degrees of freedom, and so counts as two differences.
    error_of_wave = np.repeat(np.sqrt(2 / expected[kept]), 2)
    ripple = splits.compare(np.repeat(np.sqrt(fall[kept] / 2), 2) * error_of_wave, error_of_wave)
    return Roughness(level - smooth(at), error, ripple)
