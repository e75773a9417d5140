"""The detectors and scans of one SWS band as one spectrum. Wavelengths are in um, and fluxes in any one unit."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from isodb.algorithms import averaging, repeats
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges
from isodb.algorithms.statistics import SIGMA_PER_MAD

_BINS_PER_ELEMENT = 4
_FEWEST_IN_BIN = 3  # in the usual bin
_AROUND = 11  # points that each is compared with, since a bin may hold too few to tell an outlier
_MOST_DOUBLINGS = 6
_LEVEL_POINTS = 40  # of one detector and direction, over which its level is measured
_ODD_LEVEL = 7.0  # median deviations from the others beyond which a detector does not count towards the mean level


class Averaged(NamedTuple):
    """In rising wavelength."""

    wavelength: Floats
    flux: Floats
    error: Floats  # statistical
    disagreement: Floats  # standard error of the detectors' mean level; NaN for a single one
    n: Ints


def is_averaged(wavelength: Floats, detector: Ints, line: Ints) -> bool:
    """Whether points, in the file's order, are a spectrum already: one detector's, passing each wavelength once."""
    steps = np.diff(wavelength)[np.diff(line) == 0]
    return np.ptp(detector) == 0 and bool((steps > 0).all() or (steps < 0).all())


def as_given(wavelength: Floats, flux: Floats, stated_error: Floats) -> Averaged:
    """A spectrum that needs no averaging. Unless all its errors are stated, they come from its own scatter."""
    rising = np.argsort(wavelength, kind="stable")
    wavelength = wavelength[rising]
    flux = flux[rising]
    error = stated_error[rising]
    if not (error > 0).all():
        error = np.where(error > 0, error, repeats.neighbour_noise(wavelength, flux))
    return Averaged(wavelength, flux, error, np.full(len(flux), np.nan), np.ones(len(flux), np.int64))


def _bins(wavelength: Floats, resolving_power: float) -> Ints:
    """A quarter of a resolution element wide, or wider where a fast scan has left too few points for that."""
    bins = np.floor(np.log(wavelength) * resolving_power * _BINS_PER_ELEMENT).astype(np.int64)
    for _ in range(_MOST_DOUBLINGS):
        if np.median(np.unique(bins, return_counts=True)[1]) >= _FEWEST_IN_BIN:
            break
        bins //= 2
    return bins


def _levels(bins: Ints, series: Ints, flux: Floats) -> tuple[Floats, Floats]:
    """How far each point's series lies above the mean of all around it, and the standard error of that mean.

    Points are in the order of their bins. Darks and gains differ between detectors, and memory between directions.
    """
    bounds = edges(changes(bins))
    n_series = len(np.unique(series))
    # Not against the bin's own median, since a bin may always hold the same few detectors.
    residual = flux - ndimage.median_filter(flux, 2 * n_series + 1, mode="nearest")
    n_stretches = max(len(flux) // (_LEVEL_POINTS * n_series), 1)
    stretch = np.repeat(bounds[:-1], np.diff(bounds)) * n_stretches // len(flux)
    points = pl.DataFrame({"stretch": stretch, "series": series, "residual": residual})
    level = pl.col("level")
    distance = (level - level.median()).abs()
    ordinary = level.filter(distance <= _ODD_LEVEL * distance.median())
    levels = (
        points.group_by("stretch", "series", maintain_order=True)
        .agg(level=pl.col("residual").median())
        .with_columns(
            above=level - ordinary.mean().over("stretch"),
            error=(ordinary.std() / ordinary.len().sqrt()).over("stretch"),
        )
    )
    found = points.join(levels, on=["stretch", "series"], maintain_order="left")
    return found["above"].to_numpy(), found["error"].to_numpy()


def _is_outlier(flux: Floats, noise: Floats, sigmas: float) -> Bools:
    """Against the median of the points around it. On a line those spread widely, and the limit grows with them."""
    windows = sliding_window_view(np.pad(flux, _AROUND // 2, mode="symmetric"), _AROUND)
    middle = np.median(windows, axis=1)
    spread = SIGMA_PER_MAD * np.median(np.abs(windows - middle[:, None]), axis=1)
    return np.abs(flux - middle) > sigmas * np.maximum(noise, spread)


def average(wavelength: Floats, flux: Floats, series: Ints, resolving_power: float, sigmas: float) -> Averaged:
    """Clipped means in bins, after bringing all series to their common level. Errors come from the scatter.

    `series` numbers each point's detector and direction. Points over `sigmas` from their bin's median are left out.
    """
    bins = _bins(wavelength, resolving_power)
    order = np.lexsort([series, bins])
    bins = bins[order]
    wavelength = wavelength[order]
    flux = flux[order]
    series = series[order]
    above, disagreement = _levels(bins, series, flux)
    flux, starts = flux - above, changes(bins)
    noise = repeats.scan_noise(starts, wavelength, flux)
    if not (noise > 0).all():
        return as_given(wavelength, flux, noise)
    kept = ~_is_outlier(flux, noise, sigmas)
    means = averaging.clipped_means(changes(bins[kept]), flux[kept], noise[kept], sigmas)
    return Averaged(means.of(wavelength[kept]), means.value, means.error, means.of(disagreement[kept]), means.n)
