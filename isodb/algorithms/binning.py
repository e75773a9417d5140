"""Spectra of any instrument on one logarithmic grid, for synthetic photometry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from isodb.algorithms.arrays import Bools, Floats, Ints, divide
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
    shared_error: Floats | None = None  # Jy, that moves all points at once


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


def from_jansky(flux: Floats, wavelength: Floats) -> Floats:
    """To W cm-2 um-1, at wavelengths in um."""
    return flux * JANSKY / wavelength**2


def _joined(x: Floats) -> Bools:
    """Which steps between points are no gaps."""
    step = np.diff(x)
    if (step < _GAP_WIDTH).all():
        return np.ones(len(step), bool)
    usual = np.median(sliding_window_view(np.pad(step, 5, mode="reflect"), 11), axis=1)
    return (step < _GAP_WIDTH) | (step < _GAP_FACTOR * usual)


def _integrals(points: Points, first: int, n: int) -> Floats:
    """By bin: the width that straight lines between the points cover, their integral, its variance and shared error."""
    x, index, count = np.unique(np.log(points.wavelength) / BIN - first, return_inverse=True, return_counts=True)
    flux = np.bincount(index, points.flux) / count
    variance = np.bincount(index, points.error**2) / count**2
    shared = (
        np.zeros(len(x))
        if points.shared_error is None
        else np.bincount(index, np.nan_to_num(points.shared_error)) / count
    )
    joined = _joined(x * BIN)
    cuts = np.union1d(x, np.arange(np.ceil(x[0]), x[-1]))
    middle = (cuts[1:] + cuts[:-1]) / 2
    step = np.searchsorted(x, cuts[:-1], "right") - 1
    width = np.diff(cuts) * joined[step]
    # Each point's error counts once, however many bins its step spans.
    noise = np.where(width > 0, width * np.diff(x)[step] * (variance[step] + variance[step + 1]) / 2, 0)
    of_steps = [middle, width, width * np.interp(middle, x, flux), noise, width * np.interp(middle, x, shared)]
    # A point alone between gaps, as in photometry, stands for half a bin.
    alone = ~(np.append(joined, False) | np.append(False, joined))
    of_points = [x[alone], np.full(alone.sum(), 0.5), flux[alone] / 2, variance[alone] / 4, shared[alone] / 2]
    place, *parts = np.hstack([of_steps, of_points])
    return np.array([np.bincount(place.astype(int), part, n) for part in parts])


def _end(flux: Floats) -> tuple[float, float]:
    """Value at the first bin, and exponent, of a power law through the medians of the first two windows."""
    size = min(_END_BINS, len(flux) // 2)
    if size == 0:
        return float(flux[0]), 0.0
    near = np.median(flux[:size])
    far = np.median(flux[size : 2 * size])
    index = np.clip(np.log(far / near) / (size * BIN), -_STEEPEST, _STEEPEST) if near > 0 and far > 0 else 0.0
    return float(near * np.exp(-index * BIN * (size - 1) / 2)), float(index)


class _Weighted(NamedTuple):
    first: int
    width: Floats  # by part and bin, like the next three
    integral: Floats
    shared_error: Floats
    weight: Floats
    has_errors: bool


def _weighted(parts: Sequence[Points]) -> _Weighted:
    ends = np.log([end(part.wavelength) for part in parts for end in (np.min, np.max)]) / BIN
    first = int(np.floor(ends.min()))
    n = int(np.floor(ends.max() - first)) + 1
    width, integral, variance, shared = np.stack([_integrals(part, first, n) for part in parts], axis=1)
    has_errors = bool((variance[width > 0] > 0).all())
    weight = np.nan_to_num(divide(width**2, variance)) if has_errors else width
    return _Weighted(first, width, integral, shared, weight, has_errors)


class SharedErrors(NamedTuple):
    """The columns of `lws_binned` for errors that all bins of a part share."""

    part_first_bin: Ints
    part_edges: Ints
    part_err_jy: Floats


def _shared_errors(weighted: _Weighted) -> SharedErrors:
    total = weighted.weight.sum(axis=0)
    seen = np.flatnonzero(total > 0)
    moves = np.nan_to_num(divide(weighted.shared_error, weighted.width) * divide(weighted.weight, total))
    starts, values = [], []
    for width, move in zip(weighted.width, moves, strict=True):
        moved = np.interp(np.arange(len(total)), seen, move[seen])
        own = np.flatnonzero((moved > 0) | (width > 0))
        starts.append(weighted.first + own[0])
        values.append(moved[own[0] : own[-1] + 1])
    return SharedErrors(np.array(starts), np.cumsum([0, *map(len, values)]), np.concatenate(values))


def _binned(weighted: _Weighted) -> Binned:
    first, width, integral, _, weight, has_errors = weighted
    n = width.shape[1]
    total = weight.sum(axis=0)
    seen = np.flatnonzero(total > 0)
    flux = divide(np.nansum(weight * divide(integral, width), axis=0), total)
    error = np.sqrt(np.nan_to_num(divide(1.0, total))) if has_errors else np.full(n, np.nan)
    flux = np.interp(np.arange(n), seen, flux[seen])
    red, falling = _end(flux[::-1])
    return Binned(first, flux, error, np.minimum(width.max(axis=0), 1), *_end(flux), red, -falling)


def bin_spectrum(parts: Sequence[Points]) -> Binned:
    """Mean flux density in each bin. Where parts overlap, they are weighted by their errors."""
    return _binned(_weighted(parts))


def bin_with_shared_errors(parts: Sequence[Points]) -> tuple[Binned, SharedErrors]:
    """As `bin_spectrum`, and what each part's shared error does to the bins, in Jy."""
    weighted = _weighted(parts)
    return _binned(weighted), _shared_errors(weighted)
