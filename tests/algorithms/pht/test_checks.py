"""The checks and corrections that keep ISOPHOT's fluxes right, against cases worked by other means."""

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from isodb.algorithms.pht import chopping, conditioning, glitches, photometry, settling, signals, sources
from isodb.algorithms.pht.beams import Optics
from isodb.algorithms.pht.spectra import HELD, fit_spectrum
from isodb.simulate.pht.instrument import diffracted, on_square

STEP = 2.4 / 4096


def lagging(light, share, seconds, interval):
    """From darkness."""
    kept = np.exp(-interval / seconds)
    return light - share * (light - lfilter([1 - kept], [1, -kept], light, axis=0))


@pytest.mark.parametrize("bend", [0, 0.03])
@pytest.mark.parametrize(("rise", "noise"), [(3.1, 0.05), (7.5, 0.3), (0.4, 0.2)])
def test_rounding_is_no_glitch_but_a_jump_is(rise, noise, bend):
    index = np.arange(1024)
    rng = np.random.default_rng(0)
    volts = np.round(rise * (index % 32) + rng.random(32).repeat(32) + rng.normal(0, noise, 1024) + 12 * (index >= 500))
    volts = (STEP * volts + bend * (STEP * volts) ** 2)[None]
    step = glitches.digitisation(volts, (index % 32 > 0)[None])
    assert step == approx(STEP, rel=0.02)
    ramps = (index / 64, volts, np.ones((1, 1024), bool), index[::32].copy(), index[::32] + 32)
    cut = np.flatnonzero(glitches.cut_pairs(*ramps, np.array([0, 32]), 31, 4.0, 1.0, 3, 64 * step))
    assert cut[0] == 500
    assert len(cut) <= 4
    assert np.flatnonzero(glitches.repair_ramps(*ramps, 8, 5.0, 2, 64 * step)[1]).tolist() == [500]


def test_noise_and_glitches_are_no_digitisation():
    good = np.ones((1, 2000), bool)
    assert glitches.digitisation(np.random.default_rng(0).normal(size=(1, 2000)), good) == 0
    assert glitches.digitisation(np.cumsum(np.arange(2000) % 500 == 9)[None] * 1.0, good) == 0


def test_still_drifting_allows_for_the_number_of_tests():
    rng, bounds = np.random.default_rng(0), np.arange(0, 401, 16)
    found = [signals.stability(rng.normal(size=(400, 4)), bounds, 0.95, 1, 10) for _ in range(100)]
    assert np.mean([(own.level == signals.NONE).any() for own in found]) > 0.5
    assert np.mean([signals.still_drifting(own, 0.95).any() for own in found]) < 0.05
    rising = signals.stability(np.arange(1600.0).reshape(400, 4), bounds, 0.95, 1, 10)
    assert signals.still_drifting(rising, 0.95).all()


def test_the_shortfall_of_a_slow_detector_is_found_in_a_stare_and_in_a_raster():
    rng = np.random.default_rng(0)
    for levels, n in (([1.0], 64), ([1, 1, 1.2, 3, 1.5, 1, 1, 1], 16)):
        light = np.repeat(levels, n)[:, None] * np.ones(9)
        time, bounds = np.arange(len(light)) / 2, np.arange(len(levels) + 1) * n
        seen, noise = lagging(light, 0.2, 8.0, 0.5), rng.normal(0, 0.003, light.shape)
        true = (seen - light).reshape(-1, n, 9).mean(axis=1)
        found = settling.shortfalls(time, seen + noise, light > 0, bounds)
        assert found == approx(true, abs=0.25 * np.abs(true).max())
        assert not settling.shortfalls(time, light + noise, light > 0, bounds).any()


@pytest.mark.parametrize("steps", [(0, 1), (0, 1, 2), (0, 1, 2, 1)])
def test_drift_leaves_a_chopped_difference(steps):
    step = np.repeat(np.tile(steps, 12), 4)
    time = np.arange(len(step)) / 2
    means = (5 - 2 * np.exp(-time / 8) + 0.1 * (step == 1))[:, None]
    rest = means - chopping.drift(time, 4 * step + np.arange(len(step)) % 4, means, np.ones(means.shape), 12)
    assert rest[step == 1].mean() - rest[step != 1].mean() == approx(0.1, abs=0.002)
    assert rest.mean() == approx(means.mean())


