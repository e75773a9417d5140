"""Broad emission bands in a PHT-S spectrum, such as those of PAHs. Wavelengths are in um.

A line's fit takes a band's flanks for continuum, and gives a fraction of its flux. So the whole array is first
described as a polynomial and Gaussians of free width, and those that are resolved are set apart.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from isodb.algorithms.arrays import Floats
from isodb.algorithms.spectra.profiles import voigt

_WIDTHS = np.geomspace(1, 10, 8)  # times the instrument's
_RESOLVED = 1.4
_CERTAIN = 3.0  # sigmas
_MOST = 8  # features
_FAINTEST = 0.05  # of the continuum: less may be the calibration's ripple


class Line(NamedTuple):
    """A fitted Gaussian, narrow or broad. Its flux is in um times the unit of the spectrum."""

    centre: float
    centre_err: float
    flux: float
    flux_err: float
    width: float  # FWHM
    width_err: float
    continuum: float  # under it
    chi_square: float  # per degree of freedom
    detected: bool


def gaussians(x: Floats, centres: Floats, widths: Floats) -> Floats:
    """Of unit area, by point and feature."""
    return voigt(x[:, None] - centres, widths)


def find_bands(x: Floats, y: Floats, error: Floats, powers: Floats, width: float, sigmas: float) -> list[Line]:
    """Those that stand `sigmas` high. `powers` are the continuum's terms by point, and `width` is the instrument's."""
    if not (error > 0).all():
        return []
    data, base = y / error, powers / error[:, None]
    trials = np.array(np.meshgrid(x, width * _WIDTHS)).reshape(2, -1)
    shapes = gaussians(x, *trials) / error[:, None]

    def solve(features: Floats) -> tuple[Floats, Floats, Floats]:
        design = np.hstack([gaussians(x, *features.reshape(2, -1)) / error[:, None], base])
        norms = np.linalg.norm(design, axis=0)
        values = np.linalg.lstsq(design / norms, data)[0] / norms
        return design, values, data - design @ values

    features = np.zeros((2, 0))
    design, values, rest = solve(features)
    while features.shape[1] < min(_MOST, (len(x) - base.shape[1]) // 6):
        axes = np.linalg.qr(design)[0]
        heights = (
            rest
            @ shapes
            / (np.linalg.norm(shapes - axes @ (axes.T @ shapes), axis=0) + 1e-6 * np.linalg.norm(shapes, axis=0))
        )
        if heights.max() < sigmas:
            break
        start = np.column_stack([features, trials[:, heights.argmax()]])
        limits = np.repeat([[x.min(), 0.99 * width], [x.max(), 1.01 * width * _WIDTHS[-1]]], start.shape[1], axis=1)
        found = optimize.least_squares(
            lambda own: solve(own)[2], start.ravel(), bounds=limits, x_scale=width, ftol=1e-3, max_nfev=15
        )
        features = found.x.reshape(2, -1)
        design, values, rest = solve(features)
    n = features.shape[1]
    if not (features[1] > _RESOLVED * width).any():
        return []
    moved = [(solve(features + step.reshape(2, -1))[0] - design) @ values / 1e-6 for step in 1e-6 * np.eye(2 * n)]
    jacobian = np.column_stack([*moved, design])
    norms = np.linalg.norm(jacobian, axis=0) + 1e-300
    chi_square = float(rest @ rest) / (len(x) - jacobian.shape[1])
    errors = np.linalg.norm(np.linalg.pinv(jacobian / norms, 1e-12), axis=1) / norms * np.sqrt(max(chi_square, 1))
    bands = []
    for centre, own, flux, centre_err, width_err, flux_err in zip(
        *features, values, *errors[: 3 * n].reshape(3, n), strict=False
    ):
        level = float(np.interp(centre, x, powers @ values[n:]))
        is_resolved = own > max(_RESOLVED * width, width + _CERTAIN * width_err)
        if is_resolved and flux > max(_CERTAIN * flux_err, _FAINTEST * level * own):
            bands.append(Line(centre, centre_err, flux, flux_err, own, width_err, level, chi_square, True))
    return bands
