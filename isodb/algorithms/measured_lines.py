"""Lines in a spectrum whose resolution is not known beforehand, fitted at widths that its strong lines show.

That of SWS depends on the band, the speed of the scan, the size of the source and any rebinning. Wavelengths and
widths (FWHM) are in um, and a line's flux is in um times the unit of the spectrum.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from isodb.algorithms import lines
from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.blends import FWHM_PER_SIGMA
from isodb.algorithms.lines import Line, Shape
from isodb.algorithms.repeats import neighbour_noise
from isodb.algorithms.statistics import SIGMA_PER_MAD

# Resolving powers, from that of a dust feature to beyond that of a Fabry-Perot.
_TRIAL_POWERS = 80 * 1.5 ** np.arange(17)
_LOWEST_POWER = 70.0
_BROAD = 150.0  # resolving power under which a line is suspect
_STRONG = 6.0  # errors from which a line's own width is fitted
_NARROWEST = 1.0  # steps between points
_UNDERSAMPLED = 1.4  # likewise
_FREEDOM = 2.5  # factor by which a fitted width may differ from the trial, and from that of the other lines
# Factors on a width that is another line's, and how likely each is: the bands of SWS differ by up to two.
_BORROWED = {0.6: 0.25, 1.0: 0.5, 1.7: 0.25}
_SAMPLES = 3  # of the matched filter in a width
_FILTER_REACH, _NOISE_REACH = 3, 30  # widths
_FEWEST_WIDTHS = 15  # of spectrum around a line, for its scatter to tell the noise


class Part(NamedTuple):
    """A stretch of spectrum in rising wavelength."""

    wavelength: Floats
    flux: Floats
    error: Floats  # NaN if unknown
    start: float  # the range in which lines are fitted
    end: float


class Search(NamedTuple):
    """Which lines to look for, and when they count as found."""

    expected: Floats  # wavelengths of the listed lines, rising
    reach: float  # share of its wavelength by which a line may miss that
    sigmas: float  # errors from which a line is detected
    resolving_power: float  # to use if no line shows its width; 0 then fits none


class Found(NamedTuple):
    """One fit, and which listed lines it stands for."""

    part: int
    members: slice  # of `Search.expected`: the lines that were fitted as one
    neighbours: list[int]  # others within two widths
    line: Line
    is_undersampled: bool
    is_broad: bool


def _step_near(wavelength: Floats, at: float) -> float:
    """The usual distance between points around a wavelength."""
    middle = np.searchsorted(wavelength, at)
    near = wavelength[max(middle - 8, 0) : middle + 8]
    return float(np.median(near[2:] - near[:-2]) / 2) if len(near) > 2 else np.inf


def _filter_weights() -> Floats:
    """What turns the samples around a place into the height of a Gaussian there, above a parabola."""
    offset = np.arange(-_FILTER_REACH * _SAMPLES, _FILTER_REACH * _SAMPLES + 1) / _SAMPLES
    profile = np.exp(-0.5 * (offset * FWHM_PER_SIGMA) ** 2)
    return np.linalg.pinv(np.column_stack([profile, np.vander(offset, 3)]))[0]


def _heights(part: Part, at: float, width: float) -> tuple[Floats, Floats, Bools]:
    """Offsets in widths around a wavelength, the height of a line of that width at each, and where data tell it."""
    offset = np.arange(-_NOISE_REACH * _SAMPLES, _NOISE_REACH * _SAMPLES + 1) / _SAMPLES
    cuts = at + width * (np.append(offset, offset[-1] + 1 / _SAMPLES) - 0.5 / _SAMPLES)
    first, last = np.searchsorted(part.wavelength, cuts[[0, -1]])
    x, y = (values[max(first - 1, 0) : last + 1] for values in part[:2])
    centres = at + width * offset
    # Means over each sample, and beyond the ends the last value.
    within = np.clip(cuts, x[0], x[-1])
    extent = np.diff(within)
    area = np.diff(np.interp(within, x, scipy.integrate.cumulative_trapezoid(y, x, initial=0)))
    samples = np.where(extent > 0, area / np.where(extent > 0, extent, 1), np.interp(centres, x, y))
    is_seen = np.searchsorted(x, centres + width, "right") > np.searchsorted(x, centres - width)
    is_whole = scipy.ndimage.minimum_filter1d(is_seen & (extent > 0), 2 * _FILTER_REACH * _SAMPLES + 1, mode="constant")
    return offset, scipy.ndimage.correlate1d(samples, _filter_weights(), mode="nearest"), is_whole


def _scatter(offset: Floats, height: Floats, is_whole: Bools) -> float:
    """Of the heights beside a line. Unlike the points' errors, it holds fringes and correlated noise. 0 if unknown."""
    beside = height[is_whole & (np.abs(offset) > _FILTER_REACH)]
    return float(SIGMA_PER_MAD * np.median(np.abs(beside))) if len(beside) >= _FEWEST_WIDTHS * _SAMPLES else 0.0


