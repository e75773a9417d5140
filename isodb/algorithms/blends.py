"""The compiled least squares of lines that share one shift and one width, on a polynomial continuum.

Positions and widths are in units of the wanted line's full width at half maximum, and 0 is its place.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.compiler import routine
from isodb.algorithms.routines import least_squares

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
WINDOW = 5.0  # widths on either side of the line, over which the continuum's coordinate runs from -1 to 1
NEGLIGIBLE = 4.0  # widths beyond which a Gaussian is under 1e-19 of its peak
_STEP = 1e-5  # of shift and width, for derivatives
_MOST_ROUNDS = 60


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


@routine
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


@routine
def solve(blend: Blend, shift: float, gaussian: float, fluxes: Floats, n_free: int) -> tuple[Floats, Floats, float]:
    """The linear fit: its values, their covariance, and its sum of squares.

    The values are the lines' fluxes and the continuum's coefficients. With `n_free` of 1 or 2, the changes of shift and
    width follow, as far as they are linear for lines of these `fluxes`.
    """
    n_lines, n_points = len(blend.centres), len(blend.x)
    n_linear = n_lines + blend.degree + 1
    design = np.zeros((n_points, n_linear + int(n_free)))
    for point in range(n_points):
        for line in range(n_lines):
            offset = blend.x[point] - blend.centres[line] - shift
            if blend.lorentzian == 0 and abs(offset) > NEGLIGIBLE * gaussian:
                continue
            design[point, line] = profile(offset, gaussian, blend.lorentzian)
            for free in range(n_free):
                moved = profile(offset - _STEP * (free == 0), gaussian + _STEP * (free == 1), blend.lorentzian)
                design[point, n_linear + free] += fluxes[line] * (moved - design[point, line]) / _STEP
        design[point, n_lines] = 1
        for term in range(n_lines + 1, n_linear):
            design[point, term] = design[point, term - 1] * (blend.x[point] * (1 / WINDOW))
    return least_squares(design, blend.y, blend.weight, 0.0)


@routine
def search(blend: Blend, reach: float, n_steps: int, narrow: float, wide: float) -> tuple[float, float]:
    """The best shift, of `n_steps` on either side up to `reach`, and the better of two Gaussian widths."""
    best, least = (-reach, narrow), np.inf
    for step in range(2 * n_steps + 1):
        shift = reach * (step / max(n_steps, 1) - 1)
        for is_wide in range(1 + (wide > narrow)):
            gaussian = wide if is_wide else narrow
            squares = solve(blend, shift, gaussian, blend.centres, 0)[2]
            if squares < least:
                best, least = (shift, gaussian), squares
    return best


@routine
def refine(
    blend: Blend, shift: float, gaussian: float, reach: float, narrowest: float, widest: float
) -> tuple[float, float]:
    """The best shift within `reach` and Gaussian width within its limits, by Gauss and Newton from these."""
    values, _, least = solve(blend, shift, gaussian, blend.centres, 0)
    n_linear = len(values)
    for _ in range(_MOST_ROUNDS):
        n_free = 2 if narrowest < widest else 1
        steps = solve(blend, shift, gaussian, values, n_free)[0]
        to_shift = steps[n_linear]
        to_width = steps[n_linear + 1] if n_free == 2 else 0.0
        if (gaussian <= narrowest and to_width < 0) or (gaussian >= widest and to_width > 0):
            to_shift, to_width = solve(blend, shift, gaussian, values, n_free - 1)[0][n_linear], 0.0
        squares = np.inf
        while not squares < least and abs(to_shift) + abs(to_width) > 1e-7:
            trial = min(max(shift + to_shift, -reach), reach), min(max(gaussian + to_width, narrowest), widest)
            found, _, squares = solve(blend, trial[0], trial[1], values, 0)
            to_shift, to_width = min(max(to_shift, -1), 1) / 2, min(max(to_width, -10), 10) / 2
        if not squares < least:
            break
        (shift, gaussian), values, least = trial, found, squares
    return shift, gaussian
