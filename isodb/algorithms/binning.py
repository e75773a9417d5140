"""Spectra of any instrument on one logarithmic grid, for synthetic photometry."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges, edges_of, owners, reduced, spread, sums
from isodb.algorithms.statistics import middle
from isodb.schema.spectra import BIN

JANSKY = 1e-30 * 2.99792458e14  # W cm-2 um-1 at 1 um
# A step is a gap if it is this wide in ln(wavelength), and this many times the usual step around it.
_GAP_WIDTH, _GAP_FACTOR = 0.015, 5
_ERROR_REACH = 0.02  # in ln(wavelength): so near to points with errors, one without gets theirs
_END_BINS = 20  # two such windows at each end set the power law beyond it
_STEEPEST = 8.0


class Points(NamedTuple):
    """The points of parts, such as detectors, end to end. Within a part they may be in any order."""

    wavelength: Floats  # um
    flux: Floats  # Jy
    error: Floats  # Jy; NaN if unknown
    shared_error: Floats | None = None  # Jy, that moves all of a part's points at once


class Lists(NamedTuple):
    """A list of values for each spectrum, end to end."""

    values: NDArray[Any]
    edges: Ints


class Binned(NamedTuple):
    """The columns `schema.spectra.BINNED`, and those of `BINNED_PARTS` but for the problems."""

    first_bin: Ints
    flux_jy: Lists
    flux_err_jy: Lists
    coverage: Lists
    blue_jy: Floats
    blue_index: Floats
    red_jy: Floats
    red_index: Floats
    part_first_bin: Lists
    part_edges: Lists
    part_err_jy: Lists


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
    wide = np.flatnonzero(is_within & ~joined)
    first = owner.searchsorted(owner[wide])[:, None]
    n = owner.searchsorted(owner[wide], "right")[:, None] - 1 - first
    around = (wide[:, None] - first + np.arange(-5, 6)) % np.maximum(2 * n - 2, 1)  # mirrored at the part's ends
    joined[wide] = step[wide] < _GAP_FACTOR * np.median(step[first + np.minimum(around, 2 * n - 2 - around)], axis=1)
    return joined


def _errors(wavelength: Floats, error: Floats) -> Floats:
    """Those of one part, with gaps closed from their neighbours. A longer stretch without errors stays NaN."""
    is_known = error > 0
    x = np.log(wavelength)
    known = np.flatnonzero(is_known)[np.argsort(x[is_known])]
    after = np.searchsorted(x[known], x).clip(max=len(known) - 1)
    distance = np.minimum(np.abs(x[known[after]] - x), np.abs(x[known[np.maximum(after - 1, 0)]] - x))
    reach = max(_ERROR_REACH, 1.5 * np.median(np.diff(np.sort(x))))
    filled = np.where(distance <= reach, np.interp(x, x[known], error[known]), np.nan)
    return np.where(is_known, error, filled)


def _measured(points: Points, parts: Ints) -> tuple[Floats, Ints, Floats]:
    """Each part's distinct places among the bins, rising; their parts; rows of flux, variance and shared error."""
    error = points.error.copy()
    n_known = sums(error > 0, parts)
    for part in np.flatnonzero((n_known > 0) & (n_known < np.diff(parts))):
        own = slice(parts[part], parts[part + 1])
        error[own] = _errors(points.wavelength[own], error[own])
    shared = np.zeros(len(error)) if points.shared_error is None else np.nan_to_num(points.shared_error)
    x, owner, rows = np.log(points.wavelength) / BIN, owners(parts), np.array([points.flux, error**2, shared], float)
    if ((np.diff(x) > 0) | (np.diff(owner) > 0)).all():
        return x, owner, rows
    order = np.lexsort([x, owner])
    bounds = edges(changes(x[order], owner))
    count = np.diff(bounds)
    return x[order[bounds[:-1]]], owner[bounds[:-1]], sums(rows.T[order], bounds).T / [count, count**2, count]


def _integrals(x: Floats, owner: Ints, rows: Floats, first_cell: Ints, n_cells: int) -> list[Floats]:
    """By cell: the width that lines between the points cover, their integral, its variance and its shared error.

    A cell is a part's bin, and `first_cell` is the number that each part's bin 0 would have.
    """
    flux, variance, shared = rows
    joined = _joined(x * BIN, owner)
    number = np.floor(x).astype(np.int64)
    pieces = edges_of(np.where(joined, np.diff(number) + 1, 0))
    step = owners(pieces)
    own = number[step] + np.arange(len(step)) - pieces[step]
    start, end = np.maximum(x[step], own), np.minimum(x[step + 1], own + 1)
    width, length = end - start, np.diff(x)[step]
    share = ((start + end) / 2 - x[step]) / length

    def along(values: Floats) -> Floats:
        return width * (values[step] + share * (values[step + 1] - values[step]))

    # Each point's error counts once, however many bins its step spans.
    noise = np.where(width > 0, width * length * (variance[step] + variance[step + 1]) / 2, 0)
    # A point alone between gaps, as in photometry, stands for half a bin.
    alone = np.flatnonzero(~(np.append(joined, False) | np.append(False, joined)))
    cell = np.append(first_cell[owner[step]] + own, first_cell[owner[alone]] + number[alone])
    of_points = (np.full(len(alone), 0.5), flux[alone] / 2, variance[alone] / 4, shared[alone] / 2)
    of_steps = (width, along(flux), noise, along(shared))
    return [
        np.bincount(cell, np.append(*both), n_cells).astype(float, copy=False)
        for both in zip(of_steps, of_points, strict=True)
    ]