def test_a_source_that_changes_while_chopping_is_noticed():
    on_source = np.arange(40) % 2 == 1
    noise = np.random.default_rng(0).normal(0, 0.02, (40, 1)) + np.linspace(0, 3, 40)[:, None]
    assert not chopping.halves_differ(noise + on_source[:, None], on_source)
    assert chopping.halves_differ(noise + (on_source * np.linspace(1, 1.5, 40))[:, None], on_source)


@pytest.mark.parametrize("seconds", [0.6, 3.0, 20.0])
@pytest.mark.parametrize("start", [0, 0.5])
def test_the_loss_of_sawtooth_chopping_follows_from_that_of_rectangular(seconds, start):
    def loss(dwell, n_steps):
        light = np.tile(np.repeat(np.arange(n_steps) == 0, 200), 150) * 1.0
        last = lagging(light, 0.3, seconds, dwell / 200)[-200 * n_steps :].reshape(n_steps, 200)
        means = last[:, round(200 * start) :].mean(axis=1)
        return 1 - (means[0] - means[1:].mean())

    dwells = 2.0 ** np.arange(8)
    seen = np.array([1 - loss(dwell, 2) for dwell in dwells])
    assert chopping.loss_ratio(dwells, seen, 2.0, 3, (start, 1)) == approx(loss(2.0, 3) / loss(2.0, 2), abs=0.02)


def test_an_arrays_pixels_show_a_wide_or_a_displaced_source():
    y, z = np.array(np.divmod(np.arange(9), 3)) * 46.0 - 46
    point = on_square(y, z, 43.5, 17)
    seen = [on_square(y - offset, z, 43.5, sigma) for offset, sigma in ((2, 17), (15, 17), (0, 26))]
    found = [photometry.misplaced(own, np.full(9, 1e-3), point[4] / point.sum()) for own in seen]
    assert found == [(False, False), (True, False), (False, True)]
    assert photometry.misplaced(seen[2], np.full(9, 0.1), point[4] / point.sum()) == (False, False)


def test_a_drift_that_all_pixels_share_is_no_wide_source():
    flux, error = np.where(np.arange(9) == 4, 7.0, 0.375) + 0.8, np.full(9, 0.01)
    assert photometry.misplaced(flux, error, 0.7) == (False, True)
    assert photometry.misplaced(flux, error, 0.7, np.full(9, 0.8)) == (False, False)


