"""The memory of the LW array (sections 6.3 and 6.4), and the choice of that model or of Fouks and Schubert's.

Eq. 22 sums one exponential for every earlier frame, each with its own time constant. Here each is shared among
four of a fixed ladder of time constants, by cubic interpolation in the logarithm. A pixel's whole past is then one
number for each rung, the cost is linear in the frames, and a steady signal comes back exactly.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.cam import fouks_schubert
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.statistics import median

_RUNG = 0.3  # in ln(signal): the memory is right to 2e-4 of a step
_NEGLIGIBLE = 1e-20  # is cut to 0 before it becomes subnormal, which is slow

_SIGNED = 0.1  # of a source: it gives an error its sign where the first of two is only noise


class Model(NamedTuple):
    """The memory of the LW array, and how it is inverted (section 6.4)."""

    instant: Floats | float  # r or beta: the share of a step that is answered at once
    alpha: Floats | float  # alpha or lambda: time constant times signal, in ADU/G
    faintest: float = 0.05  # signals closer to 0 have the time constant of this one
    converged: bool = True  # time constants from the corrected signal; else from the measured one
    stable_frames: int = 5  # the mean of this many first frames is taken to have been seen for ever
    starts_dark: bool = False  # then all pixels share that level, whose noise would otherwise never be forgotten
    is_fouks: bool = False  # the model of Fouks and Schubert, whose constants may be given for each pixel

    def of(self, pixels: Ints) -> "Model":
        """For some pixels only."""
        instant, alpha = (own[pixels] if isinstance(own, np.ndarray) else own for own in (self.instant, self.alpha))
        return self._replace(instant=instant, alpha=alpha)


@routine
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
    state: Floats,
    model: tuple[float, float, bool, float],
    out: Floats,
) -> None:
    """Forward substitution. `decay` is what remains of each rung from the start of a frame to that of the next.

    `state` is carried along. Unless `start` is empty, it begins as that of this signal seen for ever.
    """
    instant, faintest, converged, noisy = model
    rungs, n = decay.shape[1], signal.shape[1]
    memory = np.zeros(n)
    for rung in range(rungs):
        for p in range(n):
            memory[p] += state[rung, p]
    whole = np.ones(rungs)
    for frame in range(-1 if len(start) else 0, len(signal)):  # -1 is the endless past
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


def _gaps(time: Floats, frames: int) -> Floats:
    """Two rows: each frame's length in seconds, and the time from its start to that of the next."""
    gaps = np.diff(time)
    if len(gaps) < frames:
        gaps = np.append(gaps, gaps[-1] if len(gaps) else 0.0)
    # A frame before a gap in the data lasts no longer than the frames next to it.
    around = np.pad(gaps, 1, "edge")
    return np.stack([np.minimum(gaps, np.maximum(around[:-2], around[2:])), gaps])


def advance(
    signal: Floats,
    time: Floats,
    model: Model,
    start: Floats,
    hidden: Bools | None = None,
    stand_in: Floats | None = None,
    noisy: float = 0.0,
) -> tuple[Floats, Floats]:
    """What a detector without memory would have measured, and the state after it. Times are in seconds; no NaN.

    `start` is each pixel's signal before the first frame, or the state after earlier frames, whose `time` then ended
    with that of this first one. Where `hidden` is set, as at a glitch, the detector is taken to have seen `stand_in`,
    so that later frames are not corrected for light that never came. In eq. 22, wherever `stand_in` is below `noisy`,
    it gives the time constant: those of single frames bias a signal near its noise. A frame's own time constant does
    not enter its correction, so one pass gives the limit of the paper's iteration.
    """
    signal = np.require(signal, np.float32, ["C", "W"])
    if hidden is None or stand_in is None:
        hidden = np.zeros(signal.shape, bool)
        stand_in = signal
    hidden = np.require(hidden, bool, ["C", "W"])
    stand_in = np.require(stand_in, np.float32, ["C", "W"])
    start = start.astype(np.float64)
    gaps = _gaps(time, len(signal))
    if model.is_fouks:
        return fouks_schubert.invert(signal, gaps, model.instant, model.alpha, model.faintest, start, hidden, stand_in)
    earlier, start = (start, np.empty(0)) if start.ndim == 2 else (np.empty((0, len(start))), start)
    largest = max(float(signal.max()), -float(signal.min()), np.abs(start).max(initial=model.faintest))
    rungs = max(int(np.log(2 * largest / model.instant / model.faintest) / _RUNG) + 6, len(earlier))
    decay = np.exp(-gaps[1][:, None] * np.exp(_RUNG * np.arange(-1, rungs - 1)) * model.faintest / model.alpha)
    state = np.zeros((rungs, signal.shape[1]))
    state[: len(earlier)] = earlier
    out = np.empty_like(signal)
    constants = (float(model.instant), float(model.faintest), bool(model.converged), float(noisy))
    _invert(signal, hidden, stand_in, decay, start, state, constants, out)
    return out, state


def invert(
    signal: Floats,
    time: Floats,
    model: Model,
    start: Floats,
    hidden: Bools | None = None,
    stand_in: Floats | None = None,
    noisy: float = 0.0,
) -> Floats:
    """The first result of `advance`."""
    return advance(signal, time, model, start, hidden, stand_in, noisy)[0]


def misses(signal: Floats, time: Floats, model: Model, start: Floats, light: Floats) -> Floats:
    """The measured signal minus that which the model gives for this light. `start` is as for `advance`."""
    if not model.is_fouks:
        return model.instant * (invert(signal, time, model, start, np.ones(light.shape, bool), light) - light)
    gaps = _gaps(time, len(signal))
    return signal - fouks_schubert.measured(light, gaps, model.instant, model.alpha, model.faintest, start)


def error_factor(signal: Floats, seconds: Floats | Ints, model: Model) -> Floats:
    """The error of a mean over `seconds`, relative to rms / sqrt(frames).

    The correction amplifies each frame's noise by 1 / r and takes the excess back from later frames, so that the
    noise of a long mean is not amplified. Eq. 22 forgets small changes twice as fast as the signal itself.
    """
    pace = (1 if model.is_fouks else 2) * np.maximum(np.abs(signal), model.faintest) / (model.alpha * model.instant)
    span = np.maximum(pace * seconds, 1e-9)
    return np.sqrt(model.instant**2 - (1 - model.instant**2) * np.expm1(-span) / span)


def joined_errors(first: Floats, second: Floats, images: Floats) -> Floats:
    """Two systematic errors of these images as one, so signed that they cancel on no source.

    An image of an error keeps its signs, since those of neighbouring pixels decide what it does to a flux.
    """
    first_sky, second_sky, sky = (median(own.T)[:, None] for own in (first, second, images))
    sign = first - first_sky + _SIGNED * (images - sky)
    return first_sky + second_sky + np.copysign(np.hypot(first - first_sky, second - second_sky), sign)
