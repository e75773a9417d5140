"""The posterior of one line's centre, width and flux.

Within the matched filter's window, the points are the line, a parabola, a step at the edge of a band, and the
neighbouring lines. All that is linear is marginalised exactly, and so are the neighbours' centres and widths, to first
order. The line's own centre and logarithmic width have Student priors, and are integrated on a grid that closes in on
the posterior. The likelihood is that of least squares, scaled to the measured noise. A weak line thus keeps the place
and width that are expected, with their uncertainty in its error, and a strong one finds its own.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.compiler import inlined, routine
from isodb.algorithms.routines import dot, invert
from isodb.algorithms.spectra.matched_filter import FEWEST_POINTS, is_curved, window_of
from isodb.algorithms.spectra.profiles import profile
from isodb.algorithms.spectra.records import Record, Records, nearest_above, point_at

PRESENT = 3.0  # sigmas from which a line is taken out of the spectrum, and fitted along with its neighbours
SURE = 5.0  # sigmas from which it is no noise
WIDTH_STEP = 1.5  # between the widths at which the noise is measured

_SIDE, _PITCH = 5, 1.2  # nodes on a side of the grid, and the standard deviations between them
_COARSEST = 0.3  # of those standard deviations, in widths
_MOST_GRIDS, _MOST_WINDOWS, _MOST_NEIGHBOURS = 16, 4, 6
_CLOSE = 2.0  # widths within which a neighbour's shape matters
_HIDDEN = 1.2  # widths within which one line can pass for a part of another
_CHANCE_MISFIT = 0.8  # share of a fit's own reduced chi-square that counts; the rest may be chance


class Stretch(NamedTuple):
    """The points of one part, and their noise."""

    points: Records
    noise: Floats  # by width and point: the factor on a flux's formal error
    least: float  # the first of those widths, in resolution elements


class _Window(NamedTuple):
    """The points around a line, with the continuum and the neighbours fitted out. All is scaled by the errors."""

    x: Floats
    root: Floats  # one over the error
    values: Floats
    residual: Floats
    terms: Floats  # by term and point
    covariance: Floats  # of the terms
    freedom: int


@routine
def student(deviation: float) -> float:
    """The density of Student's distribution with four degrees of freedom, whose tails allow for the unforeseen."""
    base = 1 + deviation * deviation / 4
    return 0.375 / (base * base * np.sqrt(base))


@routine
def noise_at(stretch: Stretch, point: int, width: float) -> float:
    """The factor on the formal error of a line of this width."""
    last = len(stretch.noise) - 1
    place = np.log(width / (stretch.least * stretch.points[point].element)) / np.log(WIDTH_STEP) if last else 0.0
    place = min(place, last) if place > 0 else 0.0
    below = min(int(place), max(last - 1, 0))
    lower, upper = stretch.noise[below, point], stretch.noise[min(below + 1, last), point]
    return lower * (upper / lower) ** (place - below)


@routine
def take_out(points: Records, line: Record, is_out: bool) -> None:
    """Subtract a line from the points' `rest`, or put it back."""
    height = (int(is_out) - line.is_out) * line.flux / line.width
    line.is_out = is_out
    reach = line.width * (100 if line.lorentzian else 3) * (height != 0)
    for number in range(nearest_above(points, line.centre - reach), nearest_above(points, line.centre + reach)):
        points[number].rest -= height * profile(points[number].x - line.centre, line.width, line.lorentzian)


