"""What the arrays and their electronics make of the light."""

from typing import Any

import numba
import numpy as np

from isodb.simulate.cam import instrument
from isodb.simulate.cam.setup import Setup

_READ_NOISE, _ELECTRONS_PER_ADU = 180.0, 240.0  # electrons; at a gain of 1
_TAIL_SHARE = 0.3  # of hits that the next frame still shows
_LAGS = {"departing": (0.07, 3600), "lagging": (0.15, 30)}  # share and seconds; the first is the paper's long transient
_AT_REST = 0.3  # ADU/G/s: an array in the dark is never quite as empty as if it had been so for ever


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _remembered(seen: Any, before: Any, seconds: float, alpha: Any, out: Any) -> None:
    """Adds each frame's exponential to all later frames, as eq. 22 of Starck et al. (1999) does. A row is a pixel."""
    for pixel in range(len(seen)):
        for frame in range(-1, seen.shape[1]):
            level = before[pixel] if frame < 0 else seen[pixel, frame]
            kept = np.exp(-seconds * level / alpha[pixel])
            term = level if frame < 0 else level * (1 - kept)
            for later in range(frame + 1, seen.shape[1]):
                if term < 1e-5 * level * (1 - kept) + 1e-12:
                    break
                out[pixel, later] += term
                term *= kept


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _riccati(seen: Any, before: Any, seconds: float, beta: Any, scale: Any, out: Any) -> None:
    """Fouks and Schubert's slow current by small steps of its differential equation, averaged over each frame."""
    for pixel in range(len(seen)):
        slow_share = 1 - beta[pixel]
        slow = slow_share * before[pixel]
        for frame in range(seen.shape[1]):
            goal = slow_share * seen[pixel, frame]
            steps = 2 + int(8 * seconds * max(goal, slow) / (slow_share * scale[pixel]))
            pace = seconds / steps / (slow_share * scale[pixel])
            for _ in range(steps):
                middle = slow + pace / 2 * slow * (goal - slow)
                slow += pace * middle * (goal - middle)
                out[pixel, frame] += middle / steps


def with_memory(light: np.ndarray, before: np.ndarray, setup: Setup, rng: np.random.Generator) -> np.ndarray:
    """The array was stable at the image `before`."""
    if setup.memory == "none" or setup.detector == "SW":
        return light
    seen = np.ascontiguousarray(light.reshape(len(light), -1).T, np.float64)
    before = before.reshape(-1).astype(np.float64)
    memory = np.zeros(seen.shape)
    if setup.memory == "fouks_schubert":
        beta, scale = instrument.fouks_constants(setup.fouks_beta, setup.fouks_lambda, setup.fouks_spread)
        _riccati(seen, np.maximum(before, _AT_REST), setup.frame_seconds, beta, scale, memory)
        return (beta[:, None] * seen + memory).T.reshape(light.shape).astype(np.float32)
    instant = np.full((len(seen), 1), 0.6)
    alpha = np.full(len(seen), 1200.0)
    if setup.memory == "departing":  # within the 10% that the paper allows its constants
        instant = rng.normal(0.56, 0.02, instant.shape)
        alpha = rng.normal(1320, 120, alpha.shape)
    _remembered(seen, before, setup.frame_seconds, alpha, memory)
    signal = instant * seen + (1 - instant) * memory
    if setup.memory in _LAGS:
        from scipy.signal import lfilter

        share, seconds = _LAGS[setup.memory]
        kept = np.exp(-setup.frame_seconds / seconds)
        signal = (1 - share) * signal + share * lfilter([0, 1 - kept], [1, -kept], seen, zi=before[:, None])[0]
    return signal.T.reshape(light.shape).astype(np.float32)


