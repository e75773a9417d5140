"""Spectra of any instrument on one logarithmic grid, for synthetic photometry."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges
from isodb.algorithms.statistics import middle
from isodb.schema.spectra import BIN

JANSKY = 1e-30 * 2.99792458e14  # W cm-2 um-1 at 1 um
# A step is a gap if it is this wide in ln(wavelength), and this many times the usual step around it.
_GAP_WIDTH, _GAP_FACTOR = 0.015, 5
_ERROR_REACH = 0.02  # in ln(wavelength): so near to points with errors, one without gets theirs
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


def _joined(x: Floats, owner: Ints) -> Bools:
    """Which steps between points are no gaps, and lie within one part."""
    step = np.diff(x)
    is_within = owner[1:] == owner[:-1]
    joined = is_within & (step < _GAP_WIDTH)
    for part in set(owner[1:][is_within & ~joined].tolist()):
        own = is_within & (owner[1:] == part)
        usual = np.median(sliding_window_view(np.pad(step[own], 5, mode="reflect"), 11), axis=1)
        joined[own] |= step[own] < _GAP_FACTOR * usual
    return joined


def _errors(part: Points) -> Floats:
    """With the gaps in them closed from their neighbours. A longer stretch without errors stays NaN."""
    is_known = part.error > 0
    if is_known.all() or not is_known.any():
        return part.error
    x = np.log(part.wavelength)
    known = np.flatnonzero(is_known)[np.argsort(x[is_known])]
    after = np.searchsorted(x[known], x).clip(max=len(known) - 1)
    distance = np.minimum(np.abs(x[known[after]] - x), np.abs(x[known[np.maximum(after - 1, 0)]] - x))
    reach = max(_ERROR_REACH, 1.5 * np.median(np.diff(np.sort(x))))
    filled = np.where(distance <= reach, np.interp(x, x[known], part.error[known]), np.nan)
    return np.where(is_known, part.error, filled)


def _end_to_end(parts: Sequence[Points]) -> Floats:
    """A row for each field of `Points`."""
    shared = [np.zeros(len(part.flux)) if part.shared_error is None else part.shared_error for part in parts]
    rows = np.hstack([(*part[:2], _errors(part), own) for part, own in zip(parts, shared, strict=True)])
    rows[3, np.isnan(rows[3])] = 0
    return np.asarray(rows, float)


def _integrals(measured: Floats, place: Floats, n_parts: int, n: int) -> Floats:
    """By part and bin: the width that lines between the points cover, their integral, its variance and shared error.

    `measured` has rows of fluxes, errors and shared errors. `place` is that of each point among the bins of
    all parts, which have n each.
    """
    order = np.argsort(place, kind="stable")
    bounds = edges(changes(place[order]))
    count = np.diff(bounds)
    x = place[order[bounds[:-1]]]
    of_rows = (measured[0], measured[1] ** 2, measured[2])
    flux, variance, shared = (np.add.reduceat(values[order], bounds[:-1]) / count for values in of_rows)
    variance /= count
    owner = x.astype(int) // n
    joined = _joined(x * BIN, owner)
    runs = edges(changes(owner))
    bin_edges = [np.arange(np.ceil(x[start]), x[stop - 1]) for start, stop in pairwise(runs)]
    cuts = np.sort(np.concatenate([x, *bin_edges]), kind="stable")
    centre = (cuts[1:] + cuts[:-1]) / 2
    step = np.searchsorted(x[:-1], cuts[:-1], "right") - 1
    width = np.diff(cuts) * joined[step]
    length = np.diff(x)[step]
    share = (centre - x[step]) / length

    def along(values: Floats) -> Floats:
        return width * (values[step] + share * (values[step + 1] - values[step]))

    # Each point's error counts once, however many bins its step spans.
    noise = np.where(width > 0, width * length * (variance[step] + variance[step + 1]) / 2, 0)
    of_steps = [centre, width, along(flux), noise, along(shared)]
    # A point alone between gaps, as in photometry, stands for half a bin.
    alone = ~(np.append(joined, False) | np.append(False, joined))
    of_points = [x[alone], np.full(alone.sum(), 0.5), flux[alone] / 2, variance[alone] / 4, shared[alone] / 2]
    where, *values = np.hstack([of_steps, of_points])
    bins = where.astype(int)
    return np.array([np.bincount(bins, own, n_parts * n) for own in values], float).reshape(-1, n_parts, n)


def _end(flux: Floats) -> tuple[float, float]:
    """Value at the first bin, and exponent, of a power law through the medians of the first two windows."""
    size = min(_END_BINS, len(flux) // 2)
    if size == 0:
        return float(flux[0]), 0.0
    near = middle(flux[:size])
    far = middle(flux[size : 2 * size])
    index = np.clip(np.log(far / near) / (size * BIN), -_STEEPEST, _STEEPEST) if near > 0 and far > 0 else 0.0
    return float(near * np.exp(-index * BIN * (size - 1) / 2)), float(index)


class _Weighted(NamedTuple):
    first: int
    width: Floats  # by part and bin, like the next three
    integral: Floats
    shared_error: Floats
    weight: Floats
    error: Floats  # by bin; NaN where a point has none


def _quotient(numerator: Floats | float, denominator: Floats) -> Floats:
    """0 where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.zeros(denominator.shape), where=denominator > 0)


def _weighted(parts: Sequence[Points]) -> _Weighted:
    points = _end_to_end(parts)
    place = np.log(points[0]) / BIN
    first = int(np.floor(place.min()))
    n = int(np.floor(place.max() - first)) + 1
    # A spare bin after each part's last keeps it apart from the next, however the places are rounded.
    starts = np.repeat(np.arange(len(parts)) * (n + 1), [len(part.flux) for part in parts])
    width, integral, variance, shared = _integrals(points[1:], place - first + starts, len(parts), n + 1)[..., :n]
    has_errors = bool((variance[width > 0] > 0).all())
    weight = _quotient(width**2, variance) if has_errors else width
    error = np.sqrt(_quotient(1.0, weight.sum(axis=0)))
    if not has_errors:
        known = np.where((variance > 0) | (width == 0), variance, np.nan)
        error = _quotient(np.sqrt(known.sum(axis=0)), width.sum(axis=0)) if (known > 0).any() else error * np.nan
    return _Weighted(first, width, integral, shared, weight, error)


class SharedErrors(NamedTuple):
    """The columns of `lws_binned` for errors that all bins of a part share."""

    part_first_bin: Ints
    part_edges: Ints
    part_err_jy: Floats


def _shared_errors(weighted: _Weighted) -> SharedErrors:
    total = weighted.weight.sum(axis=0)
    seen = np.flatnonzero(total > 0)
    moves = _quotient(weighted.shared_error, weighted.width) * weighted.weight * _quotient(1.0, total)
    starts, values = [], []
    for width, move in zip(weighted.width, moves, strict=True):
        moved = move if len(seen) == len(total) else np.interp(np.arange(len(total)), seen, move[seen])
        own = np.flatnonzero((moved > 0) | (width > 0))
        starts.append(weighted.first + own[0])
        values.append(moved[own[0] : own[-1] + 1])
    return SharedErrors(np.array(starts), np.cumsum([0, *map(len, values)]), np.concatenate(values))


def _binned(weighted: _Weighted) -> Binned:
    first, width, integral, _, weight, error = weighted
    n = width.shape[1]
    total = weight.sum(axis=0)
    seen = np.flatnonzero(total > 0)
    flux = divide(np.nansum(weight * _quotient(integral, width), axis=0), total)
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