@inlined
def _window(points: Records, lines: Records, line: Record, unit: float, noise: float) -> _Window:
    start, end = window_of(points[point_at(points, line.centre)], line.centre, unit)
    first, stop = nearest_above(points, start), nearest_above(points, end)
    n = stop - first
    x, root, values, residual = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    terms, ridge = np.empty((3 + 3 * _MOST_NEIGHBOURS, n)), np.zeros(3 + 3 * _MOST_NEIGHBOURS)
    for place in range(n):
        point = points[first + place]
        x[place], root[place] = point.x, np.sqrt(point.weight)
        values[place] = residual[place] = point.rest * root[place]
        u = (point.x - line.centre) / unit
        terms[0, place], terms[1, place], terms[2, place] = root[place], root[place] * u, root[place] * u * u
    n_terms = 3
    if not (n and is_curved(x[-1] - x[0], line.width)):
        # The points cannot tell the bend from the line, so it gets the prior that the instrument gives it.
        depth = dot(values, root) / dot(root, root) * (unit / line.bend) ** 2 / 2
        for place in range(n):
            terms[2, place] *= depth
        ridge[2] = noise**2
    for place in range(1, n):
        if points[first + place].band != points[first + place - 1].band and n_terms < 5:
            for each in range(n):
                terms[n_terms, each] = root[each] * ((each >= place) != (x[place] <= line.centre))
            n_terms += 1
    freedom = n - n_terms - (ridge[2] == 0)
    for other in lines:
        distance = abs(other.centre - line.centre)
        flux = abs(other.flux) * other.is_out * (start - other.width < other.centre < end + other.width)
        # A listed line that does not show may yet hide in this one's flank, as far as it is as common.
        if other.stop and other.first != line.first and line.stop and distance < _HIDDEN * line.width:
            flux = max(flux, abs(line.flux) * min(other.chance / line.chance, 1.0))
        if not flux or n_terms + 3 > len(terms):
            continue
        # Each term is a change of one standard deviation of its prior: in flux, in centre and in width.
        n_own = 3 if other.is_out and distance < _CLOSE * max(unit, other.width) else 1
        leeway, spread = min(other.leeway, _COARSEST * other.width), min(other.spread, _COARSEST)
        for place in range(n):
            offset, height = x[place] - other.centre, root[place] / other.width
            own = profile(offset, other.width, other.lorentzian)
            moved = profile(offset - 0.01 * leeway, other.width, other.lorentzian)
            wider = profile(offset, other.width * (1 + 0.01 * spread), other.lorentzian)
            terms[n_terms, place] = flux * height * own
            terms[n_terms + 1, place] = 100 * other.flux * height * (moved - own)
            terms[n_terms + 2, place] = 100 * other.flux * height * (wider - own)
        for term in range(n_terms, n_terms + n_own):
            ridge[term] = noise**2
        n_terms += n_own
        freedom -= 1
    normal, overlap = np.empty((n_terms, n_terms)), np.empty(n_terms)
    for one in range(n_terms):
        overlap[one] = dot(terms[one], values)
        for two in range(one + 1):
            normal[one, two] = normal[two, one] = dot(terms[one], terms[two]) + ridge[one] * (one == two)
    covariance = invert(normal)
    for one in range(n_terms):
        value = dot(covariance[one], overlap)
        for place in range(n):
            residual[place] -= value * terms[one, place]
    return _Window(x, root, values, residual, terms[:n_terms], covariance, freedom)


@routine
def _project(window: _Window, centre: float, width: float, lorentzian: float, work: Floats) -> tuple[float, float]:
    """The flux of one trial profile, and one over its formal variance. Leaves its overlap with each term in `work`."""
    n, n_terms = len(window.x), len(window.terms)
    shape, overlap = work[n_terms : n_terms + n], work[:n_terms]
    for place in range(n):
        shape[place] = window.root[place] / width * profile(window.x[place] - centre, width, lorentzian)
    for term in range(n_terms):
        overlap[term] = dot(shape, window.terms[term])
    whole = precision = dot(shape, shape)
    for term in range(n_terms):
        precision -= overlap[term] * dot(overlap, window.covariance[term])
    precision = max(precision, 1e-9 * whole) + 1e-300
    return dot(shape, window.residual) / precision, precision


