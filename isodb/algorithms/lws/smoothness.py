"""Short scans against the smooth continuum through all of them, which tells fringes and steps between detectors.

An L02's scans are too short for a fringe to be fitted (section 6.2), and its detectors seldom overlap. But a dust
continuum is smooth, so each scan's level and slope should agree with those of the others.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from isodb.algorithms import segments, splits
from isodb.algorithms.arrays import Floats, Ints, divide, owners, spread, sums
from isodb.algorithms.lws.feature_fits import Stretches

_MIDDLE = np.log(100.0)  # of LWS's wavelengths in um
RIPPLE_AT = 180.0  # um
_DEGREE = 3  # of the continuum, in the logarithms of flux and wavelength
_FEWEST_SCANS, _FEWEST_POINTS = 8, 6
_FAINTEST = 0.2  # relative error of a level that still counts
_LEVEL_FLOOR = 0.01  # relative: the polynomial is no exact model
_WITH_LINES = 3  # scans that may hold a line that nobody expected


class Roughness(NamedTuple):
    """All are relative to the flux."""

    step: Floats  # of each scan from the continuum, as a logarithm; NaN if it or too many others are too faint
    step_err: Floats
    ripple: splits.Split  # by spectrum: the amplitude of fringes at `RIPPLE_AT`, which is taken to grow with wavelength


def _levels(scans: Stretches, bounds: Ints, shared_error: Floats) -> tuple[Floats, Floats, Floats]:
    """The logarithms of each scan's mean wavelength and flux, and the error of the latter."""
    n = sums(scans.usable, bounds)
    at, flux = (segments.medians(values, bounds, scans.usable) for values in (scans.wavelength, scans.flux))
    error = np.hypot(divide(1.25 * segments.medians(scans.error, bounds), np.sqrt(n)), shared_error)
    flux = np.where((n >= _FEWEST_POINTS) & (flux * _FAINTEST > error), flux, np.nan)
    return np.log(at), np.log(flux), error / flux


def _waves(scans: Stretches, bounds: Ints, continuum: Floats, period: float) -> tuple[Floats, Floats]:
    """By scan: the fall of chi-square that a sinusoid gives, and that to expect of unit amplitude at `RIPPLE_AT`."""
    level = np.nan_to_num(continuum) / scans.error * scans.usable
    phase = 2 * np.pi * 1e4 / scans.wavelength / period
    size = level * scans.wavelength / RIPPLE_AT
    both = np.column_stack([np.cos(phase) * size, np.sin(phase) * size, scans.flux / scans.error * scans.usable])
    along = np.nan_to_num(divide(sums(level[:, None] * both, bounds), sums(level**2, bounds)[:, None]))
    both -= level[:, None] * spread(along, bounds)  # each scan's level is free
    normal = sums(both[:, :, None] * both[:, None], bounds)
    fall = np.einsum("si,sij,sj->s", normal[:, 2, :2], np.linalg.pinv(normal[:, :2, :2]), normal[:, 2, :2])
    scatter = np.fmax(divide(normal[:, 2, 2] - fall, sums(scans.usable, bounds) - 3), 1)
    return fall / scatter, (normal[:, 0, 0] + normal[:, 1, 1]) / 2 / scatter


def roughness(scans: Stretches, spectra: Ints, shared_errors: Floats, period: float) -> Roughness:
    """`spectra` are edges among the scans, `shared_errors` are those of their darks, and `period` is in cm-1."""
    bounds = np.append(scans.first, len(scans.flux))
    at, level, error = _levels(scans, bounds, shared_errors)
    error = np.hypot(error, _LEVEL_FLOOR)
    known = np.isfinite(level) & spread(sums(np.isfinite(level), spectra) >= _FEWEST_SCANS, spectra)
    spectrum = owners(spectra)
    weight = np.where(known, 1 / error, 0)
    terms = polynomial.polyvander(np.where(known, at - _MIDDLE, 0), _DEGREE) * weight[:, None]
    normal = sums(terms[:, :, None] * terms[:, None], spectra)
    along = sums(terms * (np.nan_to_num(level) * weight)[:, None], spectra)
    smooth = (np.linalg.pinv(normal) * along[:, None]).sum(axis=2)[spectrum].T
    shape = polynomial.polyval(np.log(scans.wavelength) - _MIDDLE, spread(smooth.T, bounds).T, tensor=False)
    fall, expected = _waves(scans, bounds, np.exp(np.where(spread(known, bounds), shape, np.nan)), period)
    suspicion = np.where(known, (fall - 2) / (expected + segments.medians(expected, spectra, known)[spectrum]), -np.inf)
    order = np.lexsort([suspicion, spectrum])
    kept = order[(np.arange(len(order)) < spectra[spectrum + 1] - _WITH_LINES) & known[order]]
    # Each fall is a chi-square of two degrees of freedom, and so counts as two differences.
    totals = (np.full(len(kept), 2.0), fall[kept], expected[kept])
    ripple = splits.judge(*(np.bincount(spectrum[kept], own, len(spectra) - 1) for own in totals))
    step = level - polynomial.polyval(at - _MIDDLE, smooth, tensor=False)
    return Roughness(np.where(known, step, np.nan), error, ripple)
