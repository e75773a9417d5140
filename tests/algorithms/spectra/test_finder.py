"""The line finder on made-up spectra, against scipy, astropy and what was put in."""

import numba
import numpy as np
import pytest
from astropy.modeling.models import Voigt1D
from pytest import approx
from scipy import ndimage, optimize, special

from isodb.algorithms.spectra import profiles
from isodb.algorithms.spectra.finder import LineList, Part, Source, WidthPrior, find_lines, find_peaks

SIGMA = 1 / np.sqrt(8 * np.log(2))
X = np.arange(140, 176, 0.1)
KNOWN = WidthPrior(1.0, 0.06, 1.0, 1.0, 0.0, 0.04)
UNKNOWN = WidthPrior(2.7, 0.55, 1.0, 7.6, 0.15, 0.12)
ETALON = WidthPrior(1.6, 0.45, 1.5, 5.0, 0.0, 0.1, lorentzian=1.0)


def gaussian(flux, centre, width, x=X):
    return flux * special.voigt_profile(x - centre, width * SIGMA, 0)


def listed(*rest, chance=0.5):
    return LineList(np.array(rest, float), np.full(len(rest), chance), np.ones(len(rest), bool))


def part(flux, error=np.nan, x=X, element=0.6, prior=KNOWN, **others):
    return Part(x, flux, np.broadcast_to(error, x.shape), np.full(len(x), element), prior, **others)


def at_rest(parts, *rest):
    """The listed lines of many spectra, by spectrum and line."""
    found = find_lines([Source([own], 0.0) for own in parts], listed(*rest), 150.0)
    return found[found["stop"] > 0].reshape(len(parts), len(rest))


@pytest.mark.parametrize(("gaussian", "lorentzian"), [(1.0, 0.0), (0.05, 1.0), (0.5, 0.8), (10.0, 0.3)])
def test_the_compiled_profile_is_scipys(gaussian, lorentzian):
    def true(offset):
        return special.voigt_profile(offset, gaussian * SIGMA, lorentzian / 2)

    width = 2 * optimize.brentq(lambda offset: true(offset) - true(0) / 2, 0, 20)
    compiled = numba.njit(lambda offset: profiles.profile(offset, width, lorentzian) / width)
    offsets = np.linspace(-20, 20, 401)
    assert [compiled(offset) for offset in offsets] == approx(true(offsets), abs=1e-3 * true(0))


def test_a_strong_line_and_its_errors_are_those_of_curve_fit():
    def model(x, flux, centre, width, level, slope, curve):
        return gaussian(flux, centre, width, x) + np.polyval([curve, slope, level], x - 157.8)

    true = (20, 157.8, 0.63, 5, 0.2, 0.01)
    y = model(X, *true) + np.random.default_rng(1).normal(0, 0.05, len(X))
    near = np.abs(X - 157.8) < 4 * 0.63
    values, covariance = optimize.curve_fit(model, X[near], y[near], true, np.full(near.sum(), 0.05), True)
    errors = np.sqrt(covariance.diagonal())
    ((line,),) = at_rest([part(y, 0.05)], 157.74)
    for name, value, error in zip(("flux", "centre", "width"), values, errors, strict=False):
        assert line[name] == approx(value, abs=0.3 * error)
        assert line[f"{name}_err"] == approx(error, rel=0.25)
    assert (line["continuum"], line["slope"]) == approx(values[3:5], abs=0.005)


@pytest.mark.parametrize(("jitter", "scatter"), [(0.08, (0.7, 1.3)), (0.0, (0.5, 1.0))])
def test_errors_of_a_blend_allow_for_the_place_of_each_line(jitter, scatter):
    """Each line may miss its place by a third of 0.4 widths. Where neither does, the errors exceed the scatter."""
    rng = np.random.default_rng(2)
    places = rng.normal([157.2, 157.74], jitter, (300, 2))
    spectra = [3 + 0.1 * (X - 158) + gaussian(1, one, 0.62) + gaussian(2, other, 0.62) for one, other in places]
    found = at_rest([part(y + rng.normal(0, 0.05, len(X)), 0.05) for y in spectra], 157.2, 157.74)
    pulls = 1.4826 * np.median(np.abs(found["flux"] - [1, 2]) / found["flux_err"], axis=0)
    assert scatter[0] < pulls.min() <= pulls.max() < scatter[1]
    assert found["flux"].mean(axis=0) == approx([1, 2], rel=0.05)


@pytest.mark.parametrize("stated", [np.nan, 1e-3, 1.0])
def test_smooth_noise_is_measured_whatever_the_errors_say(stated):
    rng = np.random.default_rng(3)
    noise = [ndimage.gaussian_filter1d(rng.normal(0, 0.1, len(X)), 2.5) for _ in range(300)]
    found = at_rest([part(4 + own + gaussian(0.25, 150, 0.6), stated) for own in noise], 150, 166)
    assert ((found["flux"] - [0.25, 0]) / found["flux_err"]).std(axis=0) == approx(1, abs=0.2)
    assert found["flux"][:, 0].mean() == approx(0.25, rel=0.03)


def test_errors_weight_the_points_and_a_missing_one_costs_nothing():
    y = 2 + gaussian(1, 157.74, 0.6) + np.random.default_rng(4).normal(0, 0.01, len(X))
    error = np.where(np.arange(len(X)) % 9, 0.01, np.nan)
    y[175] += 3
    error[175] = 3
    ((line,),) = at_rest([part(y, error)], 157.74)
    assert (line["flux"], line["flux_err"]) == (approx(1, abs=0.015), approx(0.005, rel=0.3))