@inlined
def _integrate(stretch: Stretch, window: _Window, line: Record, near: int, work: Floats) -> None:
    """Fill in the posterior's means and standard deviations, from a grid around their present values."""
    centres, widths, noises = np.empty(_SIDE), np.empty(_SIDE), np.empty(_SIDE)
    fluxes, precisions = np.zeros((_SIDE, _SIDE)), np.zeros((_SIDE, _SIDE))
    squares = dot(window.residual, window.residual)
    for _ in range(_MOST_GRIDS):
        centre_pitch, width_pitch = _PITCH * line.centre_err, _PITCH * line.width_err / line.width
        for node in range(_SIDE):
            centres[node] = line.centre + (node - _SIDE // 2) * centre_pitch
            widths[node] = line.width * np.exp((node - _SIDE // 2) * width_pitch)
            noises[node] = line.roughness * noise_at(stretch, near, widths[node])
        best = 0.0
        for row in range(_SIDE):
            for column in range(_SIDE):
                is_start = row == column == _SIDE // 2
                is_within = abs(centres[column] - line.expected) <= line.reach
                is_within &= line.narrowest <= widths[row] <= line.widest
                flux, precision = 0.0, 0.0
                if is_within or is_start:
                    flux, precision = _project(window, centres[column], widths[row], line.lorentzian, work)
                fluxes[row, column], precisions[row, column] = flux, precision
                best = max(best, flux * flux * precision)
        line.chi_square = max(squares - best, 0) / window.freedom
        misfit = _CHANCE_MISFIT * line.chi_square
        variance = max(noises[_SIDE // 2] ** 2, misfit)
        total = shift = shift2 = growth = growth2 = flux1 = flux2 = noise2 = 0.0
        for row in range(_SIDE):
            of_width = student(np.log(widths[row] / line.usual) / line.spread)
            for column in range(_SIDE):
                flux, precision = fluxes[row, column], precisions[row, column]
                if precision == 0:
                    continue
                weight = of_width * student((centres[column] - line.expected) / line.leeway)
                weight *= np.exp((flux * flux * precision - best) / (2 * variance))
                across, down = column - _SIDE // 2, row - _SIDE // 2
                flux -= fluxes[_SIDE // 2, _SIDE // 2]
                total += weight
                shift, shift2 = shift + weight * across, shift2 + weight * across**2
                growth, growth2 = growth + weight * down, growth2 + weight * down**2
                flux1, flux2 = flux1 + weight * flux, flux2 + weight * flux**2
                noise2 += weight * max(noises[row] ** 2, misfit) / precision
        if not 0 < total + noise2 < np.inf:  # the points cannot tell the line from the other terms
            line.n_points = 0
            break
        shift, growth, flux1, noise2 = shift / total, growth / total, flux1 / total, noise2 / total
        line.flux = fluxes[_SIDE // 2, _SIDE // 2] + flux1
        line.flux_err = np.sqrt(noise2 + max(flux2 / total - flux1**2, 0))
        line.sigmas = line.flux / np.sqrt(noise2)
        centre_scatter = np.sqrt(max(shift2 / total - shift**2, 0))
        width_scatter = np.sqrt(max(growth2 / total - growth**2, 0))
        line.centre += shift * centre_pitch
        line.width *= np.exp(growth * width_pitch)
        # A grid whose best node lies at its edge moves on as it is, and any other shrinks by a quarter at most.
        line.centre_err = centre_pitch * (1 / _PITCH if abs(shift) > 1.5 else max(centre_scatter, 0.25))
        line.width_err = line.width * width_pitch * (1 / _PITCH if abs(growth) > 1.5 else max(width_scatter, 0.25))
        if min(centre_scatter, width_scatter) > 0.45 and max(abs(shift), abs(growth)) < 0.8:
            break


@routine
def fit(stretch: Stretch, lines: Records, number: int) -> None:
    """Fit one of a part's lines anew, and take it out of the points if it is present.

    Its `n_points` is 0 if they are too few.
    """
    line = lines[number]
    take_out(stretch.points, line, False)
    line.is_stale = False
    near = point_at(stretch.points, line.centre)
    line.centre_err = min(line.centre_err * 2, line.leeway, _COARSEST * line.width)
    line.width_err = min(line.width_err * 2, min(line.spread, _COARSEST) * line.width)
    for _ in range(_MOST_WINDOWS):
        origin, unit = line.centre, line.width + line.width_err / 2
        window = _window(stretch.points, lines, line, unit, line.roughness * noise_at(stretch, near, line.width))
        line.n_points = len(window.x) if len(window.x) >= FEWEST_POINTS and window.freedom > 0 else 0
        work = np.empty(len(window.x) + len(window.terms))
        if line.n_points:
            _integrate(stretch, window, line, near, work)
        if not line.n_points:
            line.flux = line.sigmas = 0
            return
        if abs(np.log(line.width / unit)) < 0.25 and abs(line.centre - origin) < unit / 2:
            break
    _project(window, line.centre, line.width, line.lorentzian, work)
    for term in range(len(window.terms)):
        work[term] = dot(window.terms[term], window.values) - line.flux * work[term]
    line.slope = dot(window.covariance[1], work) / unit
    line.continuum = dot(window.covariance[0], work) + line.slope * (line.centre - origin)
    take_out(stretch.points, line, abs(line.sigmas) >= PRESENT)