def _likeliest_width(part: Part, noise: Floats, at: float, reach: float) -> float | None:
    """The trial width at which a line in emission stands out most; None if it stands out at none."""
    step = _step_near(part.wavelength, at)
    point_noise = np.interp(at, part.wavelength, noise)
    best, best_sigmas = None, _STRONG / 2
    for width in (width for width in at / _TRIAL_POWERS if width >= _NARROWEST * step):
        offset, height, is_whole = _heights(part, at, width)
        peak = height[np.abs(offset) <= max(reach * at / width, 0.4)].max()
        white = point_noise * np.linalg.norm(_filter_weights()) * np.sqrt(_SAMPLES * step / width)
        error = max(_scatter(offset, height, is_whole), white)
        if peak > best_sigmas * error > 0:
            best, best_sigmas = float(width), peak / error
    return best


def _fit(part: Part, search: Search, centres: Floats, which: int, shape: Shape) -> Line | None:
    """Points weigh alike: errors from the scatter within bins are largest on a line's flanks.

    Only a point beside the line that is far worse than the others keeps its own error.
    """
    at, width = float(centres[which]), shape.gaussian
    stated = part.error[np.abs(part.wavelength - at) < 5 * width]
    typical = np.median(stated) if len(stated) and (stated > 0).all() else np.nan
    reach = max(0.4 * width, search.reach * at)
    is_poor = (part.error > 3 * typical) & (np.abs(part.wavelength - at) > 1.5 * width + reach)
    error = np.where(is_poor, part.error, typical)
    line = lines.fit_line(part.wavelength, part.flux, error, centres, which, shape, reach, search.sigmas)
    if line is None:
        return None
    area = line.width * np.sqrt(2 * np.pi) / FWHM_PER_SIGMA
    excess = max(_scatter(*_heights(part, at, line.width)) * area / line.flux_err, 1.0)
    flux_err = excess * line.flux_err
    return line._replace(
        flux_err=flux_err,
        centre_err=excess * line.centre_err,
        width_err=excess * line.width_err,
        detected=line.detected and abs(line.flux) >= search.sigmas * flux_err,
    )


def _free_shape(part: Part, at: float, width: float) -> Shape:
    narrowest = max(width / _FREEDOM, _NARROWEST * _step_near(part.wavelength, at))
    widest = min(width * _FREEDOM, at / _LOWEST_POWER)
    return Shape(float(np.clip(width, narrowest, widest)), narrowest, widest, free_from=0)


def _runs(expected: Floats, widths: Floats) -> tuple[list[slice], Floats]:
    """The lines that cannot be told apart at these widths, and the middle of each such run."""
    runs = [slice(*run) for run in pairwise(lines.unresolved(expected, widths))]
    return runs, np.array([expected[run].mean() for run in runs])


def _free_fit(part: Part, search: Search, number: int, width: float) -> Line | None:
    """Of one listed line, from a first guess of its width; None unless it is detected in emission."""
    runs, centres = _runs(search.expected, np.full(len(search.expected), width))
    which = next(place for place, run in enumerate(runs) if run.start <= number < run.stop)
    line = _fit(part, search, centres, which, _free_shape(part, search.expected[number], width))
    return line if line and line.detected and line.flux > 0 else None


def _own_power(part: Part, noise: Floats, search: Search, number: int) -> float:
    """The resolving power that one listed line shows; NaN unless it is strong, and in emission."""
    at = float(search.expected[number])
    width = _likeliest_width(part, noise, at, search.reach)
    first = _free_fit(part, search, number, width) if width else None
    # The second fit has a window that suits the width which the first has found.
    line = _free_fit(part, search, number, first.width) if first else None
    if line is None or line.flux < _STRONG * line.flux_err or line.width > 0.99 * at / _LOWEST_POWER:
        return np.nan
    return at / line.width