def glitches(n_frames: int, setup: Setup, rng: np.random.Generator) -> np.ndarray:
    """ADU at a gain of 2: strings of one to four pixels, each with 3 to 1,000, evenly in the logarithm."""
    pixels = setup.hits * n_frames * setup.frame_seconds / 5.04 / (1 if setup.detector == "LW" else 5)
    strings = rng.poisson(pixels / 2.5)
    string, place = np.nonzero(np.arange(4) < rng.integers(1, 5, strings)[:, None])
    frame = rng.integers(0, n_frames, strings)[string]
    direction = rng.integers(0, 4, strings)[string]
    y, x = (
        (rng.integers(0, 32, strings)[string] + place * np.take(steps, direction)) % 32
        for steps in ((0, 1, 1, 1), (1, 1, 0, -1))
    )
    height = np.exp(rng.uniform(np.log(3), np.log(1000), len(string)))
    hits = np.zeros((n_frames + 1, 32, 32), np.float32)
    np.add.at(hits, (frame, y, x), height)
    np.add.at(
        hits, (frame + 1, y, x), height * rng.uniform(0.05, 0.3, len(string)) * (rng.random(len(string)) < _TAIL_SHARE)
    )
    return hits[:-1]


def lasting_hits(signal: np.ndarray, setup: Setup, rng: np.random.Generator) -> np.ndarray:
    """Faders and dippers in ADU/G/s, each a hit of 100 to 2,000 ADU at a gain of 2 with a tail.

    A fader's tail starts at 1 to 10% of the hit, and decays in 10 to 60 s. A dipper takes 5 to 20% of the
    pixel's response, which recovers in 30 to 200 s.
    """
    hits = np.zeros(signal.shape, np.float32)
    time = np.arange(len(signal)) * setup.frame_seconds
    for is_fader, rate in ((True, setup.faders), (False, setup.dippers)):
        for _ in range(rng.poisson(rate * len(signal) * setup.frame_seconds * (setup.detector == "LW"))):
            frame, y, x = rng.integers(0, (len(signal), 32, 32))
            height = np.exp(rng.uniform(np.log(100), np.log(2000))) / 2
            since = time[frame + 1 :] - time[frame]
            hits[frame, y, x] += height / setup.frame_seconds
            if is_fader:
                tail = rng.uniform(0.01, 0.1) * height / 5.04 * np.exp(-since / rng.uniform(10, 60))
            else:
                tail = -rng.uniform(0.05, 0.2) * signal[frame + 1 :, y, x] * np.exp(-since / rng.uniform(30, 200))
            hits[frame + 1 :, y, x] += tail
    return hits


def slow_drift(signal: np.ndarray, is_lit: np.ndarray, setup: Setup) -> np.ndarray:
    """What is added to all pixels of each frame alike, in ADU/G/s. It is 0 at the end."""
    lacking = np.exp(-np.arange(len(signal)) * setup.frame_seconds / 1200)
    return -setup.drift * np.median(signal[is_lit]) * (lacking - lacking[-1]) * is_lit


def noise(signal: np.ndarray, setup: Setup) -> np.ndarray:
    """Read and photon noise of a frame, in ADU/G/s."""
    electrons = np.maximum(signal, 0) * setup.frame_seconds * _ELECTRONS_PER_ADU
    return np.sqrt(setup.accumulated * _READ_NOISE**2 + electrons) / (_ELECTRONS_PER_ADU * setup.frame_seconds)


def read_out(signal: np.ndarray, setup: Setup, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """End-of-integration and reset frames in whole ADU. For SW, the latter are 33 baselines to a line."""
    counts = signal * np.float32(setup.gain * setup.frame_seconds)
    base = setup.reset_level * setup.accumulated
    low, high = -setup.reset_noise, max(setup.reset_noise, 1)
    if setup.detector == "SW":
        true = counts.copy()
        counts[:, 2:] += instrument.ECHO * true[:, :-2]
        counts[:, :-2] += instrument.ECHO / 2 * true[:, 2:]
        reset = base + rng.integers(low, high, (len(counts), 32, 33))
        image = counts + 0.5 * reset[..., :-1] + 0.5 * reset[..., 1:]
    else:
        reset = np.float32(base) + rng.integers(low, high, counts.shape, np.int16)
        image = counts + reset
        image[..., 23] = reset[..., 23] = 0
    kind = np.int16 if setup.accumulated <= 8 else np.int32
    return np.rint(image).clip(0, 4095 * setup.accumulated).astype(kind), reset.astype(kind)
