"""ISOPHOT's algorithms on cases small enough to work out from the PIA manual."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import optimize, stats

from isodb.algorithms.pht import background, flats, fluxes, glitches, maps, photometry, readouts, signals, slopes
from isodb.algorithms.pht.curves import Curves
from isodb.algorithms.pht.drift import fit_drifts
from isodb.algorithms.pht.plateaus import averaged, correlation_factor
from isodb.algorithms.pht.spectra import HELD, fit_spectrum
from isodb.algorithms.projection import Overlaps
from isodb.schema.pht.instrument import Status

pytestmark = pytest.mark.xdist_group("pht")


def ints(*values):
    return np.array(values)


def ramp(rises):
    """Time, volts and usable read-outs of one pixel, read once a second."""
    volts = np.append(0.0, np.cumsum(rises))[None]
    return np.arange(volts.size, dtype=float), volts, np.ones(volts.shape, bool)


def fit(time, volts, good, cut=None, order=1):
    cut = np.zeros_like(good) if cut is None else cut
    return [own.item() for own in slopes.fit_ramps(time, volts, good, cut, ints(0), ints(0), ints(len(time)), order)]


def level(values, errors=1.0, **more):
    rows = pl.DataFrame({"value": values}, schema={"value": pl.Float64})
    usual = {"error": errors, "pixel": 1, "status": 0, "plateau": 0}
    return rows.with_columns(**{name: pl.Series(v) if isinstance(v, list) else v for name, v in (usual | more).items()})


def test_curves_interpolate_and_keep_their_end_ratios():
    curves = Curves(ints(0, 3, 5), np.array([1.0, 2, 4, 0, 10]), np.array([2.0, 3, 8, 0, 15]))
    assert curves.at(ints(0, 0, 0, 1, 0), np.array([3, 1.5, 9, 4, np.nan])) == approx(
        [5.5, 2.5, 8, 6, np.nan], nan_ok=True
    )
    assert curves.look_up(ints(0, 0, 1), np.array([8, -0.5, -2])) == approx([16, -1, -3])
    assert curves.beyond(ints(0, 0), np.array([4.0, 4.1])).tolist() == [False, True]


def test_saturation_takes_the_limits_and_all_that_follows_a_fall_above_point_six_volts():
    volts = np.array([[-1.3, 0.2, 0.1, 0.5, 1.15, 0.4, 0.7, 0.9, 0.85, 0.95, 0.0]])
    good = readouts.in_range(volts, ints(0, 5, 10, 11), -1.2, 1.1)
    assert good[0].astype(int).tolist() == [0, 1, 1, 1, 0, 1, 1, 1, 0, 0, 1]


def test_ramps_end_at_resets_and_gaps_and_lose_their_first_and_last_readouts():
    seconds = np.array([0.0, 1, 2, 3, 4, 5, 9, 10, 11, 12, 13, 14, 15])
    destructive = np.isin(seconds, [3, 11, 15])
    begins = readouts.resets(seconds, destructive)
    ramps = readouts.select(begins, begins & False, destructive, 1, False)
    assert [own.tolist() for own in ramps] == [[0, 4, 6, 9], [1, 5, 7, 10], [3, 6, 8, 12]]
    assert readouts.nominal_readouts(begins) == 3
    assert readouts.select(begins, begins & False, destructive, 0, True).stop.tolist() == [4, 6, 9, 13]


def test_subdivision_keeps_a_remainder_of_more_than_half():
    pieces = readouts.subdivide(readouts.Ramps(ints(0, 20), ints(1, 20), ints(12, 30)), 4)
    assert list(zip(pieces.first, pieces.stop, strict=True)) == [(1, 5), (5, 9), (9, 12), (20, 24), (24, 28)]


def test_a_chopper_plateau_is_lost_from_the_start_of_a_slew():
    on_target, moves = ints(1, 1, 0, 1, 1, 0, 1, 1) > 0, ints(1, 0, 0, 0, 0, 1, 0, 0) > 0
    assert readouts.before_slew(on_target, moves).astype(int).tolist() == [1, 1, 0, 0, 0, 0, 1, 1]


def test_ramp_deglitching_replaces_the_jump_and_the_rise_after_it():
    time, volts, good = ramp([1.0, 1.2, 0.8, 9.0, 1.3, 1.0, 0.7, 1.0])
    repaired, jumps = glitches.repair_ramps(time, volts, good, ints(0), ints(9), 8, 3.0, 1)
    assert np.diff(repaired[0]) == approx([1, 1.2, 0.8, 1, 1, 1, 0.7, 1])  # the other seven average 1
    assert np.flatnonzero(jumps).tolist() == [4]
    assert glitches.repair_ramps(time, volts, good, ints(0), ints(9), 10, 3.0, 1)[0] == approx(volts)


@pytest.mark.parametrize("signal", [0.0, 10.0])
def test_two_thresholds_flag_a_glitch_and_its_tail_on_a_transient(signal):
    rises = signal * (1 + np.arange(90) / 5000) + np.tile([0.1, -0.1, 0.0], 30)
    rises[[20, 41, 42, 43]] += [0.25, 5.0, 0.2, 0.35]  # 2.5 and 3.5 deviations alone are no glitch
    time, volts, good = ramp(rises)
    cut = glitches.cut_pairs(time, volts, good, ints(0), ints(91), ints(0, 1), 31, 4.0, 1.0, 3)
    assert np.flatnonzero(cut).tolist() == [42, 43, 44]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_fits_agree_with_numpy(order):
    time, volts, good = ramp(np.random.default_rng(1).normal(1, 0.1, 11))
    coefficients, covariance = np.polyfit(time, volts[0], order, cov=True)
    assert fit(time, volts, good, order=order) == approx([coefficients[-2], covariance[-2, -2] ** 0.5, 12])


def test_a_cut_ramp_has_one_slope_and_short_ones_have_no_error_or_no_slope():
    time, volts, good = ramp([2.0, 2, 50, 2, 2])
    assert fit(time, volts, good, time[None] == 3) == approx([2, 0, 5])
    assert fit(time, volts, time[None] < 2, order=3) == approx([2, np.nan, 2], nan_ok=True)
    assert fit(time, volts, time[None] < 1) == approx([np.nan, np.nan, 1], nan_ok=True)


def test_two_readouts_get_four_times_the_median_error_or_step():
    rows = level([1, 2, 3, 4, 1, 2, 5, 10, None], [0.1, 0.2, 0.6, *[None] * 6], plateau=[0] * 4 + [1] * 5)
    assert slopes.guess_errors(rows)["error"].to_list() == approx([0.1, 0.2, 0.6, 0.8, 12, 12, 12, 12, None])


def test_a_pattern_averages_the_pairs_of_each_part_of_the_plateaus():
    time, volts, good = ramp([1.0, 2, 99, 3, 6])  # two ramps, with a reset between them
    sums = slopes.pattern_sums(time, volts, good, ~good, ints(0, 3), ints(3, 6), ints(0, 1, 1, 2, 3, 3), 4)
    slots = pl.DataFrame(
        {"total": sums[0, :, 0], "n": sums[1, :, 0], "slot": [0, 1, 0, 1], "on_source": True, "pixel": 1}
    )
    assert slopes.pattern(slots).select("value", "error").rows() == [approx((2, 1)), approx((4, 2))]


def test_a_signal_is_rejected_once_it_stands_out_often_enough():
    values = np.tile([[1.0], [-1.0]], (10, 1))
    values[9] = 30  # 2.83 deviations in each region of ten that holds it
    errors, bounds = np.ones(values.shape), ints(0, 20)
    assert np.flatnonzero(signals.glitched(values, errors, bounds, 10, 2.8, 1, 3)).tolist() == [9]
    assert not signals.glitched(values, errors, bounds, 10, 2.9, 1, 3).any()
    assert not signals.glitched(values, 40 * errors, bounds, 10, 2.8, 1, 3).any()


def test_the_mann_score_is_kendalls():
    values = np.random.default_rng(2).normal(size=37) + np.arange(37) / 30
    excess = stats.kendalltau(np.arange(37), values).statistic * 37 * 36 / 2
    assert signals.mann_score(values) == approx((excess - 1) / np.sqrt(37 * 36 * 79 / 18))


@pytest.mark.parametrize("confidence", [0.9, 0.95, 0.99])
def test_the_mann_tests_false_alarms_match_its_confidence(confidence):
    values = np.random.default_rng(3).normal(size=(64, 20_000))
    alarms = (signals.stability(values, ints(0, 64), confidence, 1, 10).level != signals.TOTAL).mean()
    assert alarms == approx(1 - confidence, abs=3.5 * np.sqrt(confidence * (1 - confidence) / 20_000))


def test_stability_drops_the_first_part_until_no_trend_is_left():
    flat = np.tile([0.1, -0.1, -0.05, 0.05], 16)
    values = np.column_stack([flat, np.minimum(np.arange(64) - 30, 0) + flat, np.arange(64.0), flat])
    values[9:, 3] = np.nan
    found = signals.stability(values, ints(0, 64), 0.95, 1, 10)
    assert found.level[0].tolist() == [signals.TOTAL, signals.PARTIAL, signals.NONE, signals.UNTESTED]
    assert found.early.sum(axis=0).tolist() == [0, 32, 54, 0]
    assert signals.stability(values, ints(0, 64), 0.95, 2, 10).early[:, 1].sum() == 28  # 16, then 12 more


@pytest.mark.parametrize(
    ("model", "curve", "true"),
    [
        ("exponential", lambda t, s, a, tau: s + a * np.exp(-t / tau), (2, -0.5, 40)),
        (
            "two_exponentials",
            lambda t, s, a, u, b, v: s + a * np.exp(-t / u) + b * np.exp(-t / v),
            (2, -0.3, 30, -0.4, 3),
        ),
        # As Fouks and Schubert write it: a jump, and a logistic growth of the rest.
        (
            "fouks",
            lambda t, s, b, s0, tau: b * s + (1 - b) * s * s0 / (s0 + (s - s0) * np.exp(-t / tau)),
            (2, 0.6, 0.5, 15),
        ),
    ],
)
def test_drift_models_agree_with_scipy(model, curve, true):
    time = np.arange(0, 64, 0.25)
    values = curve(time, *true) + np.random.default_rng(4).normal(0, 0.003, len(time))
    best, covariance = optimize.curve_fit(curve, time, values, true)
    found = fit_drifts(model, time, values[:, None], ints(0, len(time)), 16, 0.25, 64.0)
    assert found.asymptote.item() == approx(best[0], abs=1e-4)
    assert found.error.item() == approx(covariance[0, 0] ** 0.5, rel=0.02)


def test_means_are_weighted_from_fifteen_values_on():
    values, errors = [1.0] * 10 + [4.0] * 5, [1.0] * 10 + [2.0] * 5
    row = averaged(level(values, errors), ["plateau"], True).row(0, named=True)
    assert row["value"] == approx(4 / 3)  # (10 + 5) / (10 + 5 / 4)
    assert row["sigma"] == approx(np.sqrt((10 / 9 + 5 * (8 / 3) ** 2 / 16) / (10 + 5 / 16)))
    assert [row[name] for name in ("q1", "median", "q3", "n")] == [1, 1, 4, 15]
    assert averaged(level(values, errors), ["plateau"], False)["value"].item() == approx(2)
    few = averaged(level(values[1:], errors[1:]), ["plateau"], True).row(0, named=True)
    assert (few["value"], few["error"]) == approx((29 / 14, stats.sem(values[1:])))


def test_guessed_errors_weigh_a_sixteenth_and_lone_values_keep_their_error():
    rows = level([0.0] * 15 + [241.0], status=[0] * 15 + [int(Status.TWO_READOUTS)])
    assert averaged(rows, ["plateau"], True)["value"].item() == approx(1)  # 241 / 16 over 15 + 1 / 16
    means = averaged(level([5.0, None, None], [0.3, 9.0, 9.0], plateau=[0, 0, 1]), ["plateau"], True)
    assert means.select("value", "error", "status").rows() == [(5, 0.3, 0), (None, None, Status.NO_SIGNAL)]


def test_errors_of_means_hold_for_noisy_weights_and_for_correlated_signals():
    rng, plateau = np.random.default_rng(5), pl.Series(np.repeat(np.arange(2000), 40))
    noise = rng.normal(size=80_001)
    means = averaged(level(noise[1:], pl.Series(np.sqrt(rng.chisquare(8, 80_000))), plateau=plateau), ["plateau"], True)
    assert (means["error"] ** 2).mean() ** 0.5 == approx(means["value"].std(), rel=0.07)
    assert correlation_factor(level(noise[1:], plateau=plateau), ["plateau"]) == approx(1, abs=0.02)
    assert correlation_factor(level(noise[1:] + noise[:-1], plateau=plateau), ["plateau"]) == approx(2**0.5, abs=0.04)


def chopped(steps, values, times=None):
    return level(
        values, chopper_step=steps, itk=times or list(range(len(steps))), raster_point=1, raster_line=1
    ).with_columns(median="value")


@pytest.mark.parametrize(
    ("steps", "values", "other", "expected"),
    [
        ([1, 2, 1, 2, 1, 2], [1, 12, 3, 14, 5, 16], 0, [10, 10, 11]),  # rectangular; the last has one neighbour
        ([1, 2, 3, 2, 1], [1, 13, 5, 13, 1], 0, [10, 10]),  # triangular
        ([1, 2, 3, 1, 2, 3], [1, 13, 5, 1, 14, 5], 0, [10, 11]),  # sawtooth
        ([1, 2, 3, 1, 2, 3], [1, 13, 5, 1, 14, 7], 3, [8, 7]),  # pair by pair
        ([1, 2, 1, 2, 1], [1, 11, 1, 11, None], 0, [10, None]),
    ],
)
def test_backgrounds_within_a_measurement(steps, values, other, expected):
    assert background.differences(chopped(steps, values), 2, other)["value"].to_list() == approx(expected)


def test_differences_interpolate_in_time_and_know_that_they_share_backgrounds():
    single = background.differences(chopped([1, 2, 1], [0, 10, 4], [0, 1, 4]), 2)
    assert single.select("value", "error").row(0) == approx((9, np.sqrt(1 + 0.75**2 + 0.25**2)))
    single = background.differences(chopped([1, 2, 1, 2, 1], [0, 9, 0, 11, 0]), 2)
    # The sum's variance is 2 + 1/4 + 1 + 1/4, where independent differences would have 3.
    assert background.mean_difference(single, True).select("value", "error").row(0) == approx((10, (3.5 / 3) ** 0.5))


def test_fcs_power_is_interpolated_in_logarithms():
    found = fluxes.fcs_power(np.array([2.0, 5.0]), np.array([1.0, 4.0]), np.array([1e-16, 1e-14]))
    assert found * 1e15 == approx([1, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("method", "values"), [("actual", [10, 10, 14, 14]), ("average", [12] * 4), ("interpolated", [10, 11, 13, 14])]
)
def test_responsivity_between_two_fcs_measurements(method, values):
    measured = level([10, 14], time=[0.0, 100.0], scale_err=0.0, drift=0.0)
    found = fluxes.responsivity_at(level([0] * 4, time=[-5.0, 25.0, 75.0, 200.0]), measured, method)
    assert found["value"].to_list() == approx(values)
    if method == "interpolated":
        assert found.select("response_err_1", "response_err_2").row(1) == approx((0.75 / 11, 0.25 / 11))


def test_dynamic_calibration_interpolates_in_the_logarithms_of_time_and_signal():
    flux = np.array([[[4.0, 300], [2, 100]]])  # 4, 3, 2 and 1 Jy per V/s
    table = fluxes.Dynamic(np.array([1.0, 16]), np.array([1.0, 100]), flux, np.array([[[0.0, 0], [1, 1]]]))
    factor, weight, beyond, _ = fluxes.dynamic_factors(
        table, ints(0, 0, 0), np.array([4.0, 16, 99]), np.array([10, -1, 200.0])
    )
    assert (factor, weight, beyond.tolist()) == (approx([2.5, 2, 1]), approx([0.5, 1, 1]), [False, False, True])


@pytest.mark.parametrize(
    ("n", "without", "total"),
    [
        (4, [2], (1 + 3 + 4) * 4 / 3),
        (9, [1, 2], (3 + 7 + 9) * 4 / 3 + (4 + 6 + 8) * 4 / 3 + 5),
        (9, [1, 2, 3, 4, 6, 7, 8, 9], 5),
        *((n, without, None) for n, without in ((4, [1, 2]), (9, [1, 3]), (9, [5]), (1, [1]))),
    ],
)
def test_pixels_are_replaced_by_their_like(n, without, total):
    pixels = np.arange(1, n + 1)
    weights = photometry.pixel_weights(~np.isin(pixels, without))
    assert (None if weights is None else weights @ pixels) == approx(total)


def test_polarimetry_is_that_of_three_ideal_polarisers():
    s0, s120, s240 = 5.4, 4.5, 5.1
    found = photometry.polarisation(np.array([0.0, 120, 240]), np.array([s0, s120, s240]), np.full(3, 0.1))
    i, q, u = 2 / 3 * (s0 + s120 + s240), 2 / 3 * (2 * s0 - s120 - s240), 2 / 3**0.5 * (s240 - s120)
    assert found[::2] == approx((i, q, u, np.hypot(q, u) / i, np.degrees(np.arctan2(u, q)) / 2))
    assert (found.stokes_i_err, found.stokes_q_err) == approx((0.1 * 2 / 3**0.5, 0.1 * (8 / 3) ** 0.5))
    assert found.angle_err == approx(np.degrees(found.stokes_q_err / np.hypot(q, u) / 2))


def test_y_lies_ninety_degrees_east_of_z_and_rasters_start_at_low_y_and_high_z():
    assert np.ravel(maps.on_sky(10, 0, 0, np.array([36.0]), np.array([72.0]))) == approx([10.01, 0.02])
    assert np.ravel(maps.on_sky(10, 0, 90, np.array([36.0]), np.array([72.0]))) == approx([10.02, -0.01])
    assert maps.raster_offsets(1, 1, (3, 2), (10, 20)) == (-10, 10)


def test_cells_are_weighted_by_dwell_time_and_overlap():
    # Two pixels of 20 arcsec, 10 apart along Y: the western one is seen three times as long.
    samples = level([1, 5], ra=[10 + 10 / 3600, 10.0], dec=0.0, roll=0.0, size=20.0, exposure=[1.0, 3.0])
    image = maps.coadd(*maps.lay_out(samples, 10.0, False, True), samples)
    assert (image.brightness[0], image.coverage[0]) == (approx([1, 4, 5], abs=1e-5), approx([1, 4, 3], abs=1e-5))
    grid, shared = maps.lay_out(samples, 0.0, False, False)  # without pointing, each keeps to its own place
    assert (grid.cell, maps.coadd(grid, shared, samples).brightness[0]) == (10, approx([1, 5], abs=1e-5))


def test_a_source_is_summed_by_the_sky_that_each_sample_stands_for():
    y, x = (10.0 * axis.ravel() for axis in np.mgrid[-4:5, -4:5])
    value = 2 + 6.0 * (x == 0) * (y == 0) + 2.0 * (x == 10) * (y == 0)
    twice = np.append(np.arange(81), 40)  # seeing the peak again adds nothing
    found = maps.measure(value[twice], x[twice], y[twice], np.ones(82), 10.0, 25.0)
    assert found.weights @ value[twice] == approx(8e6 * np.radians(10 / 3600) ** 2)
    assert (found.background, found.centroid, found.complete) == (approx(2), approx((2.5, 0)), True)
    assert not maps.measure(value, x, y, np.ones(81), 5.0, 25.0).complete


def test_the_four_flat_fields():
    sky = np.array([2.0, 2, 2, 10, 2, 2, 2])
    rows = level(np.column_stack([sky, 3 * sky]).ravel(), pixel=[1, 2] * 7, exposure=1.0)
    cells = Overlaps(np.arange(14), np.arange(14) // 2, np.ones(14))
    for factor in (
        flats.first_quartile(rows),
        flats.partial(rows, pl.int_range(pl.len()) < 2),
        flats.median_filtered(rows, 5),
        flats.central(rows, cells),
    ):
        assert factor == approx([2, 2 / 3] * 7)
    assert np.isnan(flats.central(rows, cells._replace(cell=np.arange(14)))).all()


def test_lines_are_found_on_a_continuum():
    wavelength = 6 + 0.0918 * np.arange(64)
    line = 3e-15 * stats.norm.pdf(wavelength, 9.03, 0.1 / 2.35482) * wavelength**2 / 2.99792458e-12
    flux = 1 + 0.05 * wavelength + line
    found = fit_spectrum(wavelength, flux, np.full(64, 0.01), np.array([7.0]), 0.1, HELD, 5.0, 1)
    assert [(own.detected, round(own.centre, 3)) for own in found.lines] == [(False, 7), (True, 9.03)]
    assert (found.lines[1].flux * 1e15, found.lines[1].continuum) == approx((3, 1.4515), rel=2e-3)
    assert (found.continuum, found.model) == (approx(flux - line, rel=1e-3), approx(flux, rel=2e-3))
