"""The beam against Airy's pattern summed on a fine grid, and the fit against sources made with that."""

import numpy as np
import pytest
from scipy import special

from isodb.algorithms.point_sources import beam, fit


def airy_share(wavelength, size, x, y, is_round=False, n=40):
    """The obscured pattern of Born and Wolf, section 8.6.2, summed over the pixel by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    if is_round:
        radius, angle = np.meshgrid((nodes + 1) * size / 4, (nodes + 1) * np.pi)
        u, v = radius * np.cos(angle), radius * np.sin(angle)
        area = np.outer(weights, weights) * radius * np.pi * size / 4
    else:
        u, v = np.meshgrid(nodes * size / 2, nodes * size / 2)
        area = np.outer(weights, weights) * size**2 / 4
    unit = wavelength * 1e-6 / 0.6 * 206_264.8
    r = np.pi * np.hypot(np.subtract.outer(x, u), np.subtract.outer(y, v)) / unit
    amplitude = 2 * (special.j1(r) - 0.3 * special.j1(0.3 * r)) / r
    return (amplitude**2 * area).sum(axis=(-2, -1)) * np.pi / (4 * unit**2 * 0.91)


def raster(n=7, step=23.0):
    return (axis.ravel() for axis in np.meshgrid(*2 * [step * (np.arange(n) - n // 2)]))


@pytest.mark.parametrize(
    ("wavelength", "size", "is_round"), [(100, 43.5, False), (170, 89.4, False), (6.7, 6, False), (25, 52, True)]
)
def test_the_beam_is_airys_pattern_over_the_pixel(wavelength, size, is_round):
    x, y = np.random.default_rng(1).uniform(-2 * size, 2 * size, (2, 60))
    x[0] = y[0] = 0
    expected = airy_share(wavelength, size, x, y, is_round, n=80)
    pattern = beam(wavelength, size, is_round)
    assert pattern(x, y) == pytest.approx(expected, abs=3e-4)
    assert pattern.peak == pytest.approx(expected[0], abs=3e-4)


def test_a_band_and_a_blur_widen_the_beam():
    x, y = np.array([0.0, 20, 50]), np.array([0.0, 10, 0])
    in_band = np.mean([airy_share(w, 43.5, x, y) for w in np.linspace(80.5, 119.5, 40)], axis=0)
    assert beam(100, 43.5, bandwidth=0.4)(x, y) == pytest.approx(in_band, abs=1e-3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    dx, dy = np.meshgrid(8 * nodes, 8 * nodes)
    blurred = (airy_share(100, 43.5, dx, dy) * np.outer(weights, weights)).sum() / (2 * np.pi)
    assert beam(100, 43.5, blur=8.0).peak == pytest.approx(blurred, abs=1e-3)


def test_a_source_is_found_on_a_sloping_sky_without_its_peak():
    x, y = raster()
    sky = 5 + 0.01 * x - 0.02 * y
    value = 12 * airy_share(100, 43.5, x - 9, y + 14) + sky
    value[value - sky > 4] = np.nan
    found = fit(beam(100, 43.5), x, y, value, np.full(len(x), 0.01), plane=True)
    assert (found.flux, found.x, found.y) == pytest.approx((12, 9, -14), rel=2e-3)
    assert found.background == pytest.approx(sky, abs=2e-3)
    assert np.isnan(found.residuals).sum() == np.isnan(value).sum() > 0
    assert found.freedom == np.isfinite(value).sum() - 6
    assert found.weights @ np.nan_to_num(value) == pytest.approx(found.flux)


def test_each_group_has_its_own_background():
    x, y = raster()
    groups = np.where(np.hypot(x, y) < 30, 7, 3)
    value = 2 * airy_share(100, 43.5, x, y) + groups
    found = fit(beam(100, 43.5), x, y, value, np.ones(len(x)), position_err=0, groups=groups)
    assert (found.flux, found.x, found.x_err) == pytest.approx((2, 0, 0), rel=1e-3)


@pytest.mark.parametrize("position_err", [0, 3, np.inf])
def test_errors_match_the_scatter(position_err):
    rng = np.random.default_rng(2)
    x, y = raster(4, 40.0)
    error = rng.uniform(0.02, 0.06, len(x))
    places = rng.normal(0, min(position_err, 5), (200, 2))
    fits = [
        fit(
            beam(100, 43.5),
            x,
            y,
            rng.normal(3 * airy_share(100, 43.5, x - a, y - b, n=8), error),
            error,
            (0, 0),
            position_err,
        )
        for a, b in places
    ]
    pulls = np.array([(found.flux - 3) / found.flux_err for found in fits])
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.2)
    assert np.mean([found.chi_square / found.freedom for found in fits]) == pytest.approx(1, abs=0.1)
    if position_err:
        misses = [(found.x - a) / found.x_err for found, a in zip(fits, places[:, 0], strict=True)]
        assert np.std(misses) == pytest.approx(1, abs=0.2)


def test_an_extended_source_shows_in_the_chi_square():
    x, y = raster()
    found = fit(beam(100, 43.5), x, y, np.exp(-(x**2 + y**2) / (2 * 35**2)), np.full(len(x), 0.01))
    assert found.chi_square > 20 * found.freedom


def test_samples_that_cannot_tell_a_source_give_none():
    pattern, ones = beam(100, 43.5), np.ones(8)
    assert fit(pattern, 0 * ones, 0 * ones, ones, ones) is None
    assert fit(pattern, np.arange(8.0), ones, np.nan * ones, ones) is None
    assert fit(pattern, np.array([0.0, 90]), ones[:2], ones[:2], ones[:2]) is None


def test_a_scan_through_the_source_needs_no_second_axis():
    x = np.arange(-90.0, 91, 15)
    value = 4 * airy_share(100, 43.5, x - 5, 0 * x) + 0.01 * x
    found = fit(beam(100, 43.5), x, 0 * x, value, np.full(len(x), 0.01), position_err=10, plane=True)
    assert (found.flux, found.x) == pytest.approx((4, 5), rel=2e-3)
