from itertools import product

import numba
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from pytest import approx

from isodb.algorithms import segments, windows
from isodb.algorithms.lws import features
from isodb.algorithms.lws.feature_fits import clipped
from isodb.algorithms.routines import interpolate


@pytest.mark.parametrize("levels", [2, 7, 10**9])
def test_medians_are_numpys_also_among_equal_values(levels):
    edges = np.cumsum([0, *range(1, 80), 5000])
    values = np.random.default_rng(levels).integers(levels, size=edges[-1]).astype(float)
    before = values.copy()
    assert segments.medians(values, edges).tolist() == [np.median(run) for run in np.split(values, edges[1:-1])]
    assert (values == before).all()


def test_a_median_of_nothing_or_with_a_nan_is_nan():
    medians = segments.medians(np.array([1, np.nan, 3, 4, np.inf, 5]), np.array([0, 0, 3, 6]))
    assert medians == approx([np.nan, np.nan, 5], nan_ok=True)


@pytest.mark.parametrize(
    ("edge", "mode"), [(windows.NEAREST, "edge"), (windows.MIRROR, "reflect"), (windows.REFLECT, "symmetric")]
)
def test_sliding_medians_are_numpys_also_where_the_window_is_longer_than_the_series(edge, mode):
    rng = np.random.default_rng(edge)
    for length, size, levels in product((1, 2, 3, 14, 200), (1, 5, 61), (3, 10**9)):
        values = rng.integers(levels, size=length).astype(float)
        expected = np.median(sliding_window_view(np.pad(values, size // 2, mode), size), axis=1)
        assert windows.sliding_medians(values, size, edge).tolist() == expected.tolist()


def test_a_nan_leaves_a_sliding_window_as_it_came():
    values = np.array([1, 2, np.nan, 4, 5, 6, 7, 8.0])
    assert windows.sliding_medians(values, 3, windows.NEAREST).tolist() == [1, 2, 4, 5, 5, 6, 7, 8]


@pytest.mark.parametrize("sizes", [(3, 1, 5), (256, 256), (300, 300, 2), (2, 2**30, 7), (1, 1)])
def test_the_order_by_keys_is_numpys_whatever_their_range(sizes):
    rng = np.random.default_rng(1)
    keys = [rng.integers(size, size=3000) - 1 for size in sizes]
    chosen, segment = np.arange(3000) % 3 > 0, np.arange(3000) >= 1000
    rows, shared = segments.sorted_runs(np.array([0, 1000, 1000, 3000]), chosen, *keys)
    assert rows.tolist() == [row for row in np.lexsort([*keys[::-1], segment]) if chosen[row]]
    both = np.transpose([segment, *keys])
    for n in range(1, len(keys) + 1):
        assert both[rows[shared < n], : n + 1].tolist() == np.unique(both[chosen, : n + 1], axis=0).tolist()


def test_quantiles_are_numpys():
    for length in (1, 2, 11, 30):
        values = np.random.default_rng(length).normal(size=length)
        assert [segments.quantiles(values, np.array([0, length]), share)[0] for share in (0, 0.9, 1)] == approx(
            np.quantile(values, (0, 0.9, 1))
        )


def test_interpolation_is_numpys():
    compiled = numba.njit(lambda at, x, y: interpolate(at, x, y))
    x, y = np.array([1.0, 2, 4, 8]), np.array([3.0, -1, 0, 5])
    places = np.arange(0, 10, 0.5)
    assert [compiled(at, x, y) for at in places] == approx(np.interp(places, x, y))


def test_a_clipped_fit_is_numpys_fit_of_the_sound_points():
    rng = np.random.default_rng(1)
    x = np.linspace(-1, 1, 60)
    error = rng.uniform(1e-19, 3e-19, len(x))
    flux = 1e-17 * (2 + x - x**2) + error * rng.uniform(-1, 1, len(x))
    flux[[10, 40]] += 30 * error[[10, 40]]
    usable = np.arange(len(x)) >= 3
    values, covariance, kept = numba.njit(lambda *given: clipped(*given))(
        np.vander(x, 3) * 1e-19, flux, error, usable, 3
    )
    assert np.flatnonzero(~kept).tolist() == [0, 1, 2, 10, 40]
    expected, their_covariance = np.polyfit(x[kept], flux[kept] * 1e19, 2, w=1e-19 / error[kept], cov="unscaled")
    assert values == approx(expected)
    assert covariance == approx(their_covariance)


def test_a_weak_fringes_significance_is_the_fall_of_chi_square_between_two_plain_fits():
    wavelength = np.linspace(140, 170, 90)
    phase = 2e4 * np.pi / wavelength / 3.5
    flux = 50 * (1 + 0.008 * np.sin(phase)) + np.random.default_rng(2).normal(size=90)
    no_lines = features.Lines(np.zeros(0), *np.zeros((2, 1), int))
    own = features.around_lines((wavelength, flux, *np.ones((2, 90))), np.array([0, 90]), np.ones(1, bool), no_lines)
    found = features.fit_fringes(own, np.zeros(1, int), np.array([3.5]), 0.0, no_lines, np.zeros(90, bool))

    def squares(*rows):
        design = np.column_stack([np.vander(np.log(wavelength / 155), 4), *rows])
        return np.sum((flux - design @ np.linalg.lstsq(design, flux)[0]) ** 2)

    fall = squares() - squares(found.continuum * np.cos(phase), found.continuum * np.sin(phase))
    assert 4 < fall < 16
    assert found.significance**2 == approx([fall], rel=1e-3)