def test_a_last_rise_that_is_too_low_is_found_as_a_factor():
    sky = np.where(np.arange(1300) // 130 == 4, 2 * np.exp(-((np.arange(1300) % 13 - 6) ** 2) / 4), 0) + 0.1
    position = np.tile(np.arange(16) % 4, (1300, 1))
    noise = np.random.default_rng(0).normal(0, 0.05, (4, 1300, 16))
    signal = np.where(position > 0, sky[:, None], np.nan)
    assert conditioning.ramp_gains(signal * np.where(position == 3, 0.8, 1) + noise, position, 1, 2, 13) == approx(
        [1, 1, 1, 0.8], abs=0.01
    )
    assert conditioning.ramp_gains(signal - 0.02 * (position == 3) + noise, position, 1, 2, 13).tolist() == [1] * 4
    blank = np.where(position > 0, 0.1 - 0.02 * (position == 3), np.nan) + noise
    assert np.isnan(conditioning.ramp_gains(blank, position, 1, 2, 13)).tolist() == [False, False, False, True]


def test_a_broad_band_keeps_its_flux_and_the_line_on_it_its_own():
    x = 5.84 + 0.0918 * np.arange(64)
    true = {7.7: (0.6, 30e-14), 6.22: (0.2, 8e-14), 6.99: (0.1, 2e-14), 7.9: (0.1, 1e-14)}
    flux = sum(power / width / 1.0645 * 16.0 ** -(((x - at) / width) ** 2) for at, (width, power) in true.items())
    flux = flux * x**2 / 2.998e-12 + 2 + np.random.default_rng(0).normal(0, 0.01, 64)
    found = fit_spectrum(x, flux, np.full(64, 0.01), np.array([7.7]), 0.1, HELD, 5.0, 3)
    assert sorted(1e14 * band.flux for band in found.bands) == approx([8, 30], rel=0.02)
    assert [1e14 * line.flux for line in found.lines] == approx([2, 1], rel=0.05)
    assert found.on_bands == [False, True]
    assert found.continuum == approx(2, abs=0.03)


def on_raster(*shapes, noise=0.002, seed=0):
    """C100's pixels, each with a sky of its own, on 7 by 7 points."""
    y, z = (axis.ravel() for axis in np.meshgrid(*2 * [30.0 * np.arange(-3, 4)]))
    pixel = np.repeat(np.arange(9), 49)
    y, z = np.tile(y, 9) + 46 * (pixel // 3 - 1), np.tile(z, 9) + 46 * (pixel % 3 - 1)
    value = 5 + 0.1 * pixel + 1e-3 * y + sum(shape(y, z) for shape in shapes)
    samples = sources.Samples(y, z, np.random.default_rng(seed).normal(value, noise), np.full(len(y), noise), pixel)
    return sources.find(Optics(100.0, 43.5, False, 0.584), samples, 100.0)


def airy(flux, at=0.0, size=0.0):
    return lambda y, z: flux * diffracted("C_100", 43.5, False, size, y - at, z + 4)


@pytest.mark.parametrize(
    ("shape", "is_point"),
    [
        (airy(3, 7), True),
        (airy(3, size=20), False),
        (lambda y, z: 3 * on_square(y, z, 43.5, 18.4), True),
        (lambda y, z: 3 * on_square(y, z, 43.5, 14), False),
    ],
)
def test_the_samples_choose_the_sources_shape(shape, is_point):
    found = on_raster(shape)
    assert (found.source.total, found.source.is_point, found.neighbours) == (approx(3, rel=0.025), is_point, [])
    assert not found.misfit.is_large(0.05, 5)


def test_a_source_between_the_pixels_of_a_mini_map_is_sought_although_its_flux_is_uncertain():
    y, z = (axis.ravel() for axis in np.meshgrid(*2 * [[-46.0, 46.0]]))
    pixel = np.repeat(np.arange(4), 4)
    y, z = np.tile(y, 4) + 92 * (pixel // 2 - 0.5), np.tile(z, 4) + 92 * (pixel % 2 - 0.5)
    value = np.random.default_rng(9).normal(5 + diffracted("C_160", 89.4, False, 0.0, y - 55, z - 44), 0.025)
    samples = sources.Samples(y, z, value, np.full(16, 0.025), pixel)
    assert sources.find(Optics(170.0, 89.4, False, 0.651), samples, 130.0).source.total == approx(1, abs=0.2)


def test_a_brighter_neighbour_is_not_taken_for_the_target():
    found = on_raster(airy(1), airy(3, 80))
    assert [(own.total, own.fit.x) for own in (found.source, *found.neighbours)] == [
        approx((1, 0), abs=0.1),
        approx((3, 80), abs=0.1),
    ]


def test_faint_sources_and_blank_sky_scatter_as_their_errors_say():
    for flux in (0, 0.03):
        fits = [on_raster(airy(flux), noise=0.01, seed=seed).source.fit for seed in range(20)]
        pulls = np.array([(fit.flux - flux) / fit.flux_err for fit in fits])
        assert (pulls.mean(), pulls.std()) == approx((0, 1), abs=0.45)


def test_the_error_of_an_arrays_flux_covers_what_a_displaced_source_loses():
    y, z = np.array(np.divmod(np.arange(9), 3)) * 46.0 - 46
    centred, displaced = (diffracted("C_60", 43.5, False, 0.0, y - offset, z - offset) for offset in (0, 11))
    loss = 1 - displaced.sum() / centred.sum()
    assert photometry.centring_error(centred, np.full(9, 1e-3)) == 0
    assert photometry.centring_error(displaced, np.full(9, 1e-3)) / 3 < loss
    assert loss < 2 * photometry.centring_error(displaced, np.full(9, 1e-3))
