"""Spectral lines and their blends on a polynomial continuum, for any instrument.

Widths are full widths at half maximum. They and all positions share the unit of x, and a flux is in that times y's.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from isodb.algorithms.arrays import Floats, Ints, edges

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_WINDOW = 5.0  # widths on either side of the line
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

    def profile(self, offset: Floats, width: float) -> Floats:
        """The profile of unit area whose whole width is this."""
        gaussian = np.sqrt(max((width - 0.5346 * self.lorentzian) ** 2 - 0.2166 * self.lorentzian**2, 0))
        return np.asarray(special.voigt_profile(offset, gaussian / FWHM_PER_SIGMA, self.lorentzian / 2))


class Line(NamedTuple):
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


class _Blend:
    """Lines with one shift and one width. x counts widths from the line in question, and y is of order 1."""

    def __init__(self, x: Floats, y: Floats, weight: Floats, centres: Floats, lorentzian: float, degree: int) -> None:
        self.x, self.y, self.weight, self.centres, self.lorentzian = x, y * weight, weight, centres, lorentzian
        self.powers = np.vander(x / _WINDOW, degree + 1, increasing=True) * weight[:, None]

    def design(self, shift: float, gaussian: float) -> Floats:
        offsets = self.x[:, None] - (self.centres + shift)
        profiles = special.voigt_profile(offsets, gaussian / FWHM_PER_SIGMA, self.lorentzian / 2)
        return np.concatenate([profiles * self.weight[:, None], self.powers], axis=1)

    def solve(self, shift: float, gaussian: float) -> tuple[Floats, Floats]:
        """The fluxes and the continuum's coefficients, and the weighted residuals."""
        design = self.design(shift, gaussian)
        values = np.linalg.lstsq(design, self.y)[0]
        return values, self.y - design @ values

    def refine(self, start: Floats, low: Floats, high: Floats, gaussian: float) -> tuple[float, float]:
        """The best shift and, if it is given limits too, Gaussian width. A sine keeps them within the limits."""
        middle, half = (high + low) / 2, (high - low) / 2

        def trial(angles: Floats) -> tuple[float, float]:
            free = middle + half * np.sin(angles - np.pi)
            return free[0], free[1] if len(free) > 1 else gaussian

        # Away from 0, since MINPACK's steps are in proportion to the values.
        angles = np.pi + np.arcsin(np.clip((start - middle) / half, -0.9, 0.9))
        fit = optimize.leastsq(
            lambda free: self.solve(*trial(free))[1], angles, ftol=1e-6, factor=0.1, full_output=True
        )
        return trial(fit[0])

    def errors(self, shift: float, gaussian: float, n_free: int, floor: float) -> tuple[Floats, Floats, float]:
        """Those values; their errors and those of shift and width, if free; and the reduced chi-square."""
        design, step = self.design(shift, gaussian), 1e-5
        values = np.linalg.lstsq(design, self.y)[0]
        residuals = self.y - design @ values
        moved = ((shift + step, gaussian), (shift, gaussian + step))[:n_free]
        jacobian = np.column_stack([design, *((self.design(*other) - design) @ values / step for other in moved)])
        chi_square = float(residuals @ residuals) / (len(self.y) - jacobian.shape[1])
        # Singular values, unlike an inverse, leave the error of what the data do not constrain large.
        _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
        variance = ((axes / np.maximum(singular, 1e-12 * singular[0])[:, None]) ** 2).sum(axis=0)
        return values, np.sqrt(variance * max(chi_square, floor)), chi_square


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
    errors high or deep. The continuum is straight, or a parabola where the points reach far enough, unless `degree`
    says. Errors grow to match the residuals; if `error` has a NaN, they come from the residuals alone.
    """
    unit, origin = shape.width(), expected[which]
    window = _WINDOW + reach / unit
    near = np.flatnonzero((np.abs(x - origin) <= window * unit) & np.isfinite(y))
    u, centres, reach = (x[near] - origin) / unit, (expected - origin) / unit, reach / unit
    if (np.abs(u) < 1).sum() < 2 or min(-u.min(), u.max()) < 1.5:
        return None
    seen = np.abs(u[:, None] - centres).min(axis=0) < 1
    own, centres = int(seen[:which].sum()), centres[seen]
    degree = (2 if min(-u.min(), u.max()) > 4 else 1) if degree is None else degree
    size = float(np.abs(y[near]).max())
    if len(u) < len(centres) + degree + 6 or size == 0:
        return None
    has_errors = bool((error[near] > 0).all())
    weight = size / error[near] if has_errors else np.ones(len(u))
    blend = _Blend(u, y[near] / size, weight, centres, shape.lorentzian / unit, degree)
    start, narrowest, widest = (width / unit for width in shape[:3])
    floor = 1.0 if has_errors else 1e-14

    def search(widths: list[float]) -> tuple[float, float]:
        shifts = np.linspace(-reach, reach, 2 * int(np.ceil(reach / 0.4)) + 1)
        return min(product(shifts, widths), key=lambda trial: float(np.linalg.norm(blend.solve(*trial)[1])))

    shift, gaussian = search([start] if shape.free_from > sigmas else sorted({start, np.sqrt(start * widest)}))
    values, errors, _ = blend.errors(shift, gaussian, 0, floor)
    strongest, n_free = np.abs(values / errors)[: len(centres)].max(), 0
    if strongest >= sigmas and reach > 0:
        n_free = 2 if strongest >= shape.free_from and narrowest < widest else 1
        low, high = np.array([[-reach, narrowest], [reach, widest]])[:, :n_free]
        shift, gaussian = blend.refine(np.array([shift, gaussian][:n_free]), low, high, gaussian)
    else:
        shift, gaussian = 0.0, start
    values, errors, chi_square = blend.errors(shift, gaussian, n_free, floor)
    shift_error, gaussian_error = (*errors[len(values) :], np.nan, np.nan)[:2]
    width = shape.width(gaussian * unit)
    return Line(
        origin + shift * unit,
        shift_error * unit,
        values[own] * size * unit,
        errors[own] * size * unit,
        width,
        shape.width((gaussian + gaussian_error) * unit) - width,
        float(values[len(centres) :] @ (shift / _WINDOW) ** np.arange(degree + 1)) * size,
        chi_square if has_errors else np.nan,
        len(u),
        # A fit that ends at the limit of the shift has found something else.
        bool(abs(values[own]) >= sigmas * errors[own] and (reach == 0 or abs(shift) < 0.99 * reach)),
        *(part[len(centres) + 1] * size / (unit * _WINDOW) if degree else np.nan for part in (values, errors)),
    )
