"""Auto-Analysis on cases small enough to work by hand."""

import numpy as np
import pytest

from isodb.algorithms import ramp_noise
from isodb.algorithms.averaging import lone_errors, spike_errors
from isodb.algorithms.lws import checks, drift, features, flashes, grating, groups
from isodb.algorithms.lws.flashes import Reference
from isodb.algorithms.lws.grating import Measured
from isodb.algorithms.statistics import median_clip


def column(*values):
    return np.array(values, float)[:, None]


def test_median_clip_leaves_the_extremes_out_of_the_deviation():
    # Median 3; the deviation of 2, 3, 4 is 1.
    assert np.isnan(median_clip(column(1, 2, 3, 4, 6.1), 3.0)).ravel().tolist() == [False] * 4 + [True]
    assert np.isfinite(median_clip(column(1, 2, 3, 4, 5.9), 3.0)).all()
    assert np.isfinite(median_clip(column(1, 2, 3, 1000, np.nan), 3.0)).sum() == 4


def test_robust_clipping_removes_outliers_that_hide_each_other():
    values = column(9, 10, 11, 9, 10, 11, 10, 20, 20, 20)
    assert np.isfinite(median_clip(values, 3.0)).all()
    assert np.isnan(median_clip(values, 3.0, robust=True)).ravel().tolist() == [False] * 7 + [True] * 3


def test_background_and_its_error():
    dark = flashes.clipped_mean(column(1, 2, 3, 4, 50), column(9, 9, 9, 9, 9), 3.0, robust=False)
    assert (dark.value[0], dark.error[0], dark.n[0]) == (2.5, pytest.approx(np.sqrt(5 / 3) / 2), 4)
    few = flashes.clipped_mean(column(1, 2, np.nan), column(0.1, 0.3, 7), 3.0, robust=False)
    assert (few.value[0], few.error[0]) == (1.5, 0.3)


def test_illuminators_are_weighted_by_inverse_variance():
    steady, noisy = column(0.9, 1.0, 1.1), column(1.8, 2.0, 2.2)
    response = flashes.weighted_response([flashes.clipped_mean(r, r, 3.0, robust=False) for r in (steady, noisy)])
    assert response.value[0] == pytest.approx((100 * 1 + 25 * 2) / 125)  # eq. 4.7 as printed gives 1.6
    assert response.error[0] == pytest.approx(np.sqrt(1 / (3 * 125)))


@pytest.mark.parametrize("lost", [[], [3], [2, 3], [4, 5, 6], [6, 7, 8, 9]])
def test_ramps_keep_their_reference_across_gaps(lost):
    reference = np.repeat([7, 8, 9], 4)
    status = np.concatenate([[0, 0], reference, [0, 0]])
    rows = np.array([-1, -1, *range(12), -1, -1])
    kept = np.setdiff1d(np.arange(16), lost)
    assert flashes.match_ramps(kept * 8192, status[kept], reference).tolist() == rows[kept].tolist()


def test_ramps_after_a_glitch_are_counted_in_time():
    glitched = np.array([0, 1, 0, 0, 0, 1, 0, 0], bool)[:, None]
    itk = np.array([0, 1, 2, 3, 4, 5, 7, 8]) * 8192
    assert np.flatnonzero(flashes.recovering(itk, glitched, 2, np.array([0, 8]))).tolist() == [2, 3, 6]
    assert not flashes.recovering(itk, glitched, 0, np.array([0, 8])).any()


def test_reference_may_hold_the_pauses_between_illuminators():
    reference = np.array([7, 7, 0, 0, 8, 8])
    status = np.concatenate([[0, 0], reference, [0]])
    lit = flashes.is_lit(status, {1: Reference(reference, None)})
    assert flashes.match_ramps(np.arange(9), status, reference)[lit].tolist() == [0, 1, 4, 5]


def test_flash_type_goes_by_the_sequence_then_by_the_revolution():
    references = {1: Reference(np.repeat([7, 8], 8), None), 2: Reference(np.repeat([7, 8], 4), None)}
    assert flashes.flash_type(np.repeat([7, 8], 4), references, expected=1) == 2
    assert flashes.flash_type(np.repeat([7, 8], 6), references, expected=1) == 1
    assert flashes.flash_type(np.repeat([5, 6], 8), references, expected=1) is None


def test_response_is_interpolated_between_usable_flashes():
    around = groups.bracket(
        np.array([0.0, 50, 100]),
        column(1, np.nan, 2),
        column(0.1, 9, 0.2),
        np.array([1, 3]),
        np.array([0, 0]),
        np.array([3, 3]),
    )
    assert around.at(np.array([25.0, 150])).ravel().tolist() == [1.25, 2]
    assert (around.error.ravel().tolist(), around.enclosed.ravel().tolist()) == ([0.2, 0.2], [True, False])


@pytest.mark.parametrize(
    ("scan", "measured", "fixed", "takes"),
    [(5, 3, 1, False), (2, 3, 1, True), (2, 3, 4, False), (5, np.nan, 9, True)],
)
def test_fixed_dark_only_rescues_a_negative_scan(scan, measured, fixed, takes):
    assert groups.takes_fixed_dark(*map(np.array, (scan, measured, fixed))) == takes


def test_flux_and_its_errors():
    flux, statistical, systematic = grating.flux(
        Measured(13.0, 1.0), Measured(5.0, 0.5), Measured(2.0, 0.2), 1.0, 8.0, Measured(0.25, 0.025)
    )
    assert (flux, statistical) == (2.0, 0.25)
    # Eq. 4.17 and 4.18, and the bandwidth's 10%.
    assert systematic == pytest.approx(np.sqrt((1.25**2) * (0.1**2 + 0.1**2) + (3.25 * 0.1) ** 2 + 0.2**2))


