"""What the arrays and their electronics make of the light."""

from typing import Any

import numba
import numpy as np

from isodb.simulate.cam import instrument
from isodb.simulate.cam.setup import Setup

_READ_NOISE, _ELECTRONS_PER_ADU = 180.0, 240.0  # electrons; at a gain of 1
_RESET_LEVEL = 400.0  # ADU
_TAIL_SHARE = 0.3  # of hits that the next frame still shows


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _remembered(seen: Any, seconds: float, alpha: Any, out: Any) -> None:
    """Adds each frame's exponential to all later frames, as eq. 22 of Starck et al. (1999) does. A row is a pixel."""
    for pixel in range(len(seen)):
        for frame in range(-1, seen.shape[1]):
            level = seen[pixel, max(frame, 0)]
            kept = np.exp(-seconds * level / alpha[pixel])
            term = level if frame < 0 else level * (1 - kept)
            for later in range(frame + 1, seen.shape[1]):
                if term < 1e-5 * level * (1 - kept) + 1e-12:
                    break
                out[pixel, later] += term
                term *= kept


def with_memory(light: np.ndarray, setup: Setup, rng: np.random.Generator) -> np.ndarray:
    """The array was stable at the first frame's light."""
    if setup.memory == "none" or setup.detector == "SW":
        return light
    seen = np.ascontiguousarray(light.reshape(len(light), -1).T, np.float64)
    instant, alpha = np.full((len(seen), 1), 0.6), np.full(len(seen), 1200.0)
    if setup.memory == "departing":  # within the 10% that the paper allows its constants
        instant, alpha = rng.normal(0.56, 0.02, instant.shape), rng.normal(1320, 120, alpha.shape)
    memory = np.zeros(seen.shape)
    _remembered(seen, setup.frame_seconds, alpha, memory)
    signal = instant * seen + (1 - instant) * memory
    if setup.memory == "departing":  # the paper's long-term transient: 7% that take an hour
        from scipy.signal import lfilter

        kept = np.exp(-setup.frame_seconds / 3600)
        signal = 0.93 * signal + 0.07 * lfilter([0, 1 - kept], [1, -kept], seen, zi=seen[:, :1])[0]
    return signal.T.reshape(light.shape).astype(np.float32)


def glitches(n_frames: int, setup: Setup, rng: np.random.Generator) -> np.ndarray:
    """ADU at a gain of 2: strings of one to four pixels, each with 3 to 1,000, evenly in the logarithm."""
    pixels = setup.hits * n_frames * setup.frame_seconds / 5.04 / (1 if setup.detector == "LW" else 5)
    strings = rng.poisson(pixels / 2.5)
    string, place = np.nonzero(np.arange(4) < rng.integers(1, 5, strings)[:, None])
    frame, direction = rng.integers(0, n_frames, strings)[string], rng.integers(0, 4, strings)[string]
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


def noise(signal: np.ndarray, setup: Setup) -> np.ndarray:
    """Read and photon noise of a frame, in ADU/G/s."""
    electrons = np.maximum(signal, 0) * setup.frame_seconds * _ELECTRONS_PER_ADU
    return np.sqrt(setup.accumulated * _READ_NOISE**2 + electrons) / (_ELECTRONS_PER_ADU * setup.frame_seconds)


def read_out(signal: np.ndarray, setup: Setup, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """End-of-integration and reset frames in whole ADU. For SW, the latter are 33 baselines to a line."""
    counts = signal * np.float32(setup.gain * setup.frame_seconds)
    base = _RESET_LEVEL * setup.accumulated
    if setup.detector == "SW":
        true = counts.copy()
        counts[:, 2:] += instrument.ECHO * true[:, :-2]
        counts[:, :-2] += instrument.ECHO / 2 * true[:, 2:]
        reset = base + rng.integers(-20, 20, (len(counts), 32, 33))
        image = counts + 0.5 * reset[..., :-1] + 0.5 * reset[..., 1:]
    else:
        reset = np.float32(base) + rng.integers(-20, 20, counts.shape, np.int16)
        image = counts + reset
        image[..., 23] = reset[..., 23] = 0
    kind = np.int16 if setup.accumulated <= 8 else np.int32
    return np.rint(image).clip(0, 4095 * setup.accumulated).astype(kind), reset.astype(kind)
