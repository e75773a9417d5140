"""The memory of the LW array (sections 6.3 and 6.4).

Eq. 22 sums one exponential for every earlier frame, each with its own time constant. Here each is shared among
four of a fixed ladder of time constants, by cubic interpolation in the logarithm. A pixel's whole past is then one
number for each rung, the cost is linear in the frames, and a steady signal comes back exactly.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, kernel

_RUNG = 0.3  # in ln(signal): the memory is right to 2e-4 of a step
_NEGLIGIBLE = 1e-20  # is cut to 0 before it becomes subnormal, which is slow


class Model(NamedTuple):
    instant: float  # r: the share of a step that is answered at once
    alpha: float  # time constant times signal, in s ADU/G/s
    faintest: float = 0.05  # signals closer to 0 have the time constant of this one
    converged: bool = True  # time constants from the corrected signal; else from the measured one
    stable_frames: int = 5  # the mean of this many first frames is taken to have been seen for ever
    starts_dark: bool = False  # then all pixels share that level, whose noise would otherwise never be forgotten


@kernel
def _share(signal: float, faintest: float, top: float) -> tuple[int, float, float, float, float]:
    """The first of the four rungs around a signal, and their weights.

    A negative signal counts by its size: otherwise, noise about 0 would leave a positive memory.
    """
    place = min(np.log(np.float32(max(abs(signal), faintest) / faintest)) / _RUNG, top)
    rung = int(place)
    u = place - rung
    return (
        rung,
        -u * (u - 1) * (u - 2) / 6,
        (u + 1) * (u - 1) * (u - 2) / 2,
        -(u + 1) * u * (u - 2) / 2,
        (u + 1) * u * (u - 1) / 6,
    )


@kernel
def _invert(
    signal: Floats,
    hidden: Bools,
    stand_in: Floats,
    decay: Floats,
    start: Floats,
    model: tuple[float, float, bool, float],
    out: Floats,
) -> None:
    """Forward substitution. `decay` is what remains of each rung from the start of a frame to that of the next."""
    instant, faintest, converged, noisy = model
    rungs, n = decay.shape[1], signal.shape[1]
    state, memory, whole = np.zeros((rungs, n)), start.copy(), np.ones(rungs)
    for frame in range(-1, len(signal)):  # -1 is the endless past
        gain = whole
        if frame >= 0:
            gain = 1 - decay[frame]
            for p in range(n):
                out[frame, p] = (signal[frame, p] - (1 - instant) * memory[p]) / instant
        for p in range(n):
            memory[p] = 0.0
        for rung in range(rungs):
            row, left = state[rung], 1 - gain[rung]
            for p in range(n):
                kept = row[p] * left
                row[p] = kept if abs(kept) > _NEGLIGIBLE else 0.0
                memory[p] += kept
        for p in range(n):
            if frame < 0:
                seen = pace = start[p]
            elif hidden[frame, p]:
                seen = stand_in[frame, p]
                pace = seen if converged else signal[frame, p] + instant * (seen - out[frame, p])
            else:
                seen = out[frame, p]
                pace = stand_in[frame, p] if abs(stand_in[frame, p]) < noisy else seen
                pace = pace if converged else signal[frame, p]
            rung, a, b, c, d = _share(pace, faintest, rungs - 4.0)
            for step, weight in enumerate((a, b, c, d)):
                added = weight * seen * gain[rung + step]
                state[rung + step, p] += added
                memory[p] += added


def invert(
    signal: Floats,
    time: Floats,
    model: Model,
    start: Floats,
    hidden: Bools | None = None,
    stand_in: Floats | None = None,
    noisy: float = 0.0,
) -> Floats:
    """What a detector without memory would have measured: eq. 22 solved for I. Times are in seconds; no NaN.

    `start` is each pixel's signal before the first frame. Where `hidden` is set, as at a glitch, the detector
    is taken to have seen `stand_in`, so that later frames are not corrected for light that never came. Wherever
    `stand_in` is below `noisy`, it gives the time constant: those of single frames bias a signal near its noise.
    A frame's own time constant does not enter its correction, so one pass gives the limit of the paper's iteration.
    """
    brightest = 2 * max(float(signal.max()), -float(signal.min()), model.faintest) / model.instant
    ladder = np.exp(_RUNG * np.arange(-1, np.log(brightest / model.faintest) / _RUNG + 4))
    decay = np.exp(-np.diff(time, append=time[-1])[:, None] * ladder * model.faintest / model.alpha)
    signal = np.ascontiguousarray(signal, np.float32)
    if hidden is None or stand_in is None:
        hidden, stand_in = np.zeros(signal.shape, bool), signal
    out = np.empty_like(signal)
    constants = (float(model.instant), float(model.faintest), bool(model.converged), float(noisy))
    hidden, stand_in = np.ascontiguousarray(hidden), np.ascontiguousarray(stand_in, np.float32)
    _invert(signal, hidden, stand_in, decay, start.astype(np.float64), constants, out)
    return out


def error_factor(signal: Floats, seconds: Floats | Ints, model: Model) -> Floats:
    """The error of a mean over `seconds`, relative to rms / sqrt(frames).

    The correction amplifies each frame's noise by 1 / r and takes the excess back from later frames, so that
    the noise of a long mean is not amplified. Small changes are forgotten twice as fast as the signal itself.
    """
    span = np.maximum(2 * np.maximum(np.abs(signal), model.faintest) * seconds / (model.alpha * model.instant), 1e-9)
    return np.sqrt(model.instant**2 - (1 - model.instant**2) * np.expm1(-span) / span)