def _end(flux: Floats) -> tuple[float, float]:
    """Value at the first bin, and exponent, of a power law through the medians of the first two windows."""
    size = min(_END_BINS, len(flux) // 2)
    if size == 0:
        return float(flux[0]), 0.0
    near = middle(flux[:size])
    far = middle(flux[size : 2 * size])
    index = np.clip(np.log(far / near) / (size * BIN), -_STEEPEST, _STEEPEST) if near > 0 and far > 0 else 0.0
    return float(near * np.exp(-index * BIN * (size - 1) / 2)), float(index)


def _quotient(numerator: Floats | float, denominator: Floats) -> Floats:
    """0 where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.zeros(len(denominator)), where=denominator > 0)


def _across_gaps(values: Floats, is_seen: Bools, bounds: Ints) -> Floats:
    """Interpolated between the elements of each run that are seen."""
    seen, gaps = np.flatnonzero(is_seen), np.flatnonzero(~is_seen)
    run = bounds.searchsorted(gaps, "right") - 1
    first, last = seen.searchsorted(bounds[run]), seen.searchsorted(bounds[run + 1]) - 1
    after = seen.searchsorted(gaps)
    left, right = seen[(after - 1).clip(first, last)], seen[after.clip(first, last)]
    filled = values.copy()
    filled[gaps] = values[left] + (values[right] - values[left]) * (gaps - left) / np.maximum(right - left, 1)
    return filled


def bin_spectra(points: Points, parts: Ints, spectra: Ints) -> Binned:
    """Mean flux density in each bin, and what each part's shared error does to it. Overlaps are weighted by errors.

    `parts` are edges among the points, and `spectra` among the parts. Neither may be empty.
    """
    x, owner, rows = _measured(points, parts)
    of_points = owner.searchsorted(spectra)
    first = np.floor(reduced(np.minimum, x, of_points)).astype(np.int64)
    n_bins = np.floor(reduced(np.maximum, x, of_points)).astype(np.int64) - first + 1
    bins, spectrum = edges_of(n_bins), owners(spectra)
    cells = edges_of(n_bins[spectrum])
    of_cells = np.arange(cells[-1]) + spread(bins[spectrum] - cells[:-1], cells)
    width, integral, variance, shared = _integrals(x, owner, rows, cells[:-1] - first[spectrum], cells[-1])

    def by_bin(values: Floats) -> Floats:
        return np.asarray(np.bincount(of_cells, values, bins[-1]), float)

    is_unknown = (width > 0) & ~(variance > 0)
    has_errors = spread(sums(is_unknown, cells[spectra]) == 0, bins)
    has_some = spread(sums(variance > 0, cells[spectra]) > 0, bins)
    weight = np.where(has_errors[of_cells], _quotient(width**2, variance), width)
    total = by_bin(weight)
    unweighted = _quotient(np.sqrt(by_bin(np.where(is_unknown, np.nan, variance))), by_bin(width))
    error = np.where(has_errors, np.sqrt(_quotient(1.0, total)), np.where(has_some, unweighted, np.nan))
    flux = _across_gaps(divide(by_bin(np.nan_to_num(weight * _quotient(integral, width))), total), total > 0, bins)
    coverage = np.zeros(bins[-1])
    np.maximum.at(coverage, of_cells, np.minimum(width, 1))
    ends = [(*_end(flux[a:b]), *_end(flux[a:b][::-1])) for a, b in pairwise(bins.tolist())]
    blue, rising, red, falling = np.reshape(ends, (-1, 4)).T

    moved = _quotient(shared, width) * weight * _quotient(1.0, total)[of_cells]
    moved = _across_gaps(moved, total[of_cells] > 0, cells)
    touched = np.flatnonzero((moved > 0) | (width > 0))
    start, stop = touched[touched.searchsorted(cells[:-1])], touched[touched.searchsorted(cells[1:]) - 1] + 1
    kept = edges_of(stop - start)
    moved = moved[np.arange(kept[-1]) + spread(start - kept[:-1], kept)]
    part_edges = np.insert(kept[1:] - kept[spectra[spectrum]], spectra[:-1], 0)
    return Binned(
        first,
        Lists(flux, bins),
        Lists(error, bins),
        Lists(coverage, bins),
        blue,
        rising,
        red,
        -falling,
        Lists(first[spectrum] + start - cells[:-1], spectra),
        Lists(part_edges, spectra + np.arange(len(spectra))),
        Lists(moved, kept[spectra]),
    )
