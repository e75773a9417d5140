"""The model of Fouks and Schubert, work in pieces, and what rounding and clipping do to frames."""

import numpy as np
import pytest

from isodb.algorithms.cam import beams, glitches, readout, transients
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
