"""Spectral lines and their blends on a polynomial continuum, for any instrument.

Widths are full widths at half maximum. They and all positions share the unit of x, and a flux is in that times y's.
"""

import statistics
from typing import NamedTuple

import numpy as np
from scipy import special

from isodb.algorithms import blends
from isodb.algorithms.arrays import Floats, Ints, edges
from isodb.algorithms.blends import FWHM_PER_SIGMA, WINDOW, Blend

_FEWEST_STEPS = 6.5  # between points on either side of it
_SPARSE = 0.6  # widths between points, beyond which they cannot tell a line's width
_SPARE_POINTS = 5  # beyond the lines and the continuum's degree
_RESOLVED = 0.5  # widths that two lines must lie apart to be fitted apart


class Shape(NamedTuple):
    """A Gaussian, convolved with a Lorentzian if that has a width."""

    gaussian: float  # of an unresolved line
    narrowest: float  # limits of the Gaussian's width in a fit; equal to it for a fixed width
    widest: float
    lorentzian: float = 0.0
    free_from: float = 10.0  # signal-to-noise ratio from which the width is fitted

    def width(self, gaussian: float | None = None) -> float:
        """Of the whole profile, to 0.02% (Olivero and Longbothum 1977)."""
        own = self.gaussian if gaussian is None else gaussian
        return float(0.5346 * self.lorentzian + np.sqrt(0.2166 * self.lorentzian**2 + own**2))

    def gaussian_of(self, width: float) -> float:
        """The inverse of `width`."""
        return float(np.sqrt(max((width - 0.5346 * self.lorentzian) ** 2 - 0.2166 * self.lorentzian**2, 0)))

    def profile(self, offset: Floats, width: float) -> Floats:
        """The profile of unit area whose whole width is this."""
        return np.asarray(special.voigt_profile(offset, self.gaussian_of(width) / FWHM_PER_SIGMA, self.lorentzian / 2))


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


def _errors(blend: Blend, shift: float, gaussian: float, n_free: int, floor: float) -> tuple[Floats, Floats, float]:
    """The linear values; their errors and those of shift and width, if free; and the reduced chi-square."""
    values, variances, squares = blends.solve(blend, shift, gaussian, blend.centres, 0)
    if n_free:
        variances = blends.solve(blend, shift, gaussian, values, n_free)[1]
    chi_square = squares / (len(blend.x) - len(variances))
    return values, np.sqrt(variances * max(chi_square, floor)), chi_square


def _step_near(x: Floats, place: float) -> float:
    """The usual distance between the points around a place."""
    nearest = int(np.searchsorted(x, place))
    steps = np.diff(x[max(nearest - 4, 0) : nearest + 4])
    return statistics.median(steps.tolist()) if len(steps) else 0.0


def is_sparse(x: Floats, place: float, width: float) -> bool:
    """Whether the points around a place lie too far apart to tell the width of a line there."""
    return _step_near(x, place) > _SPARSE * width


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
    """Fit line `which` together with its neighbours among `expected`; None if the points do not span it.

    The lines share one width, and one shift of up to `reach`. Both are held unless one of the lines stands `sigmas`
    errors high or deep, and the width also where the points are sparse. The continuum is straight, or a parabola where
    the points reach far enough, unless `degree` says. Errors grow to match the residuals; if `error` has a NaN, they
    come from the residuals alone.
    """
    unit, origin = shape.width(), expected[which]
    step = _step_near(x, origin) / unit
    window = max(WINDOW, _FEWEST_STEPS * min(step, 1.5)) + reach / unit
    near = np.flatnonzero((np.abs(x - origin) <= window * unit) & np.isfinite(y))
    u = (x[near] - origin) / unit
    centres = (expected - origin) / unit
    reach = float(reach / unit)
    if (np.abs(u) < 1).sum() < (2 if step <= _SPARSE else 1):
        return None
    # A long stretch of continuum on one side makes up for a short one on the other.
    shorter, longer = sorted((-u.min(), u.max()))
    if shorter < (1.1 if longer > 3 else 1.5):
        return None
    seen = np.abs(u[:, None] - centres).min(axis=0) < 1
    own = int(seen[:which].sum())
    centres = centres[seen]
    degree = (2 if shorter > 4 else 1) if degree is None else degree
    size = float(np.abs(y[near]).max())
    if len(u) < len(centres) + degree + _SPARE_POINTS or size == 0:
        return None
    has_errors = bool((error[near] > 0).all())
    weight = size / error[near] if has_errors else np.ones(len(u))
    # One set of types, so that the kernels are compiled once.
    arrays = (np.ascontiguousarray(values, float) for values in (u, y[near] / size, weight, centres))
    blend = Blend._make([*arrays, float(shape.lorentzian / unit), int(degree)])
    start, narrowest, widest = (float(width / unit) for width in shape[:3])
    floor = 1.0 if has_errors else 1e-14
    # A reach of just one step is usual, and its last bit must not add a second.
    shifts = np.linspace(-reach, reach, 2 * int(np.ceil(reach / 0.4 - 1e-6)) + 1)
    widths = [start] if shape.free_from > sigmas else sorted({start, np.sqrt(start * widest)})
    shift, gaussian = blends.search(blend, shifts, np.array(widths))
    values, errors, _ = _errors(blend, shift, gaussian, 0, floor)
    strongest = np.abs(values / errors)[: len(centres)].max()
    n_free = 0
    if strongest >= sigmas and reach > 0:
        n_free = 2 if strongest >= shape.free_from and narrowest < widest and step <= _SPARSE else 1
        limits = (narrowest, widest) if n_free == 2 else (gaussian, gaussian)
        shift, gaussian = blends.refine(blend, shift, gaussian, reach, *limits)
    else:
        shift, gaussian = 0.0, start
    values, errors, chi_square = _errors(blend, shift, gaussian, n_free, floor)
    shift_error, gaussian_error = (*errors[len(values) :], np.nan, np.nan)[:2]
    width = shape.width(gaussian * unit)
    return Line(
        origin + shift * unit,
        shift_error * unit,
        values[own] * size * unit,
        errors[own] * size * unit,
        width,
        shape.width((gaussian + gaussian_error) * unit) - width,
        float(values[len(centres) :] @ (shift / WINDOW) ** np.arange(degree + 1)) * size,
        chi_square if has_errors else np.nan,
        len(u),
        # A fit that ends at the limit of the shift has found something else.
        bool(abs(values[own]) >= sigmas * errors[own] and (reach == 0 or abs(shift) < 0.99 * reach)),
        *(part[len(centres) + 1] * size / (unit * WINDOW) if degree else np.nan for part in (values, errors)),
    )
