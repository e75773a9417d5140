"""Features of the instrument in averaged spectra: fringes, the near-infrared leak, and steps between detectors.

Each function takes the stretches of many spectra at once. Wavelengths are in um, and fluxes in any one unit.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms import segments
from isodb.algorithms.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    divide,
    edges,
    owners,
    reduced,
    spread,
    starts_of,
    sums,
)
from isodb.algorithms.compiler import plain
from isodb.algorithms.lws import feature_fits, fringes
from isodb.algorithms.lws.feature_fits import Stretches

_FEWEST_PERIODS = 2.0  # that one sinusoid is fitted over
_HINT = 3.0  # sigmas from which a fringe has to compete with lines
_UNLISTED = 3  # lines that a piece may hold
_STANDS_OUT = 4.0  # sigmas


class Lines(NamedTuple):
    """Wavelengths at which lines may be, end to end."""

    wavelength: Floats
    first: Ints  # of each stretch's
    stop: Ints


def around_lines(points: tuple[Floats, ...], bounds: Ints, is_grating: Bools, lines: Lines) -> Stretches:
    """From the points' wavelength, flux, error and resolution element, and the edges of the stretches.

    Listed lines are set aside only where they stand out, since all of them would leave little of some detectors.
    """
    wavelength, flux, error, resolution = map(plain, points)
    first, stop = bounds[:-1].copy(), bounds[1:].copy()
    nothing, usable = np.zeros(0), np.ones(len(flux), bool)
    own = Stretches(wavelength, flux, error, resolution, usable, first, stop, nothing, nothing, 0 * first, 0 * first)
    winged = feature_fits.set_lines_aside(own, np.array(is_grating), plain(lines.wavelength), lines.first, lines.stop)
    return own._replace(winged=plain(winged[::2]), summit=plain(winged[1::2]))


def _pieces(own: Stretches, period: Floats) -> Ints:
    """Edges of runs without a gap of a period (cm-1, by stretch), cut so that one sinusoid holds across each."""
    bounds = np.append(own.first, len(own.flux))
    phase = -1e4 / own.wavelength / spread(period, bounds)
    starts = starts_of(bounds) | (np.diff(phase, prepend=-np.inf) > 1)
    runs = edges(starts)
    extent = phase[runs[1:] - 1] - phase[runs[:-1]]
    n = extent // fringes.MOST_PERIODS + 1
    piece = (phase - spread(phase[runs[:-1]], runs)) * spread(n / np.where(extent > 0, extent, 1), runs)
    return edges(starts | changes(np.minimum(piece.astype(int), spread(n - 1, runs))))


class Fringes(NamedTuple):
    """The fringes of the pieces that stretches were cut into. NaN says that a piece is too short or sparse to tell."""

    relative: Floats  # by point: the fringed spectrum is the smooth one times 1 + this
    continuum: Floats  # by point
    edges: Ints  # of the pieces
    stretch: Ints  # by piece, like the rest
    period: Floats  # cm-1
    significance: Floats  # the amplitude over its error


def fit_fringes(
    own: Stretches, spectrum: Ints, period: Floats, tolerance: float, listed: Lines, may_leak: Bools
) -> Fringes:
    """Sinusoids in wavenumber, whose period (cm-1) lies within a relative tolerance of the given one (section 6.2).

    `spectrum` numbers the spectrum of each stretch. Its stretches share one `period`, which is given for each.
    Lines can pass for fringes, above all CO's, which have nearly that period. So a spectrum that hints at fringes is
    fitted again, with a Gaussian for each `listed` line, and without the few places where others may be.
    The points that `may_leak` in the near infrared are then left out too.
    """
    alone = _sinusoids(own, own.usable, spectrum, period, tolerance)
    is_doubted = np.isin(spectrum, spectrum[alone.stretch[alone.significance >= _HINT]]) & (listed.stop > listed.first)
    if not is_doubted.any():
        return alone
    winged = plain(listed.wavelength)
    lined = own._replace(winged=winged, summit=winged * np.nan, first_winged=listed.first, stop_winged=listed.stop)
    chosen = own.usable & np.repeat(is_doubted, own.stop - own.first)
    both = _sinusoids(
        lined._replace(usable=_without_peaks(own._replace(usable=own.usable & ~may_leak), alone)),
        chosen,
        spectrum,
        period,
        tolerance,
    )
    of_piece = is_doubted[alone.stretch]
    of_point = spread(of_piece, alone.edges)
    return alone._replace(
        relative=np.where(of_point, both.relative, alone.relative),
        continuum=np.where(of_point, both.continuum, alone.continuum),
        period=np.where(of_piece, both.period, alone.period),
        significance=np.where(of_piece, both.significance, alone.significance),
    )


def _without_peaks(own: Stretches, fit: Fringes) -> Bools:
    """The usable points, less a resolution element on either side of those that lie highest above the continuum."""
    usable, sigmas = own.usable.copy(), np.nan_to_num((own.flux - fit.continuum) / own.error)
    for _ in range(_UNLISTED):
        height = sigmas * usable
        is_peak = (height == spread(reduced(np.maximum, height, fit.edges), fit.edges)) & (height > _STANDS_OUT)
        peak = reduced(np.maximum, own.wavelength * is_peak, fit.edges)
        usable &= np.abs(own.wavelength - spread(peak, fit.edges)) > own.resolution
    return usable


def _sinusoids(own: Stretches, chosen: Bools, spectrum: Ints, period: Floats, tolerance: float) -> Fringes:
    """Of the pieces that have enough `chosen` points."""
    bounds = _pieces(own, period)
    stretch = own.first.searchsorted(bounds[:-1], "right") - 1
    n_periods = (1e4 / own.wavelength[bounds[:-1]] - 1e4 / own.wavelength[bounds[1:] - 1]) / period[stretch]
    can_tell = (n_periods >= _FEWEST_PERIODS) & (sums(chosen, bounds) >= 16) & (np.diff(bounds) >= 2.5 * n_periods)
    whose = stretch[can_tell]
    pieces = own._replace(first=bounds[:-1][can_tell], stop=bounds[1:][can_tell])
    pieces = pieces._replace(first_winged=own.first_winged[whose], stop_winged=own.stop_winged[whose])
    spectra = edges(changes(spectrum[whose]))
    best = plain(period[whose][spectra[:-1]])
    # Over few periods, a flexible continuum would pass for a fringe.
    degree = np.where(n_periods[can_tell] > 3, 3, 1)
    fit = np.full((3, len(own.flux)), np.nan)
    periods, sigmas = np.full((2, len(stretch)), np.nan)
    sigmas[can_tell] = fringes.fit_all(pieces, degree, spectra, best, float(tolerance), fit)
    periods[can_tell] = spread(best, spectra)
    return Fringes(fit[fringes.RELATIVE], fit[fringes.CONTINUUM], bounds, stretch, periods, sigmas)


def fit_leaks(own: Stretches, peak: Floats, width: Floats) -> tuple[Floats, Floats]:
    """A Gaussian of each stretch's peak and FWHM on the continuum: its flux by point, and its significance (6.7).

    Both are NaN where the width is, and where the points do not show enough of the feature and the continuum.
    """
    leak = np.zeros(len(own.flux))
    sigmas = feature_fits.leaks(own, plain(peak), plain(width), leak)
    return np.where(np.repeat(np.isnan(sigmas), own.stop - own.first), np.nan, leak), sigmas


def overlap_ratios(own: Stretches, blue: Ints) -> tuple[Floats, Floats]:
    """For these stretches: the next one's flux over theirs where both have continuum, and its relative error."""
    ratio, error = feature_fits.overlap_ratios(own, blue, blue + 1)
    return ratio, error


