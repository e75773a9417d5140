"""The detectors and scans of each SWS band as one spectrum.

Wavelengths are in um, and fluxes in any one unit. `bands` are edges among the points, and may be of many observations.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms import averaging, repeats, segments
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, owners, reduced, spread, starts_of, sums
from isodb.algorithms.compiler import kernel, plain
from isodb.algorithms.routines import select_median
from isodb.algorithms.statistics import SIGMA_PER_MAD, run_statistics
from isodb.algorithms.windows import NEAREST, REFLECT, continued, slide_median, sliding_medians_within

_BINS_PER_ELEMENT = 4
_FEWEST_IN_BIN = 3  # in the usual bin
_AROUND = 11  # points that each is compared with, since a bin may hold too few to tell an outlier
_MOST_DOUBLINGS = 6
_LEVEL_POINTS = 40  # of one detector and direction, over which its level is measured
_ODD_LEVEL = 7.0  # median deviations from the others beyond which a detector does not count towards the mean level


class Averaged(NamedTuple):
    """By band, and in rising wavelength."""

    band: Ints
    wavelength: Floats
    flux: Floats
    error: Floats  # statistical
    disagreement: Floats  # standard error of the detectors' mean level; NaN for a single one
    n: Ints


def is_averaged(wavelength: Floats, detector: Ints, line: Ints, bands: Ints) -> Bools:
    """By band: whether its points, in the file's order, are one detector's that pass each wavelength once."""
    is_step = ~(changes(line) | starts_of(bands))
    step = np.diff(wavelength, prepend=0)
    is_one_way = (sums(is_step & ~(step > 0), bands) == 0) | (sums(is_step & ~(step < 0), bands) == 0)
    return is_one_way & (reduced(np.minimum, detector, bands) == reduced(np.maximum, detector, bands))


def as_given(wavelength: Floats, flux: Floats, stated_error: Floats, bands: Ints) -> Averaged:
    """Spectra that need no averaging. Where errors are not stated, they come from a band's own scatter."""
    rising = segments.rising(wavelength, bands)
    wavelength, flux, error = wavelength[rising], flux[rising], stated_error[rising]
    if not (error > 0).all():
        error = np.where(error > 0, error, repeats.neighbour_noise(wavelength, flux, bands))
    return Averaged(owners(bands), wavelength, flux, error, np.full(len(flux), np.nan), np.ones(len(flux), np.int64))


def _bins(wavelength: Floats, resolving_power: Floats, bands: Ints) -> Ints:
    """A quarter of a resolution element wide, or wider where a fast scan has left too few points for that."""
    bins = np.floor(np.log(wavelength) * spread(resolving_power, bands) * _BINS_PER_ELEMENT).astype(np.int64)
    rising = bins[segments.sorted_runs(bands, np.ones(len(bins), bool), bins)[0]]
    doublings, is_fine = np.zeros(len(bands) - 1, np.int64), np.ones(len(bands) - 1, bool)
    for done in range(_MOST_DOUBLINGS):
        bounds = edges(changes(rising >> done) | starts_of(bands))
        is_fine &= segments.medians(np.diff(bounds), bounds.searchsorted(bands)) < _FEWEST_IN_BIN
        if not is_fine.any():
            break
        doublings += is_fine
    return bins >> spread(doublings, bands)


def _levels(starts: Bools, series: Ints, flux: Floats, bands: Ints) -> tuple[Floats, Floats]:
    """How far each point's series lies above the mean of all around it, and the standard error of that mean.

    Points are in the order of their bins. Darks and gains differ between detectors, and memory between directions.
    """
    bounds, everywhere = edges(starts), np.ones(len(flux), bool)
    n_points, n_series = np.diff(bands), sums(segments.sorted_runs(bands, everywhere, series)[1] == 0, bands)
    # Not against the bin's own median, since a bin may always hold the same few detectors.
    residual = flux - sliding_medians_within(plain(flux), bands, 2 * n_series + 1, NEAREST)
    n_stretches = np.maximum(n_points // (_LEVEL_POINTS * np.maximum(n_series, 1)), 1)
    place = spread(bounds[:-1], bounds) - spread(bands[:-1], bands)
    stretch = place * spread(n_stretches, bands) // spread(n_points, bands)
    order, shared = segments.sorted_runs(bands, everywhere, stretch, series)
    cells = edges(shared < 2)
    stretches = edges(shared[cells[:-1]] < 1)
    level = segments.medians(residual[order], cells)
    distance = np.abs(level - spread(segments.medians(level, stretches), stretches))
    is_ordinary = distance <= _ODD_LEVEL * spread(segments.medians(distance, stretches), stretches)
    usual = run_statistics(np.where(is_ordinary, level, np.nan), stretches)
    found = np.empty((2, len(flux)))
    found[:, order] = spread(level - spread(usual.value, stretches), cells), spread(usual.error, cells[stretches])
    return found[0], found[1]


@kernel
def _is_outlier(flux: Floats, noise: Floats, bands: Ints, sigmas: float) -> Bools:
    """Against the median of the points around it. On a line those spread widely, and the limit grows with them."""
    found, window = np.zeros(len(flux), np.bool_), np.empty(_AROUND)
    for band in range(len(bands) - 1):
        own, first = flux[bands[band] : bands[band + 1]], bands[band]
        middle = slide_median(own, _AROUND, REFLECT)
        for point in range(len(own)):
            distance = abs(own[point] - middle[point])
            if distance > sigmas * noise[first + point]:
                for place in range(_AROUND):
                    window[place] = abs(continued(own, point + place - _AROUND // 2, REFLECT) - middle[point])
                found[first + point] = distance > sigmas * SIGMA_PER_MAD * select_median(window)
    return found


def average(
    wavelength: Floats, flux: Floats, series: Ints, resolving_power: Floats, sigmas: float, bands: Ints
) -> Averaged:
    """Clipped means in bins, after bringing a band's series to their common level. Errors come from the scatter.

    `series` numbers each point's detector and direction. Points over `sigmas` from their bin's median are left out.
    """
    order, shared = segments.sorted_runs(
        bands, np.ones(len(flux), bool), _bins(wavelength, resolving_power, bands), series
    )
    wavelength, starts = wavelength[order], shared == 0
    above, disagreement = _levels(starts, series[order], flux[order], bands)
    flux = flux[order] - above
    noise = repeats.scan_noise(starts, wavelength, flux, bands)
    is_bare = sums(~(noise > 0), bands) > 0  # so that nothing can weight its points
    kept = np.flatnonzero(~_is_outlier(flux, noise, bands, sigmas) & spread(~is_bare, bands))
    firsts = changes(np.cumsum(starts)[kept])
    means = averaging.clipped_means(firsts, flux[kept], noise[kept], sigmas, kept.searchsorted(bands))
    values = means.of(wavelength[kept]), means.value, means.error, means.of(disagreement[kept]), means.n
    bare = np.flatnonzero(spread(is_bare, bands))
    given = as_given(wavelength[bare], flux[bare], noise[bare], bare.searchsorted(bands))
    return joined(Averaged(owners(bands)[kept[firsts]], *values), given)


def joined(one: Averaged, other: Averaged) -> Averaged:
    """The bands of both, in their order."""
    order = np.argsort(np.append(one.band, other.band), kind="stable")
    return Averaged._make(np.append(*both)[order] for both in zip(one, other, strict=True))
