"""Spectra of any instrument on one logarithmic grid, for synthetic photometry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from isodb.algorithms.arrays import Bools, Floats, divide
from isodb.schema.spectra import BIN

JANSKY = 1e-30 * 2.99792458e14  # W cm-2 um-1 at 1 um
# A step is a gap if it is this wide in ln(wavelength), and this many times the usual step around it.
_GAP_WIDTH, _GAP_FACTOR = 0.015, 5
_END_BINS = 20  # two such windows at each end set the power law beyond it
_STEEPEST = 8.0


class Points(NamedTuple):
    """One detector's spectrum, or a whole one, in any order."""

    wavelength: Floats  # um
    flux: Floats  # Jy
    error: Floats  # Jy; NaN if unknown


class Binned(NamedTuple):
    """The columns `schema.spectra.BINNED`."""

    first_bin: int
    flux_jy: Floats
    flux_err_jy: Floats
    coverage: Floats
    blue_jy: float
    blue_index: float
    red_jy: float
    red_index: float


def to_jansky(flux: Floats, wavelength: Floats) -> Floats:
    """From W cm-2 um-1, at wavelengths in um."""
    return flux * wavelength**2 / JANSKY


def _joined(x: Floats) -> Bools:
    """Which steps between points are no gaps."""
    step = np.diff(x)
    if not len(step):
        return np.zeros(0, bool)
    usual = np.median(sliding_window_view(np.pad(step, 5, mode="reflect"), 11), axis=1)
    return (step < _GAP_WIDTH) | (step < _GAP_FACTOR * usual)


def _integrals(points: Points, first: int, n: int) -> Floats:
    """Covered width, integral and variance of the integral in each bin, joining points by straight lines."""
    x, index, count = np.unique(np.log(points.wavelength) / BIN - first, return_inverse=True, return_counts=True)
    flux, variance = np.bincount(index, points.flux) / count, np.bincount(index, points.error**2) / count**2
    joined = _joined(x * BIN)
    cuts = np.union1d(x, np.arange(np.ceil(x[0]), x[-1]))
    middle = (cuts[1:] + cuts[:-1]) / 2
    step = np.searchsorted(x, cuts[:-1], "right") - 1
    width = np.diff(cuts) * joined[step]
    # Each point's error counts once, however many bins its step spans.
    noise = np.diff(x)[step] * (variance[step] + variance[step + 1]) / 2
    parts = np.array([middle, width, width * np.interp(middle, x, flux), np.where(width > 0, width * noise, 0)])
    # A point alone between gaps, as in photometry, stands for half a bin.
    alone = ~(np.append(joined, False) | np.append(False, joined))
    parts = np.hstack([parts, [x[alone], np.full(alone.sum(), 0.5), flux[alone] / 2, variance[alone] / 4]])
    return np.array([np.bincount(parts[0].astype(int), part, n) for part in parts[1:]])


def _end(flux: Floats) -> tuple[float, float]:
    """Value at the first bin, and exponent, of a power law through the medians of the first two windows."""
    size = min(_END_BINS, len(flux) // 2)
    if size == 0:
        return float(flux[0]), 0.0
    near, far = np.median(flux[:size]), np.median(flux[size : 2 * size])
    index = np.clip(np.log(far / near) / (size * BIN), -_STEEPEST, _STEEPEST) if near > 0 and far > 0 else 0.0
    return float(near * np.exp(-index * BIN * (size - 1) / 2)), float(index)


def bin_spectrum(parts: Sequence[Points]) -> Binned:
    """Mean flux density in each bin. Where parts overlap, they are weighted by their errors."""
    ends = np.log([end(part.wavelength) for part in parts for end in (np.min, np.max)]) / BIN
    first = int(np.floor(ends.min()))
    n = int(np.floor(ends.max() - first)) + 1
    width, integral, variance = np.stack([_integrals(part, first, n) for part in parts], axis=1)
    has_errors = (variance[width > 0] > 0).all()
    weight = np.nan_to_num(divide(width**2, variance)) if has_errors else width
    total = weight.sum(axis=0)
    seen = np.flatnonzero(total > 0)
    flux = divide(np.nansum(weight * divide(integral, width), axis=0), total)
    error = np.sqrt(np.nan_to_num(divide(1.0, total))) if has_errors else np.full(n, np.nan)
    flux = np.interp(np.arange(n), seen, flux[seen])
    red, falling = _end(flux[::-1])
    return Binned(first, flux, error, np.minimum(width.max(axis=0), 1), *_end(flux), red, -falling)