def test_a_voigt_profile_of_astropy_is_recovered():
    x = np.arange(157.6, 157.9, 0.004)
    profile = Voigt1D(157.76, 2 * 3.0 / np.pi / 0.018, 0.018, 0.025)(x)  # a Lorentzian of area 3
    ((line,),) = at_rest([part(1 - profile / 200, x=x, element=0.018, prior=ETALON)], 157.741)
    assert (line["flux"], line["continuum"]) == approx((-3 / 200, 1), rel=2e-3)
    assert line["centre"] == approx(157.76, abs=1e-5)


def test_the_order_sorters_profile_is_no_line_in_a_short_scan():
    x = 157.74 + 0.017 * np.arange(-7, 7.1, 0.25)
    dome = np.exp(-0.5 * ((x - 157.74) / (0.6 * SIGMA)) ** 2) + np.random.default_rng(9).normal(0, 1e-3, len(x))
    ((line,),) = at_rest([part(dome, 1e-3, x=x, element=0.017, prior=ETALON._replace(bend=15.0))], 157.74)
    assert abs(line["flux"]) < 3 * line["flux_err"]


def test_a_line_whose_top_was_lost_is_measured_by_its_flanks():
    x = X[np.abs(X - 157.74) > 0.5]
    noises = np.random.default_rng(10).normal(0, 0.01, (100, len(x)))
    found = at_rest([part(3 + gaussian(5, 157.74, 0.6, x) + noise, 0.01, x=x) for noise in noises], 157.74)
    assert found["flux"].mean() == approx(5, rel=0.02)
    assert ((found["flux"] - 5) / found["flux_err"]).std() == approx(1, abs=0.25)


def test_a_step_between_bands_is_no_line_and_takes_nothing_from_one():
    noise = np.random.default_rng(5).normal(0, 0.01, len(X))
    band = (X > 150.25).astype(int) + (X > 166.25)
    (found,) = at_rest([part(5 + band + noise + gaussian(1, 165.7, 0.6), band=band)], 150.5, 165.7)
    assert abs(found["flux"][0]) < 3 * found["flux_err"][0]
    assert found["flux"][1] == approx(1, abs=0.03)


def test_a_limit_allows_for_a_width_that_nothing_shows():
    x = np.arange(10, 13, 0.002)
    rng = np.random.default_rng(6)
    widths = 0.005 * np.geomspace(1.2, 6, 400)
    spectra = [5 + rng.normal(0, 0.1, len(x)) + gaussian(0.003, 11.5, width, x) for width in widths]
    found = at_rest([part(y, x=x, element=0.005, prior=UNKNOWN) for y in spectra], 11.5)
    assert (np.maximum(found["flux"], 0) + 3 * found["flux_err"] < 0.003).mean() <= 0.01


@pytest.mark.parametrize("velocity", [-900, 400, 9000, 28_000])
def test_lines_tell_the_velocity_and_a_peak_beside_them_has_no_name(velocity):
    x, stretch = np.arange(9, 22, 0.002), 1 + velocity / 299_792.458
    rest = (10.51, 12.81, 15.56, 18.71)
    y = 5 + np.random.default_rng(7).normal(0, 0.1, len(x)) + gaussian(0.3, 14.5, 0.02, x)
    y += sum(gaussian(0.1, at * stretch, 0.02, x) for at in rest[:3])
    found = find_lines([Source([part(y, x=x, element=0.008, prior=UNKNOWN)])], listed(*rest), 150.0)
    assert found["redshift"] * 299_792.458 == approx(velocity, abs=15)
    assert found["first"][found["stop"] > 0].tolist() == [0, 1, 2, 3]
    assert found["flux"] == approx([0.1, 0.1, 0.1, 0, 0.3], abs=0.005)


def test_no_result_depends_on_the_other_spectra_of_a_call():
    rng = np.random.default_rng(8)
    sources = [
        Source([part(3 + rng.normal(0, 0.05, len(X)) + gaussian(flux, centre, 0.6), prior=prior)])
        for flux, centre, prior in ((2, 157.74, KNOWN), (0, 150, UNKNOWN), (1, 160.4, KNOWN))
    ]
    sources.insert(1, Source([part(np.ones(3), x=X[:3])]))
    together = find_lines(sources, listed(145.5, 157.74), 150.0)
    for number, source in enumerate(sources):
        alone = find_lines([source], listed(145.5, 157.74), 150.0)
        alone["part"] = number
        assert alone.tobytes() == together[together["part"] == number].tobytes()
    assert sorted(set(together["part"])) == [0, 2, 3]


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X, 0 * X),
        (X, 1 + 0 * X),
        (X, np.nan * X),
        (X[:5], X[:5]),
        (np.repeat(X[::30], 30), X),
        (np.repeat(X[:60:10], 3), np.ones(18)),
        (np.append(X[:-6], X[-6:] * 1e3), X),
    ],
)
def test_spectra_that_hold_nothing_give_no_peak_and_no_infinite_flux(x, y):
    source = Source([part(y, x=x, prior=UNKNOWN)])
    found = find_lines([source], listed(140.2, 157.74), 150.0)
    assert np.isfinite(found["flux"] + found["flux_err"]).all()
    assert not (np.abs(find_peaks([source])["sigmas"]) > 5).any()
