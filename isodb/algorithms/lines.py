"""Spectral lines and their blends on a polynomial continuum, for any instrument.

Widths are full widths at half maximum. They and all positions share the unit of x, and a flux is in that times y's.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from isodb.algorithms import line_fits
from isodb.algorithms.arrays import Bools, Floats, Ints, edges
from isodb.algorithms.blends import FWHM_PER_SIGMA
from isodb.algorithms.compiler import plain

_RESOLVED = 0.5  # widths that two lines must lie apart to be fitted apart


class Shape(NamedTuple):
    """A Gaussian, convolved with a Lorentzian if that has a width."""

    gaussian: float  # of an unresolved line
    narrowest: float  # limits of the Gaussian's width in a fit; equal to it for a fixed width
    widest: float
    lorentzian: float = 0.0
    free_from: float = 10.0  # signal-to-noise ratio from which the width is fitted

    def width(self, gaussian: float | None = None) -> float:
        """Of the whole profile."""
        own = self.gaussian if gaussian is None else gaussian
        return line_fits.whole_width(float(own), float(self.lorentzian))

    def gaussian_of(self, width: float) -> float:
        """The inverse of `width`."""
        return float(np.sqrt(max((width - 0.5346 * self.lorentzian) ** 2 - 0.2166 * self.lorentzian**2, 0)))

    def profile(self, offset: Floats, width: float) -> Floats:
        """The profile of unit area whose whole width is this."""
        sigma = self.gaussian_of(width) / FWHM_PER_SIGMA
        return np.asarray(scipy.special.voigt_profile(offset, sigma, self.lorentzian / 2))


class Line(NamedTuple):
    """One fitted line. Positions and widths are in the unit of x, and the flux in that of x times y."""

    centre: float
    centre_err: float  # NaN if the centre was not fitted
    flux: float
    flux_err: float
    width: float
    width_err: float  # NaN if the width was not fitted
    continuum: float  # under the line
    chi_square: float  # per degree of freedom; NaN for points without errors
    n_points: int
    detected: bool
    slope: float  # of the continuum, per unit of x
    slope_err: float


def unresolved(centres: Floats, widths: Floats) -> Ints:
    """Edges of the runs of lines, in rising order, that lie too close to be told apart."""
    return edges(np.diff(centres, prepend=-np.inf) >= _RESOLVED * widths)


class Wanted(NamedTuple):
    """A line that is to be fitted."""

    which: int  # its place among the expected lines
    shape: Shape
    reach: float  # the largest shift


def _line(row: list[Any]) -> Line | None:
    if math.isnan(row[line_fits.N_POINTS]):
        return None
    row[line_fits.N_POINTS] = int(row[line_fits.N_POINTS])
    row[line_fits.DETECTED] = bool(row[line_fits.DETECTED])
    return Line._make(row)


def fit_each(
    x: Floats,
    y: Floats,
    error: Floats,
    expected: Floats,
    wanted: Sequence[Wanted],
    sigmas: float = 4.0,
    degree: int | None = None,
    is_firm: Bools | None = None,
) -> list[Line | None]:
    """Fit each wanted line together with its neighbours among `expected`; None where the points do not span it.

    The lines share one width, and one shift of up to its reach. Both are held unless one of the lines stands `sigmas`
    errors high or deep, and the width also where the points are sparse. There, only the neighbours that `is_firm`
    marks are fitted, if it is given. The continuum is straight, or a parabola where the points reach far enough, unless
    `degree` says. Errors grow to match the residuals; if `error` has a NaN, they come from the residuals alone.
    """
    if not wanted:
        return []
    firm = np.ones(len(expected), bool) if is_firm is None else np.array(is_firm, bool)
    spectrum = line_fits.Spectrum(plain(x), plain(y), plain(error), plain(expected), firm)
    which, shapes, reaches = zip(*wanted, strict=True)
    results = np.full((len(wanted), len(Line._fields)), np.nan)
    degree = line_fits.ANY_DEGREE if degree is None else int(degree)
    line_fits.fill(results, spectrum, np.array(which, np.int64), plain(shapes), plain(reaches), float(sigmas), degree)
    return [_line(row) for row in results.tolist()]


def fit_line(
    x: Floats,
    y: Floats,
    error: Floats,
    expected: Floats,
    which: int,
    shape: Shape,
    reach: float,
    sigmas: float = 4.0,
    degree: int | None = None,
) -> Line | None:
    """As `fit_each`, for line `which` alone."""
    return fit_each(x, y, error, expected, [Wanted(which, shape, reach)], sigmas, degree)[0]
