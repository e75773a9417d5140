"""From the light on the detector to the volts that it reads. Arrays are by read-out and pixel."""

import numpy as np
from scipy.signal import lfilter

from isodb.simulate.pht import instrument as true
from isodb.simulate.pht.instrument import Array, Detector
from isodb.simulate.pht.setup import Setup

_READ_NOISE = 0.003  # V
_SHOT_NOISE = 0.005  # V per root of a volt
_GLITCHES = (0.005, 0.3)  # V: the range of their heights, even in the logarithm
_TAIL = 0.5  # rise of the response per volt of a glitch
_RESET_LEVEL, _RAIL = -0.95, 1.2  # V


def low_pass(values: Array, interval: float, time_constant: float, start: Array) -> Array:
    """After each step of time, for values that are constant within one."""
    kept = np.exp(-interval / time_constant)
    return lfilter([1 - kept], [1, -kept], values, axis=0, zi=kept * start[None])[0]


def lagged(signal: Array, own: Detector, interval: float, states: list[Array]) -> Array:
    """The mean signal in each step of time. `states` carry the detector's memory from one measurement to the next."""
    seen = signal.copy()
    for number, (share, time_constant) in enumerate(own.lags):
        followed = np.vstack([states[number], low_pass(signal, interval, time_constant, states[number])])
        seen -= share * (signal - (followed[1:] + followed[:-1]) / 2)
        states[number] = followed[-1]
    return seen


def read_out(signal: Array, dark: Array, own: Detector, setup: Setup, rng: np.random.Generator) -> Array:
    """`signal` (V/s) is what the detector gives in the step of time that ends at each read-out."""
    interval = setup.reset_interval / setup.readouts
    n_pixels = own.n_pixels
    hits = rng.random(signal.shape) < setup.glitch_rate * interval
    jumps = np.zeros(signal.shape)
    jumps[hits] = np.exp(rng.uniform(np.log(_GLITCHES[0]), np.log(_GLITCHES[1]), hits.sum()))
    tails = _TAIL * low_pass(jumps * setup.tail / interval, interval, setup.tail, np.zeros(n_pixels))
    signal = signal * (1 + tails) + dark
    if own.name != "S":
        offset, factor = true.reset_effect(setup.reset_interval)
        signal = (signal - offset) / factor
    rises = signal * interval
    rises[setup.readouts - 1 :: setup.readouts] *= setup.last_rise
    rises += jumps + setup.noise * _SHOT_NOISE * np.sqrt(np.abs(rises)) * rng.normal(size=rises.shape)
    ramps = _RESET_LEVEL + np.cumsum(rises.reshape(-1, setup.readouts, n_pixels), axis=1)
    ramps += setup.noise * 0.005 * rng.normal(size=(len(ramps), 1, n_pixels))
    if setup.readouts > 4:
        ramps[:, : true.SETTLING] += 0.02 / (1 + 3 * np.arange(true.SETTLING))[:, None]
    volts = np.minimum(ramps, 3).reshape(-1, n_pixels)
    volts = volts if own.name == "S" else true.bent(volts, own.bending)
    volts = np.minimum(volts + setup.noise * _READ_NOISE * rng.normal(size=volts.shape), _RAIL)
    step = 2 * _RAIL / 2**setup.bits
    return step * np.round(volts / step) if setup.bits else volts
