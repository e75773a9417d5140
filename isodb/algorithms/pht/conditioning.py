"""From differentiated ramps to P32's signal timeline (Tuffs & Gabriel 2003, section 4.1, steps 5 to 8).

A timeline has a signal (V/s) by pixel, plateau and slot, which is a read-out's place in the plateau. NaN is none.
"""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.statistics import median

_CLIP = 4.0  # sigmas
_MOST_SPIKES = 4  # on one plateau
_FEWEST = 6  # signals that tell a plateau's noise
_GAIN_SIGMAS = 3.0
_LEAST_GAIN, _MOST_GAIN = 0.03, 0.8  # less may be the transient's curvature
_QUIETEST = 0.8  # of the pixel's usual noise: less is chance


def ramp_gains(signal: Floats, position: Ints, first: int, last: int, n_steps: int) -> Floats:
    """The factor by which each `position` in the ramp changes the signal; 1 unless the sources show another.

    The positions `first` to `last` give a line through each plateau, and the others' excess over it is compared with
    its height. The height in the sweep before stands in for that, since its noise is independent. NaN marks a
    position that has an excess, where no source is bright enough to tell whether it grows with the signal.
    """
    slot = np.arange(signal.shape[2])
    usual = np.isfinite(signal) & (position >= first) & (position <= last)
    count = usual.sum(axis=2, keepdims=True)
    level = divide(np.where(usual, signal, 0).sum(axis=2, keepdims=True), count)
    since = slot - divide((usual * slot).sum(axis=2, keepdims=True), count)
    tilt = divide(*(np.where(usual, own * since, 0).sum(axis=2, keepdims=True) for own in (signal, since)))
    line = level + tilt * since
    witness = np.roll(level, n_steps, axis=1)
    gains = np.ones(int(position.max()) + 1)
    for place in np.setdiff1d(position, np.append(0, np.arange(first, last + 1))):
        known = np.isfinite(signal + line + witness) & (position == place)
        if known.sum() < _FEWEST:
            continue
        pixel = np.nonzero(known)[0]
        excess, height, lever = (np.broadcast_to(own, known.shape)[known] for own in (signal - line, line, witness))
        lever = lever - divide(np.bincount(pixel, lever), np.bincount(pixel))[pixel]
        gain = divide(lever @ excess, lever @ height)
        error = divide(
            np.linalg.norm(lever * (excess - np.median(excess) - gain * (height - np.median(height)))), lever @ height
        )
        offset = abs(excess.mean())
        if not abs(error) < _LEAST_GAIN:
            has_offset = offset > max(_CLIP * excess.std() / np.sqrt(len(excess)), _LEAST_GAIN * abs(height.mean()))
            gains[place] = np.nan if has_offset else 1
        elif np.maximum(_GAIN_SIGMAS * abs(error), _LEAST_GAIN) < abs(gain):
            gains[place] = 1 + gain if abs(gain) < _MOST_GAIN else np.nan
    return gains


def ramp_pattern(signal: Floats, position: Ints, first: int, last: int) -> Floats:
    """What each `position` in the ramp (by plateau and slot) adds to the signal, by pixel and position.

    It counts from the positions `first` to `last`, on which the calibration rests. A transient lifts one plateau's
    early signals and lowers another's, so a clipped mean over all plateaus leaves it out.
    """
    n_pixels = len(signal)
    size = int(position.max()) + 1
    usual = np.isfinite(signal) & (position >= first) & (position <= last)
    level = divide(np.where(usual, signal, 0).sum(axis=2, keepdims=True), usual.sum(axis=2, keepdims=True))
    excess = (signal - level).ravel()
    group = (position + size * np.arange(n_pixels)[:, None, None]).ravel()
    known = np.isfinite(excess)
    excess, group = excess[known], group[known]
    kept = np.ones(len(excess))
    for _ in range(3):
        count = np.bincount(group, kept, n_pixels * size)
        mean = np.nan_to_num(divide(np.bincount(group, kept * excess, n_pixels * size), count))
        squares = (excess - mean[group]) ** 2
        kept = 1.0 * (squares <= _CLIP**2 * divide(np.bincount(group, kept * squares, n_pixels * size), count)[group])
    pattern = mean.reshape(n_pixels, size)
    return pattern - pattern[:, first : last + 1].mean(axis=1, keepdims=True)