def _own_powers(part: Part, search: Search) -> Floats:
    powers = np.full(len(search.expected), np.nan)
    noise = np.nan_to_num(neighbour_noise(part.wavelength, part.flux))
    noise = np.maximum(noise, 1e-7 * np.abs(part.flux))
    for number in np.flatnonzero((search.expected >= part.start) & (search.expected < part.end)).tolist():
        powers[number] = _own_power(part, noise, search, number)
    return powers


def _borrowed_powers(expected: Floats, own: Floats, of_all: Floats, fallback: float) -> Floats:
    """For each line, that of the nearest strong line: of the same part if it has any, else of any part."""
    for powers in (own, of_all):
        known = np.flatnonzero(powers >= _BROAD) if (powers >= _BROAD).any() else np.flatnonzero(np.isfinite(powers))
        if len(known):
            return powers[known[np.abs(np.log(expected[:, None] / expected[known])).argmin(axis=1)]]
    return np.full(len(expected), fallback or np.nan)


def _fit_weak(part: Part, search: Search, centres: Floats, which: int, width: float) -> Line | None:
    """At a few widths around a borrowed one. The flux is their mean by likelihood, and its error holds their spread."""
    narrowest = min(_UNDERSAMPLED * _step_near(part.wavelength, centres[which]), width)
    trials = {factor: max(factor * width, narrowest) for factor in _BORROWED}
    fits = {factor: _fit(part, search, centres, which, Shape(own, own, own)) for factor, own in trials.items()}
    found = {factor: line for factor, line in fits.items() if line is not None}
    if 1.0 not in found:
        return None
    flux, error = np.transpose([(line.flux, line.flux_err) for line in found.values()])
    evidence = (flux / error) ** 2 / 2
    weight = np.exp(evidence - evidence.max()) * [_BORROWED[factor] for factor in found]
    mean = np.average(flux, weights=weight)
    total_error = np.sqrt(np.average(error**2 + (flux - mean) ** 2, weights=weight))
    likeliest = list(found.values())[weight.argmax()]
    return likeliest._replace(flux=float(mean), flux_err=float(total_error))


def _fit_part(
    number: int, part: Part, search: Search, own: Floats, borrowed: Floats, on_dust: Bools
) -> Iterator[Found]:
    widths = search.expected / np.where(np.isnan(own), borrowed, own)
    runs, centres = _runs(search.expected, widths)
    for which, (run, at) in enumerate(zip(runs, centres.tolist(), strict=True)):
        if not part.start <= at < part.end:
            continue
        step = _step_near(part.wavelength, at)
        is_strong = np.isfinite(own[run]).any()
        width = at / np.nanmean(own[run]) if is_strong else max(widths[run].mean(), _NARROWEST * step)
        if width > at / _LOWEST_POWER:
            continue
        if is_strong:
            line = _fit(part, search, centres, which, _free_shape(part, at, width))
        else:
            line = _fit_weak(part, search, centres, which, width)
        if line is None:
            continue
        is_near = np.abs(search.expected - at) < 2 * line.width
        neighbours = [other for other in np.flatnonzero(is_near).tolist() if not run.start <= other < run.stop]
        is_broad = at / line.width < _BROAD or bool(on_dust[run].any())
        yield Found(number, run, neighbours, line, line.width < _UNDERSAMPLED * step, is_broad)


def fit_lines(parts: Sequence[Part], search: Search) -> list[Found]:
    """Each listed line that a part spans. A strong line has its own width, and a weak one that of a strong one."""
    if not len(parts) or not len(search.expected):
        return []
    own = np.array([_own_powers(part, search) for part in parts])
    measured = own[np.isfinite(own)]
    # A line far wider than the others is a dust feature under it. Higher powers may be those of a Fabry-Perot.
    usual = np.median(measured) if len(measured) > 2 else 0.0
    on_dust = (own < usual / _FREEDOM) & (own < 2 * _BROAD)
    own[on_dust] = np.nan
    of_all = np.fmax.reduce(own, axis=0)
    found: list[Found] = []
    for number, part in enumerate(parts):
        borrowed = _borrowed_powers(search.expected, own[number], of_all, search.resolving_power)
        if np.isfinite(borrowed).all():
            found += _fit_part(number, part, search, own[number], borrowed, on_dust[number])
    return found
