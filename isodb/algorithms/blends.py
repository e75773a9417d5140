"""The compiled least squares of lines that share one shift and one width, on a polynomial continuum.

Positions and widths are in units of the wanted line's full width at half maximum, and 0 is its place.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, kernel

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
WINDOW = 5.0  # widths on either side of the line, over which the continuum's coordinate runs from -1 to 1
_STEP = 1e-5  # of shift and width, for derivatives
_RIDGE = 1e-14  # leaves the error of what the data do not constrain large, but finite
_MOST_ROUNDS = 60
_Count = int | np.int64  # kernels pass the latter, since numba would compile anew for a plain constant


def _faddeeva_terms(n: int) -> tuple[float, Floats]:
    """The scale and the coefficients of the rational series of Weideman (1994), highest power first."""
    scale = float(np.sqrt(n / np.sqrt(2)))
    t = scale * np.tan(np.arange(1 - 2 * n, 2 * n) * np.pi / (4 * n))
    series = np.fft.fft(np.fft.fftshift(np.append(0, np.exp(-(t**2)) * (scale**2 + t**2)))).real / (4 * n)
    return scale, series[n:0:-1].copy()


# scipy's Voigt profile cannot be called from cached kernels. With 24 terms, this one is within 1e-9 of its peak.
_SCALE, _TERMS = _faddeeva_terms(24)


class Blend(NamedTuple):
    """The points, and the parts of the model that are held."""

    x: Floats
    y: Floats  # of order 1
    weight: Floats  # one over the error
    centres: Floats
    lorentzian: float  # width of the Lorentzian that each Gaussian is convolved with
    degree: int  # of the continuum


@kernel
def profile(offset: float, gaussian: float, lorentzian: float) -> float:
    """The Voigt profile of unit area."""
    sigma = gaussian / FWHM_PER_SIGMA
    if lorentzian == 0:
        return np.exp(-0.5 * (offset / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    turned = complex(-lorentzian / 2, offset) / (sigma * np.sqrt(2))
    ratio = (_SCALE + turned) / (_SCALE - turned)
    series = 0j
    for term in _TERMS:
        series = series * ratio + term
    faddeeva = (2 * series / (_SCALE - turned) + 1 / np.sqrt(np.pi)) / (_SCALE - turned)
    return faddeeva.real / (sigma * np.sqrt(2 * np.pi))


@kernel
def _inverse(normal: Floats) -> Floats:
    """Of a positive matrix, in place, by Gauss and Jordan."""
    n = len(normal)
    for pivot in range(n):
        normal[pivot, pivot] = normal[pivot, pivot] * (1 + _RIDGE) + 1e-60
    for pivot in range(n):
        scale = 1 / max(normal[pivot, pivot], 1e-60)
        normal[pivot, pivot] = 1
        for column in range(n):
            normal[pivot, column] *= scale
        for row in range(n):
            if row != pivot:
                factor = normal[row, pivot]
                normal[row, pivot] = 0
                for column in range(n):
                    normal[row, column] -= factor * normal[pivot, column]
    return normal


@kernel
def solve(blend: Blend, shift: float, gaussian: float, fluxes: Floats, n_free: _Count) -> tuple[Floats, Floats, float]:
    """The linear fit: its values, their variances, and its sum of squares.

    The values are the lines' fluxes and the continuum's coefficients. With `n_free` of 1 or 2, the changes of shift and
    width follow, as far as they are linear for lines of these `fluxes`.
    """
    n_lines, n_points = len(blend.centres), len(blend.x)
    n_linear = n_lines + blend.degree + 1
    n = n_linear + int(n_free)
    design = np.zeros((n_points, n))
    normal = np.zeros((n, n))
    overlap = np.zeros(n)
    for point in range(n_points):
        row = design[point]
        for line in range(n_lines):
            offset = blend.x[point] - blend.centres[line] - shift
            row[line] = profile(offset, gaussian, blend.lorentzian)
            for free in range(n_free):
                moved = profile(offset - _STEP * (free == 0), gaussian + _STEP * (free == 1), blend.lorentzian)
                row[n_linear + free] += fluxes[line] * (moved - row[line]) / _STEP
        for power in range(blend.degree + 1):
            row[n_lines + power] = (blend.x[point] / WINDOW) ** power
        weight = blend.weight[point] ** 2
        for one in range(n):
            overlap[one] += weight * row[one] * blend.y[point]
            for other in range(n):
                normal[one, other] += weight * row[one] * row[other]
    covariance = _inverse(normal)
    values = np.zeros(n)
    variances = np.zeros(n)
    for one in range(n):
        variances[one] = abs(covariance[one, one])
        for other in range(n):
            values[one] += covariance[one, other] * overlap[other]
    squares = 0.0
    for point in range(n_points):
        residual = blend.y[point]
        for one in range(n):
            residual -= design[point, one] * values[one]
        squares += (residual * blend.weight[point]) ** 2
    return values, variances, squares


@kernel
def search(blend: Blend, shifts: Floats, gaussians: Floats) -> tuple[float, float]:
    """The best of these shifts and Gaussian widths."""
    best, least = (shifts[0], gaussians[0]), np.inf
    for shift in shifts:
        for gaussian in gaussians:
            squares = solve(blend, shift, gaussian, shifts, np.int64(0))[2]
            if squares < least:
                best, least = (shift, gaussian), squares
    return best


@kernel
def refine(
    blend: Blend, shift: float, gaussian: float, reach: float, narrowest: float, widest: float
) -> tuple[float, float]:
    """The best shift within `reach` and Gaussian width within its limits, by Gauss and Newton from these."""
    none = np.int64(0)
    values, _, least = solve(blend, shift, gaussian, blend.centres, none)
    n_linear = len(values)
    for _ in range(_MOST_ROUNDS):
        n_free = 1 + np.int64(narrowest < widest)
        steps = solve(blend, shift, gaussian, values, n_free)[0]
        to_shift = steps[n_linear]
        to_width = steps[n_linear + 1] if n_free == 2 else 0.0
        if (gaussian <= narrowest and to_width < 0) or (gaussian >= widest and to_width > 0):
            to_shift, to_width = solve(blend, shift, gaussian, values, n_free - 1)[0][n_linear], 0.0
        squares = np.inf
        while not squares < least and abs(to_shift) + abs(to_width) > 1e-7:
            trial = min(max(shift + to_shift, -reach), reach), min(max(gaussian + to_width, narrowest), widest)
            found, _, squares = solve(blend, trial[0], trial[1], values, none)
            to_shift, to_width = min(max(to_shift, -1), 1) / 2, min(max(to_width, -10), 10) / 2
        if not squares < least:
            break
        (shift, gaussian), values, least = trial, found, squares
    return shift, gaussian
