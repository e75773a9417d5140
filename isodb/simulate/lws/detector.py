"""From photocurrents to detector words: integration, noise, particle hits and the analogue chain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.instrument import Floats

READOUT_SECONDS = 186 / 2**14
_ELECTRON = 1.602176634e-19  # C
_BIAS = 0.8  # V; the ramp bends as it uses up the bias
_NONLINEAR = np.isin(np.arange(10), (5, 6, 7, 8))  # LW1 to LW4
# The transients of eq. 6.1 to 6.3: alpha, beta, and E in s for a signal in units of the first scan's mean.
MEMORY = np.array(
    [np.linspace(0.75, 0.45, 10), [0.8, 0.88, 0.9, 0.89, 0.91, 0.92, 0.8, 0.76, 0.82, 0.93], np.linspace(0.3, 1.2, 10)]
)
_PEDESTAL = 250  # read-out units above zero after a reset
_TAIL = (0.15, 0.06)  # extra response in the ramps after a hit


@dataclass(frozen=True)
class Effects:
    """What disturbs the read-outs."""

    glitch_rate: float = 0.1  # per second and detector
    shot_factor: float = 2.3  # variance of the charge, in electrons per electron
    bias: float = _BIAS  # V, of LW1 to LW4; at 0.1, sources of 10,000 Jy sag as they did in flight
    gain_steps: int = 0  # doublings of the gain beyond the fitting one: above 0 saturates, and under 0 digitises


class Readouts(NamedTuple):
    """What the detectors sent, and which of their ramps were hit."""

    words: NDArray[np.int16]  # by record and detector
    glitch: NDArray[np.bool_]  # by ramp and detector
    height: Floats  # of the hit, in V; likewise


def read_out(current: Floats, n: int, effects: Effects, rng: np.random.Generator) -> Readouts:
    """Ramps of n read-outs at these photocurrents (A, by ramp and detector), at one gain for each detector."""
    step = np.arange(n)[None, :, None]
    hit = rng.random(current.shape) < effects.glitch_rate * n * READOUT_SECONDS
    positive = hit & (rng.random(current.shape) > 0.1)
    flowing = current.copy()
    for later, extra in enumerate(_TAIL, 1):
        flowing[later:] *= 1 + extra * positive[:-later]

    charge = flowing[:, None, :] * READOUT_SECONDS
    shape = (len(current), n, current.shape[1])
    charge = charge + np.sqrt(effects.shot_factor * _ELECTRON * np.abs(charge)) * rng.standard_normal(shape)
    bias = np.where(_NONLINEAR, effects.bias, _BIAS)
    volts = -bias * np.expm1(-np.cumsum(charge, axis=1) / lws.CAPACITANCE / bias)

    height = np.where(positive, 1, -1) * hit * lws.READ_NOISE * np.exp(rng.uniform(np.log(30), np.log(900), hit.shape))
    when = rng.integers(1, n, hit.shape)
    rise = rng.choice([1, 1, 1, 2], hit.shape)
    volts += height[:, None, :] * np.clip((step - when[:, None, :] + 1) / rise[:, None, :], 0, 1)
    volts += lws.READ_NOISE * (rng.standard_normal(shape) + 12 * np.exp(-step * READOUT_SECONDS / 0.009))

    # The highest gain at which the brightest ramp stays in the lower two thirds of the range.
    per_volt = lws.GAINS * lws.JF4_GAIN[:, None] / lws.VOLTS_PER_UNIT
    top = current.max(axis=0) * n * READOUT_SECONDS / lws.CAPACITANCE
    level = np.clip((top[:, None] * per_volt < 2500).sum(axis=1) - 1 + effects.gain_steps, 0, 7)
    digits = np.clip(np.rint(volts * per_volt[np.arange(len(level)), level] + lws.ZERO + _PEDESTAL), 0, 4095)
    words = digits.astype(np.int64) + level * 4096 + (step == 0) * 32768
    return Readouts(words.astype(np.uint16).view(np.int16).reshape(-1, shape[2]), hit, height)


def lagging(signal: Floats, seconds: float, memory: Floats | None) -> tuple[Floats, Floats]:
    """What detectors with memory give for a series of steps (A), in mid-step, and the memory that is left.

    The slow part of the signal grows logistically, so its reciprocal relaxes exponentially.
    """
    alpha, beta, scale = MEMORY
    unit, last, inverse = (signal.mean(axis=0), signal[0], 1 / ((1 - beta) * signal[0])) if memory is None else memory
    seen = np.empty_like(signal)
    for step, level in enumerate(signal):
        goal = 1 / ((1 - beta) * level)
        now = beta * level + 1 / inverse
        for _ in range(8):  # the time constant depends on the signal that it gives
            left = np.exp(-seconds / 2 * np.abs((now - last) / unit) ** alpha / scale)
            now = beta * level + 1 / (goal + (inverse - goal) * left)
        seen[step] = last = now
        inverse = goal + (inverse - goal) * left**2
    return seen, np.array([unit, last, inverse])


def trailing(signal: Floats, share: Floats | float, steps: float, memory: Floats | None) -> tuple[Floats, Floats]:
    """What detectors give of which a share follows with a time constant of so many steps, and the memory left."""
    kept = np.exp(-1 / steps)
    slow, memory = lfilter([1 - kept], [1, -kept], signal, axis=0, zi=kept * signal[:1] if memory is None else memory)
    return (1 - share) * signal + share * slow, np.asarray(memory)


def expected_noise(current: Floats, n: int, effects: Effects) -> Floats:
    """Scatter (A) of a straight line's slope through a whole ramp, less its first five read-outs and its last."""
    time = np.arange(n - 6) * READOUT_SECONDS
    weights = np.linalg.pinv(np.vander(time, 2))[0]
    read = (lws.READ_NOISE * lws.CAPACITANCE) ** 2 * (weights @ weights)
    shot = effects.shot_factor * _ELECTRON * np.abs(current) * (weights @ np.minimum.outer(time, time) @ weights)
    return np.asarray(np.sqrt(read + shot))
