import numba
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special

from isodb.algorithms import blends, lines

PROFILE = numba.njit(lambda offset, gaussian, lorentzian: blends.profile(offset, gaussian, lorentzian))

SIGMA = 1 / np.sqrt(8 * np.log(2))


@pytest.mark.parametrize(("gaussian", "lorentzian"), [(1.0, 0.0), (0.05, 1.0), (0.5, 0.8), (10.0, 0.3)])
def test_the_profile_is_scipys(gaussian, lorentzian):
    offsets = np.linspace(-20, 20, 401)
    expected = special.voigt_profile(offsets, gaussian * SIGMA, lorentzian / 2)
    assert [PROFILE(offset, gaussian, lorentzian) for offset in offsets] == approx(expected, abs=1e-9)


def test_a_blend_and_its_errors_are_those_of_curve_fit():
    def model(x, first, second, level, slope, curve, shift, width):
        own = [special.voigt_profile(x - centre - shift, width * SIGMA, 0) for centre in (100, 100.7)]
        return first * own[0] + second * own[1] + np.polyval([curve, slope, level], x - 100)

    x = np.arange(97.1, 103, 0.1)
    true = (2, 1, 5, 0.2, 0.01, 0.08, 0.7)
    error = np.full(len(x), 0.05)
    y = model(x, *true) + np.random.default_rng(1).normal(0, 0.04, len(x))
    values, covariance = optimize.curve_fit(model, x, y, true, error, absolute_sigma=True)
    line = lines.fit_line(x, y, error, np.array([100, 100.7]), 0, lines.Shape(0.6, 0.4, 1.2), 0.24)
    assert (line.flux, line.centre - 100, line.width) == approx(values[[0, 5, 6]], rel=1e-5)
    assert (line.flux_err, line.centre_err, line.width_err) == approx(
        np.sqrt(covariance.diagonal())[[0, 5, 6]], rel=1e-3
    )


def test_each_line_of_a_spectrum_gets_its_own_shape_and_one_beyond_the_points_gets_none():
    x = np.linspace(90, 130, 400)
    centres, widths, fluxes = np.array([100.0, 120.0, 140.0]), [0.3, 0.6, 0.6], [2.0, -0.5, 1.0]
    profiles = [special.voigt_profile(x - at, width / 2.354820, 0) for at, width in zip(centres, widths, strict=True)]
    wanted = [lines.Wanted(which, lines.Shape(width, width, width), 0.1) for which, width in enumerate(widths)]
    first, second, beyond = lines.fit_each(x, 5 + np.dot(fluxes, profiles), np.full(400, 0.01), centres, wanted)
    assert [first.flux, second.flux] == approx(fluxes[:2], rel=1e-5)
    assert [first.continuum, second.continuum] == approx([5, 5], rel=1e-5)
    assert beyond is None
