"""The compiled fit of each line of a spectrum: its points, its neighbours, and how much the fit may vary.

`lines.fit_each` describes the method. Widths and positions are in the unit of x, unless they say otherwise.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.blends import WINDOW, Blend, refine, search, solve
from isodb.algorithms.compiler import inlined, kernel, routine
from isodb.algorithms.routines import count_below, select_median

_SPARSE = 0.6  # widths between points, beyond which they cannot tell a line's width
ANY_DEGREE = -1
# Columns of the results, in the order of `lines.Line`.
CENTRE, CENTRE_ERR, FLUX, FLUX_ERR, WIDTH, WIDTH_ERR, CONTINUUM, CHI_SQUARE, N_POINTS, DETECTED = range(10)
SLOPE, SLOPE_ERR = 10, 11
# Columns of the shapes, in the order of `lines.Shape`.
_GAUSSIAN, _NARROWEST, _WIDEST, _LORENTZIAN, _FREE_FROM = range(5)

_FEWEST_STEPS = 6.5  # between points on either side of a line
_SPARE_POINTS = 5  # beyond the lines and the continuum's degree
_SHIFT_STEP = 0.4  # widths between the shifts that are tried


class Spectrum(NamedTuple):
    """Points in rising x, and the lines that may lie among them."""

    x: Floats
    y: Floats
    error: Floats
    expected: Floats  # where each line should be
    is_firm: Bools  # by line: it is fitted as a neighbour even where the points are sparse


@kernel
def whole_width(gaussian: float, lorentzian: float) -> float:
    """Of a Gaussian that is convolved with a Lorentzian, to 0.02% (Olivero and Longbothum 1977)."""
    return 0.5346 * lorentzian + np.sqrt(0.2166 * lorentzian**2 + gaussian**2)


@routine
def _step_near(x: Floats, place: float) -> float:
    """The usual distance between the points around a place."""
    nearest = count_below(x, place)
    start = max(nearest - 4, 0)
    steps = np.empty(max(min(nearest + 4, len(x)) - start - 1, 0))
    for number in range(len(steps)):
        steps[number] = x[start + number + 1] - x[start + number]
    return select_median(steps) if len(steps) else 0.0


@routine
def _points(spectrum: Spectrum, origin: float, unit: float, window: float) -> tuple[Floats, Floats, Floats]:
    """Offsets from the origin, values and errors of the points in a window. It and the offsets are in `unit`."""
    x, y, error = np.empty(len(spectrum.x)), np.empty(len(spectrum.x)), np.empty(len(spectrum.x))
    n = 0
    for point in range(len(x)):
        offset = spectrum.x[point] - origin
        if abs(offset) <= window * unit and np.isfinite(spectrum.y[point]):
            x[n] = offset / unit
            y[n] = spectrum.y[point]
            error[n] = spectrum.error[point]
            n += 1
    return x[:n], y[:n], error[:n]


@routine
def _span(offsets: Floats, is_sparse: bool) -> float:
    """The widths that the points reach on the shorter side of a line; 0 if they show too little of it."""
    left = right = -np.inf
    n_inside = 0
    for offset in offsets:
        left = max(left, -offset)
        right = max(right, offset)
        n_inside += abs(offset) < 1
    shorter = min(left, right)
    # A long stretch of continuum on one side makes up for a short one on the other.
    is_spanned = shorter >= (1.1 if max(left, right) > 3 else 1.5)
    return shorter if is_spanned and n_inside >= (1 if is_sparse else 2) else 0.0


@routine
def _neighbours(spectrum: Spectrum, which: int, offsets: Floats, unit: float, is_sparse: bool) -> tuple[Floats, int]:
    """The offsets of the lines that the points show, and the place of line `which` among them."""
    centres = np.empty(len(spectrum.expected))
    n = own = 0
    for line in range(len(centres)):
        centre = (spectrum.expected[line] - spectrum.expected[which]) / unit
        is_seen = False
        for offset in offsets:
            is_seen |= abs(offset - centre) < 1
        if is_seen and (line == which or spectrum.is_firm[line] or not is_sparse):
            centres[n] = centre
            own += line < which
            n += 1
    return centres[:n], own


@routine
def _errors(blend: Blend, shift: float, gaussian: float, n_free: int, floor: float) -> tuple[Floats, Floats, float]:
    """The linear values; their errors and those of shift and width, if free; and the reduced chi-square."""
    values, covariance, squares = solve(blend, shift, gaussian, blend.centres, 0)
    if n_free:
        covariance = solve(blend, shift, gaussian, values, n_free)[1]
    errors = np.empty(len(covariance))
    chi_square = squares / (len(blend.x) - len(errors))
    for term in range(len(errors)):
        errors[term] = np.sqrt(abs(covariance[term, term]) * max(chi_square, floor))
    return values, errors, chi_square


@inlined
def _placed(
    blend: Blend, shape: Floats, unit: float, reach: float, sigmas: float, floor: float, is_sparse: bool
) -> tuple[float, float, int]:
    """The shift and the Gaussian width, which like `reach` are in `unit`, and how many of the two were fitted."""
    start, narrowest, widest = shape[_GAUSSIAN] / unit, shape[_NARROWEST] / unit, shape[_WIDEST] / unit
    # A reach of just one step is usual, and its last bit must not add a second.
    n_steps = int(np.ceil(reach / _SHIFT_STEP - 1e-6))
    wider = start if shape[_FREE_FROM] > sigmas else np.sqrt(start * widest)
    shift, gaussian = search(blend, reach, n_steps, min(start, wider), max(start, wider))
    values, errors, _ = _errors(blend, shift, gaussian, 0, floor)
    strongest = 0.0
    for line in range(len(blend.centres)):
        strongest = max(strongest, abs(values[line] / errors[line]))
    if not (strongest >= sigmas and reach > 0):
        return 0.0, start, 0
    has_width = strongest >= shape[_FREE_FROM] and narrowest < widest and not is_sparse
    if not has_width:
        narrowest = widest = gaussian
    shift, gaussian = refine(blend, shift, gaussian, reach, narrowest, widest)
    return shift, gaussian, 1 + has_width


@inlined
def _fit(spectrum: Spectrum, which: int, shape: Floats, reach: float, sigmas: float, degree: int, row: Floats) -> None:
    """Fill a row of results, unless the points do not span the line."""
    lorentzian = shape[_LORENTZIAN]
    unit = whole_width(shape[_GAUSSIAN], lorentzian)
    origin = spectrum.expected[which]
    step = _step_near(spectrum.x, origin) / unit
    is_sparse = step > _SPARSE
    reach = reach / unit
    offsets, y, error = _points(spectrum, origin, unit, max(WINDOW, _FEWEST_STEPS * min(step, 1.5)) + reach)
    span = _span(offsets, is_sparse)
    centres, own = _neighbours(spectrum, which, offsets, unit, is_sparse)
    if degree == ANY_DEGREE:
        degree = 2 if span > 4 else 1
    size = 0.0
    has_errors = True
    for point in range(len(y)):
        size = max(size, abs(y[point]))
        has_errors &= error[point] > 0
    if span == 0 or len(y) < len(centres) + degree + _SPARE_POINTS or size == 0:
        return
    weight = np.empty(len(y))
    for point in range(len(y)):
        y[point] /= size
        weight[point] = size / error[point] if has_errors else 1.0

    blend = Blend(offsets, y, weight, centres, lorentzian / unit, degree)
    floor = 1.0 if has_errors else 1e-14
    shift, gaussian, n_free = _placed(blend, shape, unit, reach, sigmas, floor, is_sparse)
    values, errors, chi_square = _errors(blend, shift, gaussian, n_free, floor)

    row[CENTRE] = origin + shift * unit
    row[FLUX] = values[own] * size * unit
    row[FLUX_ERR] = errors[own] * size * unit
    row[WIDTH] = whole_width(gaussian * unit, lorentzian)
    row[N_POINTS] = len(y)
    # A fit that ends at the limit of the shift has found something else.
    row[DETECTED] = abs(values[own]) >= sigmas * errors[own] and (reach == 0 or abs(shift) < 0.99 * reach)
    row[CONTINUUM] = 0
    for power in range(degree, -1, -1):
        row[CONTINUUM] = row[CONTINUUM] * shift / WINDOW + values[len(centres) + power] * size
    if has_errors:
        row[CHI_SQUARE] = chi_square
    if n_free > 0:
        row[CENTRE_ERR] = errors[len(values)] * unit
    if n_free > 1:
        row[WIDTH_ERR] = whole_width((gaussian + errors[len(values) + 1]) * unit, lorentzian) - row[WIDTH]
    if degree > 0:
        row[SLOPE] = values[len(centres) + 1] * size / (unit * WINDOW)
        row[SLOPE_ERR] = errors[len(centres) + 1] * size / (unit * WINDOW)


@kernel
def fill(
    results: Floats, spectrum: Spectrum, wanted: Ints, shapes: Floats, reaches: Floats, sigmas: float, degree: int
) -> None:
    """Fill a row of `results` for each wanted line. What was not fitted is left as it is."""
    for number in range(len(wanted)):
        _fit(spectrum, wanted[number], shapes[number], reaches[number], sigmas, degree, results[number])
