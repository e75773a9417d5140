import numpy as np
from pytest import approx
from scipy import stats

from isodb.algorithms import splits
from isodb.algorithms.lws import halves
from isodb.algorithms.lws.checks import saturates


def test_significance_is_that_of_the_chi_square():
    difference = np.random.default_rng(1).normal(0, 1.5, 30)
    expected = stats.norm.isf(stats.chi2.sf(difference @ difference, 30))
    assert splits.compare(difference, np.ones(30)).sigmas == approx(expected, abs=0.05)


def test_excess_is_the_scatter_that_errors_do_not_explain():
    rng = np.random.default_rng(2)
    error = rng.uniform(0.5, 2, 5000)
    assert splits.compare(rng.normal(0, np.hypot(error, 1.5)), error).excess == approx(1.5, rel=0.04)


def test_noise_alone_seldom_enlarges_an_error():
    rng = np.random.default_rng(3)
    enlarged = [splits.compare(rng.normal(size=6), np.ones(6)).excess > 0 for _ in range(2000)]
    assert np.mean(enlarged) == approx(stats.norm.sf(2), abs=0.01)


def test_blocks_are_weighted_means():
    # Early ramps lie 3 above late ones at each of 20 positions: blocks of 16 and 4 differences with a variance of 2.
    ramps = np.arange(40)
    found = halves.tests(ramps // 2, 103.0 - 3 * (ramps % 2), np.ones(40), ramps % 2 == 0, np.array([0, 40]))
    assert found[:3, 1, 0, 0] == approx((2, (16 + 4) * 3**2 / 2, 20 / 2))


def test_scattered_saturation_is_taken_for_hits_and_that_of_a_line_is_not():
    position = np.repeat(np.arange(250), 4)
    hits = np.random.default_rng(4).random(1000) < 0.02
    is_saturated = np.append(hits, hits | np.isin(position, (100, 101)))
    assert saturates(np.arange(0, 2001, 4), is_saturated, np.array([0, 1000, 2000])).tolist() == [False, True]
