"""ISOCAM's algorithms against the paper's equations written out, other libraries and cases worked by hand."""

import numpy as np
import pytest
from scipy import linalg, ndimage
from scipy.special import ndtr

from isodb.algorithms.cam import (
    differences,
    flats,
    geometry,
    glitches,
    jitter,
    readout,
    stripes,
    transient_fit,
    transients,
)
from isodb.algorithms.cam.cleaning import clean
from isodb.algorithms.cam.medians import run_medians
from isodb.algorithms.cam.runs import run_statistics

pytestmark = pytest.mark.xdist_group("cam")

Y, X = np.divmod(np.arange(1024), 32)
MODEL = transients.Model(0.6, 1200.0)


def runs_of(*lengths):
    same = np.ones(len(lengths))
    return glitches.Runs(np.cumsum([0, *lengths]), same, 1e-3 * same, 0 * same, 0 * same, 0 * same)


def noise(frames, seed=0):
    return np.random.default_rng(seed).standard_normal((frames, 1024), np.float32)


def test_the_transform_is_scipys_median_filter_within_each_position():
    values, edges = noise(70).round(1), np.array([0, 40, 52, 54, 70])  # with many equal values
    smooth = glitches.transform(values, edges, 4)
    assert len(smooth) == 5
    for (start, end), widths in zip(
        np.c_[edges[:-1], edges[1:]], [(3, 5, 9, 17), (3, 5, 9, 9), (1,) * 4, (3, 5, 9, 9)], strict=True
    ):
        for found, width in zip(smooth[1:], widths, strict=True):
            inner = ndimage.median_filter(values[start:end], (width, 1))[width // 2 : end - start - width // 2]
            assert np.array_equal(found[start:end], np.pad(inner, ((width // 2,) * 2, (0, 0)), "edge"))


def test_the_noise_of_the_first_scale_is_that_of_order_statistics():
    # Of three normal values, var(x - median) = 1 - 2 / 3 + var(median), and var(median) = 1 - sqrt(3) / pi.
    assert glitches.scale_noise(4)[0][0] == pytest.approx(np.sqrt(4 / 3 - np.sqrt(3) / np.pi), rel=0.01)


def test_statistics_by_position_pass_over_missing_values():
    values = noise(9)
    values[1, :500] = np.nan
    edges, parts = np.array([0, 4, 9]), (values[:4], values[4:])
    found = run_statistics(values, edges)
    assert found.value == pytest.approx(np.array([np.nanmean(part, axis=0) for part in parts]), abs=1e-6)
    assert found.rms == pytest.approx(np.array([np.nanstd(part, axis=0, ddof=1) for part in parts]), rel=1e-5)
    assert run_medians(values, edges) == pytest.approx(np.array([np.nanmedian(part, axis=0) for part in parts]))


@pytest.mark.parametrize(("scales", "length", "found"), [(4, 1, True), (4, 6, True), (2, 2, True), (2, 6, False)])
def test_more_scales_find_longer_glitches_and_steps_stay(scales, length, found):
    values = noise(60) + np.repeat(np.float32([0, 500]), 30)[:, None]
    values[40 : 40 + length, 7] += 30
    _, glitch = clean(values, np.arange(60.0), runs_of(30, 30), np.ones(2, bool), glitches.Settings(4, scales), None)
    assert glitch[40 : 40 + length, 7].all() == found
    assert glitch.mean() < 0.005
    assert glitch[28:32].mean() < 0.005


def test_a_short_position_that_is_mostly_hit_is_dropped_and_a_transient_is_not():
    values = noise(9)
    values[4:6, 1] += (500, 100)
    values[3:, 2] += (600, 750, 850, 900, 900, 900)
    corrected, _ = clean(values, np.arange(9.0), runs_of(3, 3, 3), np.ones(3, bool), glitches.Settings(), None)
    assert np.isnan(corrected[3:6, 1]).all()
    assert corrected[4, 2] == pytest.approx(750, abs=5)


def matrix_of(time, pace):
    """M and C / I(t0) of section 6.4, with the decaying sign of eq. 22."""
    tau, since = 1200 / pace, time[:, None] - time
    memory = 0.4 * np.exp(-np.maximum(since, 0) / tau) * np.expm1(np.diff(time, append=time[-1]) / tau)
    return 0.6 * np.eye(len(time)) + np.tril(memory, -1), 0.4 * np.exp(-(time - time[0]) / tau[0])


@pytest.mark.parametrize("converged", [False, True])
def test_the_inversion_is_that_of_the_papers_matrix_and_of_its_iteration(converged):
    random = np.random.default_rng(1)
    time = np.cumsum(random.choice([2.1, 5.04, 30.0], 120, p=[0.5, 0.45, 0.05]))
    light = np.repeat([8.0, 90, 3, 400, 40, 12], 20)
    matrix, constant = matrix_of(time, light)
    signal = expected = matrix @ light + constant * light[0]
    for _ in range(40 if converged else 1):
        matrix, constant = matrix_of(time, abs(expected))
        expected = linalg.solve_triangular(matrix, signal - constant * signal[0], lower=True)
    found = transients.invert(signal[:, None], time, MODEL._replace(converged=converged), signal[:1])[:, 0]
    assert found == pytest.approx(expected, abs=2e-4 * 400)
    assert (np.abs(expected - light).max() < 1e-3) == converged


@pytest.mark.parametrize("level", [0.0, -0.3, -50.0, 1e-6, 3e4])
def test_zero_negative_and_huge_signals_come_back(level):
    steady = np.full((3000, 1), level)
    assert transients.invert(steady, 5.04 * np.arange(3000), MODEL, steady[0]) == pytest.approx(
        steady, rel=1e-5, abs=1e-9
    )
    found = transients.invert(level + noise(3000)[:, :20], 5.04 * np.arange(3000), MODEL, np.full(20, level))
    assert found.mean() == pytest.approx(level, abs=0.03)
    assert found.std() < 3


def test_a_step_fainter_than_the_noise_comes_back():
    time, light = 5.04 * np.arange(300), np.repeat([0.3, 0.8], [100, 200])
    matrix, constant = matrix_of(time, light)
    values = (matrix @ light + 0.3 * constant)[:, None].astype(np.float32) + noise(300)
    corrected, _ = clean(values, time, runs_of(100, 200), np.ones(2, bool), glitches.Settings(), MODEL)
    assert np.nanmean(corrected[100:]) == pytest.approx(0.8, rel=0.03)


def test_a_source_crossed_in_a_slew_leaves_no_ghost_and_nor_does_a_glitch_there():
    time, light = 5.04 * np.arange(13), np.where(np.arange(13) == 6, 100.0, 10)
    matrix, constant = matrix_of(time, light)
    values = 10 + 0.1 * noise(13)
    values[:, :50] += (matrix @ light + 10 * constant - 10).astype(np.float32)[:, None]
    values[6, 50:100] += 54
    corrected, _ = clean(values, time, runs_of(6, 1, 6), np.array([True, False, True]), glitches.Settings(), MODEL)
    assert values[7:, :50].mean() > 14
    assert np.nanmean(corrected[7:, :100], axis=0) == pytest.approx(10, abs=0.3)


def test_a_glitch_in_a_lone_first_frame_is_not_taken_for_the_past():
    values = 10 + 0.1 * noise(11)
    values[0, :100] += 50
    corrected, _ = clean(
        values, 5.04 * np.arange(11), runs_of(1, 10), np.array([False, True]), glitches.Settings(), MODEL
    )
    assert np.nanmean(corrected[1:], axis=0) == pytest.approx(10, abs=0.4)


def test_a_glitch_leaves_no_memory():
    values = 20 + 0.1 * noise(40)
    values[10, ::8] += 200
    corrected, _ = clean(values, 5.04 * np.arange(40), runs_of(40), np.ones(1, bool), glitches.Settings(), MODEL)
    assert np.isnan(corrected[10, ::8]).all()
    assert np.nanmean(corrected[11:14, ::8]) == pytest.approx(20, abs=0.03)


@pytest.mark.parametrize("level", [1.0, 10.0, 100.0])
def test_errors_after_the_inversion_match_the_scatter_of_the_means(level):
    corrected = transients.invert(level + 0.1 * noise(200), 5.04 * np.arange(200), MODEL, np.full(1024, level))
    means = run_statistics(corrected, np.arange(0, 201, 20))
    error = means.error * transients.error_factor(means.value, np.array(100.8), MODEL)
    assert (means.value - level).std() / np.sqrt((error**2).mean()) == pytest.approx(1, abs=0.12)


def test_the_fit_recovers_the_matrix_model_within_its_errors():
    time, random = 5.04 * np.arange(40), np.random.default_rng(5)
    light = np.append(10, np.repeat([60.0, 10], 20))
    matrix, constant = matrix_of(np.append(-5.04, time), light)
    signal = (matrix @ light + 10 * constant)[1:]
    fits = np.array(
        [transient_fit.fit(time, random.normal(signal, 0.2), time[20], 10, (50, 0.7, 900)) for _ in range(60)]
    )
    pulls = (fits[:, 0:6:2] - [60, 0.6, 1200]) / fits[:, 1:6:2]
    assert np.sqrt((pulls**2).mean(axis=0)) == pytest.approx(1, abs=0.25)


def test_the_entropy_is_equation_3_and_its_gradient_is_right():
    random = np.random.default_rng(2)
    filtered, image, weight = random.uniform(1, 3, (3, 6, 5))
    value, gradient = stripes.entropy_cost(filtered, image, weight, 0.7)
    around = np.pad(filtered, ((1, 1), (0, 0)), "edge")
    below, above = around[:-2], around[2:]
    entropy = (2 * filtered - below - above - filtered * np.log(filtered**2 / (below * above))).sum()
    assert value == pytest.approx((weight * (image - filtered) ** 2).sum() / 2 - 0.7 * entropy)
    for step in 1e-6 * np.eye(30).reshape(30, 6, 5):
        up, down = (stripes.entropy_cost(filtered + sign * step, image, weight, 0.7)[0] for sign in (1, -1))
        assert (up - down) / 2e-6 == pytest.approx(gradient[step > 0].item(), abs=1e-6)


@pytest.mark.parametrize("method", [lambda image: stripes.fourier_pattern(image, 2.0), stripes.entropy_pattern])
def test_stripes_go_and_sources_and_gradients_stay(method):
    sky = -3 + 0.02 * X + 0.03 * Y + 40.0 * ((X == 9) & (Y == 12)) + 3 * np.exp(-((X - 15) ** 2 + (Y - 22) ** 2) / 30)
    pattern = 0.2 * (-1.0) ** Y
    found = method(np.where(X == 23, np.nan, sky + pattern + 0.03 * noise(1)[0]))
    assert (found - pattern)[X != 23].std() < 0.1
    assert (found * pattern).mean() / 0.04 == pytest.approx(1, abs=0.05)
    assert found[12 * 32 + 9] == pytest.approx(0.2, abs=0.1)
    assert found[X != 23].mean() == pytest.approx(0, abs=1e-9)


def test_readout_worked_by_hand():
    assert readout.pixel_baselines(np.tile(np.arange(33.0), 32))[0, 30:34].tolist() == [30.5, 31.5, 0.5, 1.5]
    matrix, frame = np.eye(32), np.zeros((1, 32, 32))
    matrix[7, 5], frame[0, 5, 3], frame[0, 7, 3], frame[0, 0, 0] = 0.1, 100, 14, np.nan
    true = readout.remove_crosstalk(frame.reshape(1, -1), matrix).reshape(32, 32)
    assert true[5:8, 3] == pytest.approx([100, 0, 4])
    assert np.isnan(true).sum() == 1


def test_flats_are_normalised_to_pixels_10_to_21():
    assert flats.centre_level(np.where((abs(X - 15.5) < 6) & (abs(Y - 15.5) < 6), X + 2.0 * Y, 1e6)) == 46.5


@pytest.mark.parametrize("centre", [0.0, 16.5])
def test_distortion_and_the_area_flat_worked_by_hand(centre):
    # About the middle, x becomes x + 0.01 x^2, whose slope is 1 + 0.02 x.
    a = (0.01 * centre**2, 1 - 0.02 * centre, 0, 0.01, 0, 0, 0, 0, 0, 0)
    optics = geometry.Optics(3.0, 0.0, False, geometry.Distortion(a, centre=centre))
    assert np.ravel(optics.offsets(np.array([25.5]), np.array([5.5]))) == pytest.approx([33, -30])
    assert optics.area_flat() == pytest.approx(0.99 / (1 + 0.02 * (X - 15.5)))
    assert optics.reference_area() == pytest.approx(9 * 0.99)


@pytest.mark.parametrize(("level", "first", "side"), [(10, 0.1, "left"), (10, 0.9, "right"), (0, 0.1, None)])
def test_the_lens_position_shows_in_the_first_column(level, first, side):
    assert geometry.lens_side(level * np.where(X == 0, first, 1) + 0.3 * noise(3)) == side


@pytest.mark.parametrize(("first", "side"), [(0.1, "left"), (1.0, "right")])
def test_the_lens_position_shows_in_spite_of_a_wrong_dark(first, side):
    stripes = 0.8 * (np.arange(1024) // 32 % 2) - 0.4
    lit = np.where(X == 0, first, 1)
    assert geometry.lens_side(0.3 * lit + stripes + 0.05 * noise(3)) == side
    assert geometry.lens_side(np.array([[0.1], [0.2], [0.5], [0.6]]) * lit - 1 + 0.05 * noise(4)) == side


def test_jitter_is_measured_and_taken_back():
    true = np.random.default_rng(3).normal(0, 0.08, (2, 50))
    true -= true.mean(axis=1, keepdims=True)
    x, y = np.diff(ndtr((np.arange(33) - 0.5 - (true + np.array([[12.3], [18.0]]))[..., None]) / 1.3))
    frames = (10 + 3000 * y[:, :, None] * x[:, None]).reshape(50, -1) + 0.2 * noise(50)
    edges, means = np.array([0, 50]), frames.mean(axis=0, keepdims=True)
    shift, error = jitter.shifts(frames, edges, means)
    assert shift == pytest.approx(true, abs=0.012)
    assert error.max() < 0.01
    assert jitter.shift_back(frames, edges, means, shift).std(axis=0).max() < 0.2 * frames.std(axis=0).max()
    assert np.isnan(jitter.shifts(noise(50), edges, noise(1))[0]).all()


def test_a_beam_switch_cancels_a_linear_drift():
    time, on_source = np.array([0.0, 10, 40, 50, 60]), np.array([False, True, False, True, False])
    weights = differences.beam_weights(time, on_source, ~on_source, np.ones(5))
    assert weights == pytest.approx([-0.375, 0.5, -0.375, 0.5, -0.25])
    value, error = differences.weighted_sum(weights, (7 * on_source + 0.3 * time)[:, None], np.ones((5, 1)))
    assert (value[0], error[0]) == pytest.approx((7, 0.84375**0.5))


def test_stokes_parameters_by_malus_law_and_their_errors():
    angles = np.array([10.0, 130, 250])
    passed = 80 / 2 + 20 * np.cos(np.radians(angles - 150)) ** 2  # 20 of 100 are polarised at 150 degrees
    errors = np.array([[0.2], [0.4], [0.3]]) * np.ones(4000)
    brightness = passed[:, None] + errors * np.random.default_rng(4).standard_normal(errors.shape)
    found = differences.stokes(differences.polariser_matrix(angles, np.full(3, 0.5), np.ones(3)), brightness, errors)
    assert found.values.mean(axis=1) == pytest.approx([100, 10, -17.32], abs=0.03)
    assert (found.fraction.mean(), found.angle.mean()) == pytest.approx((0.2, 150), rel=2e-3)
    assert found.values.std(axis=1) == pytest.approx(found.errors[:, 0], rel=0.05)
    assert found.fraction.std() == pytest.approx(found.fraction_err.mean(), rel=0.05)
    assert found.angle.std() == pytest.approx(found.angle_err.mean(), rel=0.05)
