"""Calibration from observations: the spectral response, the non-linearity and the wavelength scales (chapter 5)."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial, polynomial
from scipy import optimize

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges
from isodb.algorithms.averaging import clipped_means
from isodb.algorithms.lws.grating import Geometry

_POSITIONS = 4096.0  # of the grating and of the Fabry-Perots


class Response(NamedTuple):
    """One detector's spectral response, with a value for each wavelength."""

    wavelength: Floats  # um
    response: Floats  # A cm2 W-1
    error: Floats


def spectral_response(points: Response, scan: Ints, is_reference: Bools, step: float) -> Response:
    """One detector's response in bins of `step` um, from that which each ramp gives (section 5.2).

    Scans, numbered from 0, are first scaled to the median of those that are the reference; then ramps are clipped at
    3 sigma. Both are done on the ratio to a rough curve, so that the slope within a bin does not count as scatter.
    """
    order = np.argsort(points.wavelength, kind="stable")
    wavelength, response, error = (part[order] for part in points)
    scan = scan[order]
    is_reference = is_reference[order]
    starts = changes(np.floor(wavelength / step))

    def rough(chosen: Bools) -> Floats:
        bounds = edges(changes(np.cumsum(starts)[chosen]))
        return np.interp(
            wavelength, segments.medians(wavelength[chosen], bounds), segments.medians(response[chosen], bounds)
        )

    if not is_reference.all():
        curve = rough(is_reference)
        bright = np.flatnonzero(curve > np.median(curve) / 2)
        bright = bright[np.argsort(scan[bright], kind="stable")]
        factor = np.full(scan.max() + 1, np.nan)
        factor[np.unique(scan[bright])] = segments.medians((response / curve)[bright], edges(changes(scan[bright])))
        factor = np.where(factor > 0, factor, 1.0)
        response = response / factor[scan]
        error = error / factor[scan]
    curve = rough(np.ones(len(scan), bool))
    means = clipped_means(starts, response - curve, error, 3.0)
    return Response(means.of(wavelength), means.value + means.of(curve), means.error)


def nonlinearity(measured: Floats, expected: Floats) -> tuple[float, float]:
    """a and b (1/A) of eq. 5.5, from photocurrents in A. Relative residuals count, and outliers count little."""
    unit = measured.max()
    bright = measured > unit / 20
    x = measured[bright] / unit
    ratio = expected[bright] / measured[bright]
    start = polynomial.polyfit(x, ratio, 1)
    scatter = max(3 * float(np.median(np.abs(polynomial.polyval(x, start) - ratio))), 1e-9)
    a, b = optimize.least_squares(
        lambda terms: polynomial.polyval(x, terms) - ratio, start, loss="soft_l1", f_scale=scatter
    ).x
    return float(a), float(b / unit)


def input_angle(wavelength: Floats, geometry: Geometry) -> Floats:
    """Eq. 4.10 solved for the input angle in degrees. The geometry has a value for each wavelength (um)."""
    half = np.radians(geometry.angle) / 2
    return np.degrees(half + np.arcsin(wavelength * geometry.lines * geometry.order / (2 * np.cos(half))))


def position_polynomial(position: Floats, value: Floats, error: Floats, degree: int) -> tuple[Floats, Floats]:
    """Four coefficients of a weighted fit in powers of a mechanism's position, and its residuals."""
    fit = Polynomial.fit(position, value, degree, domain=[0, _POSITIONS], w=1 / error)
    terms = fit.convert().coef
    return np.pad(terms, (0, 4 - len(terms))), value - fit(position)


def etalon_orders(position: Floats, wavelength: Floats, series: Ints, step: Ints, near: float) -> Floats | None:
    """The order in which each line centre was seen (section 5.12.2); None if no line was seen in two.

    Centres of one `series` are the same line in one observation, and `step` counts their orders from any start.
    Their distances give the gap's polynomial but for its constant (eq. 5.10). That is chosen to make all orders
    whole numbers (eq. 5.11); of several that do, the one nearest to `near` (um).
    """
    order = np.lexsort((step, series))
    one, other = order[:-1], order[1:]
    paired = (series[one] == series[other]) & (step[one] != step[other])
    if not paired.any():
        return None
    one, other = one[paired], other[paired]
    powers = polynomial.polyvander(position / _POSITIONS, min(3, len(np.unique(np.round(position[one] / 100)))))[:, 1:]
    terms = np.linalg.lstsq(powers[other] - powers[one], wavelength[one] / 2 * (step[other] - step[one]))[0]
    constants = near + np.arange(-100, 100, 0.02)
    orders = 2 * (constants[:, None] + powers @ terms) / wavelength
    cost = ((orders - np.rint(orders)) ** 2).mean(axis=1) + 1e-7 * (constants - near) ** 2
    return np.rint(orders[cost.argmin()])