def shared_error(own: Stretches, systematic: Floats, blue: Ints) -> Floats:
    """What the systematic errors of those pairs add to the relative error of their ratio; 0 where they are unknown."""
    bounds = np.append(own.first, len(own.flux))
    stretch = owners(bounds)
    is_known = np.isfinite(systematic)
    next_start = np.append(own.wavelength[own.first[1:]], np.inf)
    last_end = np.append(-np.inf, own.wavelength[own.stop[:-1] - 1])
    shares = []
    for is_shared, sides in (
        (own.wavelength >= next_start[stretch], blue),
        (own.wavelength <= last_end[stretch], blue + 1),
    ):
        n, n_known = (sums(chosen, bounds)[sides] for chosen in (is_shared, is_shared & is_known))
        level, error = (
            sums(np.where(is_shared, values, 0), bounds)[sides] for values in (own.flux, np.nan_to_num(systematic))
        )
        shares.append(np.where(n_known, divide(error * n, level * n_known), 0))
    return np.hypot(*shares)


def scale_factors(ratios: Floats, reference: int | None) -> Floats:
    """Factors that join detectors, from each one's flux over that of the one before; NaN where that is unknown.

    Both are by spectrum and detector. The reference keeps its scale. In a run of joined detectors without it, the
    median one does.
    """
    steps = np.column_stack([np.full(len(ratios), np.nan), np.log(ratios)])
    level = np.cumsum(np.nan_to_num(steps), axis=1)
    runs = edges(np.isnan(steps).ravel())
    fixed = segments.medians(level.ravel(), runs)
    if reference is not None:
        fixed[owners(runs).reshape(level.shape)[:, reference]] = level[:, reference]
    return np.exp(spread(fixed, runs).reshape(level.shape) - level)