@routine
def _line(values: Floats, skip: Bools) -> tuple[int, float, float, float]:
    """Count, offset and slope of a line through the slots, and the sum of squares about it."""
    n = 0
    x = 0.0
    y = 0.0
    xx = 0.0
    xy = 0.0
    yy = 0.0
    for slot in range(len(values)):
        if not (skip[slot] or np.isnan(values[slot])):
            n = n + 1
            x = x + slot
            y = y + values[slot]
            xx = xx + slot * slot
            xy = xy + slot * values[slot]
            yy = yy + values[slot] ** 2
    if n < 3:
        return n, 0.0, 0.0, 0.0
    slope = (xy - x * y / n) / (xx - x * x / n)
    return n, (y - slope * x) / n, slope, max(yy - y * y / n - slope * (xy - x * y / n), 0.0)


@kernel
def _despike(signal: Floats, usual: Floats, sigmas: float) -> tuple[Bools, Floats]:
    spikes = np.zeros(signal.shape, np.bool_)
    noise = np.full(signal.shape[:2], np.nan)
    for pixel in range(len(signal)):
        for plateau in range(signal.shape[1]):
            values = signal[pixel, plateau]
            hit = spikes[pixel, plateau]
            n, offset, slope, squares = _line(values, hit)
            for _ in range(_MOST_SPIKES):
                if n <= _FEWEST:
                    break
                worst, largest = 0, 0.0
                for slot in range(len(values)):
                    if not hit[slot] and abs(values[slot] - offset - slope * slot) > largest:
                        worst = slot
                        largest = abs(values[slot] - offset - slope * slot)
                if not largest > sigmas * usual[pixel]:
                    break
                hit[worst] = True
                rest = _line(values, hit)
                # A bright plateau is curved and noisy, so the others' own scatter counts too, by half.
                if abs(values[worst] - rest[1] - rest[2] * worst) <= sigmas / 2 * np.sqrt(rest[3] / (n - 3)):
                    hit[worst] = False
                    break
                n, offset, slope, squares = rest
            if n >= _FEWEST:
                noise[pixel, plateau] = np.sqrt(squares / (n - 2))
    return spikes, noise


def spikes_and_noise(signal: Floats, sigmas: float) -> tuple[Bools, Floats]:
    """Signals `sigmas` off their plateau's line, and the scatter of the others about it, by pixel and plateau."""
    usual = np.maximum(median(_despike(signal, np.full(len(signal), np.inf), sigmas)[1].T), 1e-9)
    spikes, noise = _despike(signal, usual, sigmas)
    return spikes, np.where(np.isnan(noise), usual[:, None], np.maximum(noise, _QUIETEST * usual[:, None]))


@kernel
def slope_weights(signal: Floats) -> Floats:
    """Weights that make the mean of differences the least-squares slope of their read-outs.

    That mean's error is a signal's noise over the root of their sum.
    """
    weights = np.zeros(signal.shape)
    for pixel in range(len(signal)):
        for plateau in range(signal.shape[1]):
            start = 0
            for stop in range(signal.shape[2] + 1):
                if stop == signal.shape[2] or np.isnan(signal[pixel, plateau, stop]):
                    for slot in range(start, stop):
                        weights[pixel, plateau, slot] = (slot - start + 1) * (stop - slot)
                    start = stop + 1
    return weights


def plateau_means(signal: Floats, weights: Floats) -> Floats:
    """The weighted mean over the last axis, that of a plateau's slots, in V/s. NaN where none has a weight."""
    return divide((np.nan_to_num(signal) * weights).sum(axis=-1), weights.sum(axis=-1))


@kernel
def tails(spiked: Bools, excess: Floats, sigmas: float, longest: int) -> Bools:
    """By pixel and plateau: those from a spike on, for as long as their `excess` over other sweeps is `sigmas`."""
    found = np.zeros(spiked.shape, np.bool_)
    for pixel in range(len(spiked)):
        left = 0
        for plateau in range(spiked.shape[1]):
            left = longest + 1 if spiked[pixel, plateau] else left - 1
            found[pixel, plateau] = left > 0 and excess[pixel, plateau] > sigmas
            # A spike late on its plateau shows in the next only.
            if not found[pixel, plateau] and not spiked[pixel, plateau]:
                left = 0
    return found