def test_velocity_is_a_parabola_and_positive_towards_the_target():
    factor = grating.doppler_factor(np.array([0.5, 9.0]), np.array([0.0, 1, 2]), np.array([10.0, 11, 14]))
    assert (factor - 1) * 299792.458 == pytest.approx([10.25, 14])


def test_no_response_outside_the_table_or_beside_a_zero():
    found = grating.spectral_response(np.array([0.5, 1.5, 2.5, 4.5]), np.arange(1.0, 5), np.array([2.0, 4, 0, 4]))
    np.testing.assert_array_equal(found, [np.nan, 3, np.nan, np.nan])


def test_drift_by_position_survives_lost_ramps_and_outliers_with_a_true_error():
    rng = np.random.default_rng(5)
    position = np.concatenate([np.arange(100)[:: (-1) ** scan] for scan in range(6)])
    time = np.linspace(-300, 300, 600)
    signal = (100 * np.exp(-position / 15) * (1 + 1e-4 * time))[:, None] + rng.normal(0, 0.3, (600, 400))
    signal[rng.random(signal.shape) < 0.02] *= 1.2
    signal[rng.random(signal.shape) < 0.15] = np.nan
    rate, error = drift.by_position(np.array([0, 600]), position, time, signal)
    assert rate.mean() == pytest.approx(1e-4, rel=0.02)
    assert np.sqrt(np.mean(error**2)) == pytest.approx(rate.std(), rel=0.25)


def test_one_scan_gives_no_drift():
    rate, _ = drift.by_position(np.array([0, 50]), np.arange(50), np.arange(50.0), np.ones((50, 1)))
    assert np.isnan(rate).all()


def test_drift_by_scan_mean_leaves_out_a_short_scan():
    rate, _ = drift.by_scan_mean(
        np.array([0, 4]), np.array([-10.0, 0, 10, 14]), column(9, 10, 11, 50), np.array([20, 20, 19, 9])
    )
    assert rate[0, 0] == pytest.approx(0.01)


def test_only_a_lone_ramp_that_stands_out_gets_a_larger_error():
    value = np.array([1.0, 9, 2, 1, 9, 1, 5, 9, 9, 1])
    n = np.array([3, 1, 3, 3, 3, 3, 1, 3, 3, 1])
    errors = lone_errors(np.arange(10) == 0, value, np.full(10, 0.5), n == 1, 5)
    assert errors.tolist() == [0.5, 7, *[0.5] * 7, 8]


def test_in_a_single_scan_a_spike_gets_an_error_as_large_and_a_line_does_not():
    x = np.arange(60)
    value = 100 * np.exp(-4 * np.log(2) * ((x - 15) / 3) ** 2)
    value[40:42] = 20, 12
    errors = spike_errors(value, np.ones(60), np.full(60, 3.1), 3.5)
    assert np.flatnonzero(errors > 1).tolist() == [40, 41]
    assert errors[40:42] == pytest.approx([20, 12])


@pytest.mark.parametrize("centre", [15.0, 15.25, 15.5])
def test_two_points_to_a_line_still_tell_a_spike_and_its_tail(centre):
    value = 100 * np.exp(-4 * np.log(2) * ((np.arange(60) - centre) / 2) ** 2)
    value[40:43] = 100, 15, 6
    errors = spike_errors(value, np.ones(60), np.full(60, 2.0), 3.5)
    assert np.flatnonzero(errors > 1).tolist() == [40, 41, 42]


def test_a_ramp_whose_rounded_readouts_lie_on_a_line_is_no_surer_than_the_others():
    errors = ramp_noise.white_error(column(2, 1e-13, 4, 3, np.nan), np.array(38.0), 0.01)
    assert errors[1] == errors[3]
    assert errors[[0, 2], 0] / errors[3] == pytest.approx([2 / 3, 4 / 3])
    assert np.isnan(errors[4])


def scanned_both_ways(forward, backward):
    flux = np.ravel([forward, backward], "F") + np.random.default_rng(0).normal(size=2 * len(forward))
    ramps = np.arange(len(flux))
    return checks.lag_and_change(ramps // 2, flux, np.ones(len(flux)), ramps % 2 == 0, np.array([0, len(flux)]))[0]


@pytest.mark.parametrize("place", [0, 1, 30, 57])
def test_a_glitch_with_its_tail_is_no_lag_but_a_trailing_line_is(place):
    x = np.arange(60)
    hit = np.zeros(60)
    hit[place : place + 3] = 200, 100, 40
    assert scanned_both_ways(100 + hit, np.full(60, 100)).sigmas < 3
    early, late = (100 + 200 * np.exp(-4 * np.log(2) * ((x - centre) / 5) ** 2) for centre in (29.7, 30.3))
    assert scanned_both_ways(early, late).sigmas > 10


def test_a_glitch_makes_no_step_between_detectors():
    flux = np.append(np.full(20, 10), 11 + 200 * (np.arange(20) == 7))
    points = np.tile(np.linspace(100, 103, 20), 2), flux, np.ones(40), np.ones(40)
    no_lines = features.Lines(np.zeros(0), *np.zeros((2, 2), int))
    stretches = features.around_lines(points, np.array([0, 20, 40]), np.ones(2, bool), no_lines)
    (ratio,), (error,) = features.overlap_ratios(stretches, np.array([0]))
    assert (ratio, error) == pytest.approx((1.1, np.hypot(1 / 10, 1 / 11) / np.sqrt(19)))
