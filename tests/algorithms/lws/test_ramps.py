"""Derive-SPD on ramps built by hand, against numpy's fits and the Handbook's rules."""

from types import SimpleNamespace

import numpy as np
import pytest

from isodb.algorithms import ramp_noise
from isodb.algorithms.lws import slopes
from isodb.algorithms.lws.jumps import Rules
from isodb.algorithms.lws.photocurrents import photocurrents
from isodb.algorithms.lws.ramps import containing, cut_ramps, ramp_starts

STEP = 186
DT = STEP / 2**14
RULES = Rules(4.0, 0.05, 0.05, 2, 0, False, True, 10)
VOLTS = 1e-3 / 2.0 ** np.arange(8)


def ramps(n_ramps=5, n=44, rise=20.0):
    """Read-outs that climb by `rise`, with a fixed pattern of noise."""
    return 300 + rise * np.arange(n) + np.random.default_rng(3).integers(-2, 3, (n_ramps, n))


def fit(readouts, rules=RULES, level=0, received=None, saturation=1e9):
    n_ramps, n = readouts.shape
    words = (
        np.rint(readouts).astype(int) + (np.broadcast_to(level, readouts.shape) << 12) + (np.arange(n) == 0) * 0x8000
    )
    keep = slice(None) if received is None else received.ravel()
    words = np.ascontiguousarray(words.astype("u2").view("i2").ravel()[keep])[None]
    itk = (np.arange(n_ramps * n) * STEP)[keep].copy()
    first = ramp_starts(words)
    cut = cut_ramps(itk, first, np.full(len(first), n), np.array([STEP], float), np.array([0, len(itk)]))
    limits = (np.array([value], float) for value in (5, 4090, saturation))
    electronics = slopes.Electronics(VOLTS[None], 100.0, *limits, np.full((len(first), 1), 0.055))
    values, counts, glitches = slopes.fit_ramps(words, itk / 2**14, cut, DT, electronics, rules)
    result = photocurrents(values, counts, np.array([2.0]), DT)
    return SimpleNamespace(
        all=result,
        slope=result.fits.current[:, 0] / 2,
        n=result.fits.n[:, 0].tolist(),
        flags=(result.status[:, 0] & 15).tolist(),
        used=(result.status[:, 0] >> 5).tolist(),
        spikes=counts[slopes.N_SPIKES, :, 0].tolist(),
        glitches=glitches,
        start=(itk[first] // STEP).tolist(),
    )


def chord(readouts, points):
    """Eq. 4.1 to 4.4 and 4.6, by numpy."""
    time, volts = np.array(points) * DT, (readouts[points] - 100) * VOLTS[0]
    curve = np.poly1d(np.polyfit(time, volts, 2))
    return (curve(time[-1]) - curve(time[0])) / (time[-1] - time[0]), np.sqrt(np.mean((volts - curve(time)) ** 2))


@pytest.mark.parametrize("n", [22, 44, 88])
def test_fit_drops_55_ms_and_the_last_point(n):
    readouts = np.rint(ramps(3, n) - 0.05 * np.arange(n) ** 2)
    readouts[:, :5] += 500
    readouts[:, -1] += 500
    found = fit(readouts)
    slope, rms = chord(readouts[1], list(range(5, n - 1)))
    assert found.slope[1] == pytest.approx(slope, rel=1e-10)
    assert found.all.rms[1, 0] == pytest.approx(2 * rms, rel=1e-6)
    assert (found.n, found.flags, found.used) == ([n - 6] * 3, [0] * 3, [7] * 3)


def test_gain_bits_of_each_word_are_used():
    readouts, level = ramps(2).astype(float), np.zeros((2, 44), int)
    level[1, 20:] = 1
    doubled = np.where(level, 2 * (readouts - 100) + 100, readouts)
    assert fit(doubled, level=level).slope[1] == pytest.approx(chord(readouts[1], list(range(5, 43)))[0])


def test_readouts_at_the_rail_are_dropped_and_saturation_only_flags():
    readouts = np.minimum(ramps(2, rise=120), 4095)
    found = fit(readouts, saturation=2.0)
    assert found.slope[0] == pytest.approx(chord(readouts[0], list(range(5, 32)))[0])
    assert (found.n[0], found.flags[0], found.used[0]) == (27, 2, 5)
    assert fit(ramps(1), saturation=2.0).flags == [0]


def test_positive_glitch_costs_the_rest_of_its_ramp_and_two_more():
    readouts = ramps()
    readouts[1, 25:] += 400
    found = fit(readouts)
    assert found.flags == [0, 1, 12, 12, 0]
    assert (found.n[1], found.used[1]) == (19, 4)  # 5 to 23: the point before the jump goes too
    assert found.slope[1] == pytest.approx(chord(readouts[1], list(range(5, 24)))[0])
    assert found.all.undeglitched[1, 0] / 2 == pytest.approx(chord(readouts[1], list(range(5, 43)))[0])
    assert np.isfinite(found.slope[2])  # kept, though invalid
    ((ramp, _, delay, height, ratio),) = found.glitches
    assert (ramp, delay) == (1, pytest.approx(24 * DT))
    assert (height, ratio) == (pytest.approx(0.4, rel=0.02), pytest.approx(400 / (37 * 20), rel=0.02))


@pytest.mark.parametrize("n", [22, 44])
def test_negative_glitch_spares_the_next_ramps(n):
    readouts = ramps(n=n)
    readouts[1, 18:] -= 150
    found = fit(readouts)
    assert (found.flags, found.n[1]) == ([0, 1, 0, 0, 0], 12)
    assert found.glitches[0, slopes.HEIGHT] == pytest.approx(-0.15, rel=0.05)


@pytest.mark.parametrize(
    ("jump_at", "jump", "flags", "n"),
    [(25, 5000, [1, 12, 12], 18), (9, 5000, [5, 12, 12], 0), (25, -5000, [1, 0, 0], 18)],
)
def test_glitch_that_leaves_the_range_is_still_a_glitch(jump_at, jump, flags, n):
    readouts = ramps(3)
    readouts[0, jump_at:] += jump
    found = fit(np.clip(readouts, 0, 4095))
    assert (found.flags, found.n[0]) == (flags, n)
    assert 0 < found.glitches[0, slopes.HEIGHT] / (jump * VOLTS[0]) < 1  # a lower limit


def test_slow_glitch_is_one_glitch_of_its_full_height():
    readouts = ramps()
    readouts[0, 25:] += 200
    readouts[0, 26:] += 200
    assert fit(readouts).glitches[:, slopes.HEIGHT] == pytest.approx([0.4], rel=0.02)


@pytest.mark.parametrize(("jump_at", "n"), [(15, 0), (16, 10)])
def test_a_fit_needs_ten_points(jump_at, n):
    readouts = ramps(1)
    readouts[0, jump_at:] += 400
    found = fit(readouts)
    assert (found.n, found.flags, bool(np.isnan(found.slope[0]))) == ([n], [1 if n else 5], not n)


@pytest.mark.parametrize(("jump", "flags"), [(100, 0), (150, 1)])
def test_glitch_must_exceed_its_fraction_of_the_ramp(jump, flags):
    readouts = ramps(1, rise=70)  # 5% of the ramp is 130
    readouts[0, 25:] += jump
    assert fit(readouts).flags == [flags]


def test_flash_rules_drop_the_whole_ramp_and_no_other():
    readouts = ramps()
    readouts[1, 35:] += 400
    found = fit(readouts, RULES._replace(after_positive=0, drop_ramp=True))
    assert (found.flags, found.used[1]) == ([0, 5, 0, 0, 0], 0)


@pytest.mark.parametrize(("point", "height"), [(20, 300), (20, -200), (5, 300), (6, -200), (42, 300)])
def test_spike_is_no_glitch(point, height):
    readouts = ramps(3)
    readouts[0, point] += height
    found = fit(readouts)
    assert (found.flags, found.spikes) == ([0, 0, 0], [1, 0, 0])
    assert found.slope[0] == pytest.approx(chord(readouts[0], [p for p in range(5, 43) if p != point])[0])
    kept = fit(readouts, RULES._replace(remove_spikes=False))
    assert (kept.spikes[0], kept.slope[0]) == (1, pytest.approx(chord(readouts[0], list(range(5, 43)))[0]))


def test_one_digit_on_a_flat_ramp_is_no_glitch():
    readouts = np.full((1, 44), 300)
    readouts[0, 20:] += 1
    assert fit(readouts).flags == [0]


def test_gaps_never_join_two_ramps():
    readouts, received = ramps(), np.ones((5, 44), bool)
    received[0, 15:25] = False
    received[1, 30:] = received[2, :10] = False  # ramp 2 loses its start
    found = fit(readouts, received=received)
    assert (found.start, found.n, found.flags) == ([0, 44, 132, 176], [28, 25, 38, 38], [0] * 4)
    assert found.slope[0] == pytest.approx(chord(readouts[0], [*range(5, 15), *range(25, 43)])[0])
    assert found.slope[1] == pytest.approx(chord(readouts[1], list(range(5, 30)))[0])


def test_ramps_lost_in_a_gap_count_towards_recovery():
    readouts, received = ramps(), np.ones((5, 44), bool)
    readouts[0, 25:] += 400
    received[1] = False
    assert fit(readouts, received=received).flags == [1, 12, 0, 0]


def test_one_corrupted_start_bit_is_outvoted():
    words = np.ones((10, 6), "i2")
    words[:9, 0] = words[3, 2] = -1
    assert ramp_starts(words).tolist() == [0]


def test_periods_include_both_ends():
    assert containing(np.array([20, 5]), np.array([30, 10]), np.array([4, 5, 10, 15, 30, 31])).tolist() == [
        -1,
        1,
        1,
        -1,
        0,
        -1,
    ]


@pytest.mark.parametrize("n", [22, 44])
@pytest.mark.parametrize("walk", [0.0, 1.0, 3.0])
def test_errors_match_the_scatter(n, walk):
    """White noise of 4 units, and a random walk that comes to dominate the slope's error."""
    rng = np.random.default_rng(n)
    shape = (20_000, n)
    found = fit(300 + np.cumsum(20 + walk * rng.standard_normal(shape), axis=1) + 4 * rng.standard_normal(shape))
    strength = ramp_noise.shot_strength(found.all.fits)
    errors = ramp_noise.slope_error(found.all.fits, strength)[:, 0] / 2
    assert np.sqrt(np.nanmean(errors**2)) == pytest.approx(np.nanstd(found.slope), rel=0.1)
    assert (strength[0] > 0) == (walk > 0)


def test_error_from_an_rms_equals_numpys_covariance():
    time = np.arange(38) * DT
    charge = np.random.default_rng(1).normal(size=38)
    curve, covariance = np.polyfit(time - time.mean(), charge, 2, cov=True)
    rms = np.std(charge - np.polyval(curve, time - time.mean()))
    assert ramp_noise.white_error(rms, np.array(38.0), DT) == pytest.approx(np.sqrt(covariance[1, 1]))
