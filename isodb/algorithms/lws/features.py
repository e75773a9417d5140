"""Features of the instrument in averaged spectra: fringes, the near-infrared leak, and steps between detectors."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, edges
from isodb.algorithms.compiler import plain
from isodb.algorithms.lws import feature_fits
from isodb.algorithms.spectra.profiles import FWHM_PER_SIGMA
from isodb.algorithms.statistics import SIGMA_PER_MAD, middle

_ROUNDS = 3  # of clipping
_WILD = 4.0  # sigmas
_NO_FRINGE = 16.0  # fall of chi-square under which a stretch is not worth a careful fit
_FEWEST_PERIODS, _MOST_PERIODS = 2.0, 16.0  # that one sinusoid is fitted over


class Stretch(NamedTuple):
    """Points of one detector, in rising wavelength."""

    wavelength: Floats  # um
    flux: Floats
    error: Floats
    usable: Bools  # away from the listed lines
    wings: Floats  # a column for each term that those lines add to the continuum

    def part(self, start: int, stop: int) -> "Stretch":
        """The points from `start` up to `stop`."""
        return Stretch._make(values[start:stop] for values in self)


class _Fit(NamedTuple):
    values: Floats
    covariance: Floats
    kept: Bools


def around_lines(
    wavelength: Floats, flux: Floats, error: Floats, resolution: Floats, lines: Floats, is_grating: bool
) -> Stretch:
    """Listed lines are set aside only where they stand out, since all of them would leave little of some detectors."""
    # Both are in resolution elements; a Fabry-Perot resolves velocities.
    reach, search = (1.5, 0.45) if is_grating else (4.0, 5.0)
    wavelength, flux, error, resolution = map(plain, (wavelength, flux, error, resolution))
    margin = search * resolution.max()
    lines = plain(lines[(lines > wavelength.min() - margin) & (lines < wavelength.max() + margin)])
    summits = feature_fits.standing_lines(wavelength, flux, error, resolution, lines, search)
    stands_out = np.isfinite(summits)
    offsets = (wavelength - lines[stands_out, None]) / resolution
    wings = np.empty((len(wavelength), 0))
    if not is_grating:
        offsets -= summits[stands_out, None]
        lorentzian = 1 / (1 + 4 * offsets**2)
        wings = np.stack([lorentzian, offsets * lorentzian**2, lorentzian**2], axis=1).reshape(-1, len(wavelength)).T
    usable = np.abs(offsets).min(axis=0, initial=np.inf) >= reach
    return Stretch(wavelength, flux, error, usable, wings)


def _fit(design: Floats, stretch: Stretch, n_rounds: int = _ROUNDS) -> _Fit:
    """Least squares without what stands out: lines that are not listed, and what glitches left."""
    return _Fit(*feature_fits.clipped(plain(design), stretch.flux, stretch.error, stretch.usable, n_rounds))


def _continuum_terms(stretch: Stretch, degree: int) -> tuple[Floats, Floats]:
    """A coordinate from -1 to 1, and polynomials in it times a rough power law."""
    log = np.log(stretch.wavelength)
    x = 2 * (log - log[0]) / (log[-1] - log[0]) - 1
    flux = stretch.flux[stretch.usable]
    first, last = middle(flux[: -(-len(flux) // 3)]), middle(flux[len(flux) - len(flux) // 3 :])
    slope = min(max(0.75 * math.log(last / first), -2), 2) if min(first, last) > 0 else 0.0
    terms = np.vander(x, degree + 1, increasing=True) * np.exp(slope * x)[:, None]
    if stretch.wings.size:
        terms = np.hstack([terms, stretch.wings[:, np.abs(stretch.wings).max(axis=0) > 1e-4]])
    return x, terms * middle(stretch.error)


def fringe_pieces(wavelength: Floats, period: float) -> Ints:
    """Edges of runs without a gap of a period (cm-1), cut so that one sinusoid holds across each."""
    phase = -1e4 / wavelength / period
    bounds = edges(np.concatenate([[True], phase[1:] - phase[:-1] > 1])).tolist()
    cuts = {len(phase)}
    for start, stop in pairwise(bounds):
        extent = phase[stop - 1] - phase[start]
        n = int(extent // _MOST_PERIODS) + 1
        cuts.update(phase.searchsorted(phase[start] + np.arange(n) * (extent / n)).tolist())
    return np.array(sorted(cuts))


class Fringe(NamedTuple):
    """The fringe that was fitted to one stretch of spectrum."""

    relative: Floats  # at each point: the fringed spectrum is the smooth one times 1 + this
    continuum: Floats
    significance: float  # the amplitude over its error


class _Fringed:
    def __init__(self, stretch: Stretch, n_periods: float) -> None:
        # Over few periods, a flexible continuum would pass for a fringe.
        self.stretch = stretch
        (self.x, self.terms) = _continuum_terms(stretch, 3 if n_periods > 3 else 1)
        self.kept = stretch.usable
        self.continuum = self.terms @ _fit(self.terms, stretch, n_rounds=0).values

    def waves(self, period: float) -> Floats:
        """Amplitude and phase may change linearly across the stretch."""
        phase = 2 * np.pi * 1e4 / self.stretch.wavelength / period
        cosine, sine = np.cos(phase), np.sin(phase)
        return np.array([cosine, sine, self.x * cosine, self.x * sine]).T

    def falls(self, periods: Floats) -> Floats:
        """By how much a plain sinusoid of each period lowers the chi-square."""
        wavelength, flux, error = (values[self.kept] for values in self.stretch[:3])
        terms = plain(self.terms[self.kept].T / error)
        return feature_fits.falls(wavelength, flux / error, self.continuum[self.kept] / error, terms, periods)

    def refine(self, period: float) -> tuple[Floats, _Fit]:
        """Fit the fringe and the continuum that it multiplies, in turn. Returns the waves, and the last fit."""
        waves = self.waves(period)
        design = np.concatenate([waves, self.terms], axis=1)
        for _ in range(3):
            design[:, :4] = waves * self.continuum[:, None]
            fit = _fit(design, self.stretch)
            self.kept = fit.kept
            self.continuum = self.terms @ fit.values[4:]
        return waves, fit

    def fit(self, period: float) -> Fringe:
        waves, fit = self.refine(period)
        amplitudes = fit.values[:4]
        strength = amplitudes @ np.linalg.solve(fit.covariance[:4, :4], amplitudes)
        return Fringe(waves @ amplitudes, self.continuum, float(np.sqrt(np.maximum(strength, 0))))


def fit_fringes(stretches: Sequence[Stretch], period: float, tolerance: float) -> tuple[float, list[Fringe | None]]:
    """Sinusoids in wavenumber with one period (cm-1), within a relative tolerance of the given one (6.2).

    A stretch gives None if it is too short or too sparse to tell a fringe from its continuum.
    """
    fringed: dict[int, _Fringed] = {}
    for number, stretch in enumerate(stretches):
        n_periods = (1e4 / stretch.wavelength[0] - 1e4 / stretch.wavelength[-1]) / period
        if n_periods >= _FEWEST_PERIODS and stretch.usable.sum() >= 16 and len(stretch.usable) >= 2.5 * n_periods:
            fringed[number] = _Fringed(stretch, n_periods)

    def best(around: float, offsets: Floats) -> float:
        trials = around * (1 + offsets)
        return float(trials[np.argmax(sum(own.falls(trials) for own in fringed.values()))])

    step = 1 / (4 * _MOST_PERIODS)
    if fringed and tolerance > 0:
        period = best(period, np.arange(-tolerance, tolerance + step / 2, step))
    falls = {number: float(own.falls(np.array([period]))[0]) for number, own in fringed.items()}
    if max(falls.values(), default=0) < _NO_FRINGE:
        found = {n: Fringe(np.zeros(len(own.x)), own.continuum, np.sqrt(abs(falls[n]))) for n, own in fringed.items()}
    else:
        if tolerance > 0:
            for own in fringed.values():
                own.refine(period)
            period = best(period, np.linspace(-step, step, 41))
        found = {number: own.fit(period) for number, own in fringed.items()}
    return period, [found.get(number) for number in range(len(stretches))]


def fit_leak(stretch: Stretch, peak: float, width: float) -> tuple[Floats, float] | None:
    """A Gaussian of fixed peak and FWHM (um) on the continuum: its flux at each point and its significance (6.7).

    None if the points do not show enough of both.
    """
    profile = np.exp(-0.5 * ((stretch.wavelength - peak) * FWHM_PER_SIGMA / width) ** 2)
    seen = profile[stretch.usable]
    if len(seen) < 20 or seen.max() < 0.01 or (seen < 0.01 * seen.max()).mean() < 0.25:
        return None
    template = profile / seen.max() * middle(stretch.error)
    fit = _fit(np.column_stack([template, _continuum_terms(stretch, 3)[1]]), stretch)
    return fit.values[0] * template, float(divide(fit.values[0], np.sqrt(fit.covariance[0, 0])))


def overlap_ratio(one: Stretch, other: Stretch) -> tuple[float, float]:
    """The other's flux over the first's where both have continuum, and its relative error; NaN if they have none."""
    at = one.wavelength[one.usable]
    theirs = other.wavelength[other.usable]
    if min(len(at), len(theirs)) < 2:
        return np.nan, np.nan
    within = np.flatnonzero((at >= theirs[0]) & (at <= theirs[-1]))
    after = theirs.searchsorted(at[within])
    nearest = np.minimum(theirs[after] - at[within], np.abs(at[within] - theirs[after - 1]))
    shared = within[nearest <= middle(theirs[1:] - theirs[:-1])]
    if len(shared) < 3:
        return np.nan, np.nan
    flux = one.flux[one.usable][shared]
    error = one.error[one.usable][shared]
    their_flux, their_error = (np.interp(at[shared], theirs, part[other.usable]) for part in (other.flux, other.error))
    noise = np.hypot(error, their_error)
    weight = (error[0] / noise) ** 2
    # A point that no other scan has checked may hold a glitch.
    difference = flux - their_flux
    pulls = np.abs(difference - middle(difference)) / noise
    weight *= pulls <= _WILD * max(SIGMA_PER_MAD * middle(pulls), 1)
    own, their = weight @ flux, weight @ their_flux
    if min(own, their) <= 0:
        return np.nan, np.nan
    moves = np.concatenate([weight * error / own, weight * their_error / their])
    return their / own, math.sqrt(moves @ moves)


def scale_factors(ratios: Floats, reference: int | None) -> Floats:
    """Factors that join detectors, from each one's flux over that of the one before; NaN where that is unknown.

    The reference keeps its scale. In a run of joined detectors without it, the median one does.
    """
    level = np.cumsum(np.log(np.append(1, np.nan_to_num(ratios, nan=1))))
    for start, stop in pairwise(edges(np.append(True, np.isnan(ratios)))):
        level[start:stop] -= level[reference] if reference in range(start, stop) else middle(level[start:stop])
    return np.exp(-level)
