"""The model of Fouks and Schubert, work in pieces, and what rounding and clipping do to frames."""

import numpy as np
import pytest

from isodb.algorithms.cam import beams, glitches, memory_fit, memory_steps, mosaics, readout, settling, transients
from isodb.algorithms.cam.cleaning import clean
from isodb.algorithms.cam.noise import frame_noise

pytestmark = pytest.mark.xdist_group("cam")

FOUKS = transients.Model(0.55, 600.0, is_fouks=True)


@pytest.mark.parametrize(
    ("before", "after", "worked"), [(10, 50, (32.0, 35.72, 44.44, 49.41)), (50, 10, (28.0, 19.44, 14.24, 11.88))]
)
def test_a_step_of_the_handbooks_curve_comes_back(before, after, worked):
    def curve(time):  # Gry et al. (2003), eq. 6.1
        slow = 0.45 * before
        return 0.55 * after + 0.45 * after * slow / (slow + (0.45 * after - slow) * np.exp(-time * after / 600))

    assert curve(np.array([0, 10, 30, 60])) == pytest.approx(worked, abs=0.006)
    time = 5.0 * np.arange(20)
    signal = curve(time[:, None] + (np.arange(100) + 0.5) / 20).mean(axis=1, keepdims=True)
    assert transients.invert(signal, time, FOUKS, np.array([before])) == pytest.approx(after, rel=1e-4)
    light = np.full(signal.shape, after)
    assert transients.misses(signal + 1, time, FOUKS, np.array([before]), light) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("level", [0.0, -0.3, 3e4])
def test_zero_negative_and_huge_signals_come_back(level):
    found = transients.invert(np.full((500, 1), level), 5.04 * np.arange(500), FOUKS, np.array([level]))
    assert found == pytest.approx(level, rel=1e-4, abs=0.3)


@pytest.mark.parametrize("model", [FOUKS, transients.Model(0.6, 1200.0)])
def test_pieces_pass_the_memory_on(model):
    signal = np.repeat(np.float32([10, 80, 20, 300, 10, 40]), 10)[:, None] * np.ones(1024, np.float32)
    ones = np.ones(6)
    given = (signal, 2.1 * np.arange(60), glitches.Runs(np.arange(0, 61, 10), ones, ones, 0 * ones, 0 * ones, 0 * ones))
    whole, pieces = (clean(*given, ones > 0, None, model, piece=size)[0] for size in (60, 14))
    assert np.allclose(pieces, whole, rtol=1e-5)


def test_noise_under_one_adu_is_still_measured():
    frames = np.rint(20 + 0.33 * np.random.default_rng(0).standard_normal((21, 1024)))
    assert np.median(np.abs(np.diff(frames, axis=0))) == 0
    found = frame_noise(frames, np.array([0, 20, 21]), np.full(2, 12**-0.5))
    assert found == pytest.approx(frames.std(), rel=0.12)


def test_a_difference_that_holds_its_highest_value_is_clipped_whatever_the_reset_level():
    frames = np.rint(100 + 3 * np.random.default_rng(1).standard_normal((8, 1024)))
    frames[:, 5] = [2500, 2900, 3050, 3050, 3050, 3050, 900, 300]
    frames[:, 6] += 2700
    found = readout.clipped(frames, np.full(8, 4095.0), np.full(8, 600.0))
    assert np.argwhere(found).tolist() == [[2, 5], [3, 5], [4, 5], [5, 5]]


def test_the_growth_of_a_stars_light_is_that_of_the_diffraction_pattern():
    step, growth = beams.growth(beams.Optical(6.7), 0.5, 0.5)
    assert np.interp([15, 18], step * np.arange(len(growth)), growth) == pytest.approx([0.953, 0.964], abs=0.003)


def test_noise_does_not_draw_the_fit_to_other_constants():
    time = 2.1 * np.arange(37)
    late = 0.45 * 29 / (1 + (29 / 0.3 - 1) * np.exp(-(time[:26] + 1.05) * 29 / 600))  # eq. 6.1, from the dark
    signal = np.append(np.full(10, 0.45 * 0.3), 0.55 * 29 + late)[:, None]
    signal = np.float32(signal + np.random.default_rng(0).normal(0, 0.5, (36, 1024)))
    frames = memory_steps.Frames(signal, signal > 99, time, np.array([0, 10, 36]), np.ones(2, bool), np.full(2, 0.5))
    guess = FOUKS._replace(starts_dark=True)
    found = memory_fit.fit(memory_steps.between_runs(frames, guess, 200), guess)
    assert found.model.instant == pytest.approx(0.55, abs=0.03)


def test_only_frames_in_which_the_pixels_differ_are_unsettled():
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(80, 1024))
    frames[40:52] += 10 * rng.normal(size=1024)
    assert settling.unsettled(frames, np.array([0, 40, 80]), np.ones(2)).tolist() == [0, 12]


def test_a_hole_beside_a_peak_is_on_its_flank_but_one_at_the_peak_is_not():
    line, column = np.divmod(np.arange(1024), 32)
    star = 1000 * np.exp(-((column - 10.2) ** 2 + (line - 9.9) ** 2))
    holes = np.array([330, 331, 362, 700])
    images = np.where(np.arange(1024) == holes[:, None], np.nan, star)
    assert mosaics.on_flanks(images, np.ones(images.shape)).any(axis=1).tolist() == [False, True, True, False]
