"""Deglitching and transient correction of one array's frames, each of which needs the other."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, spread
from isodb.algorithms.cam import glitches, transients
from isodb.algorithms.cam.medians import running_median
from isodb.algorithms.cam.runs import run_statistics
from isodb.algorithms.statistics import SIGMA_PER_MAD, median

_FEWEST_FRAMES, _ROUGH_FRAMES = 3, 5
_NOISY, _SAMPLED = 10.0, 37  # sigmas, judged on every so many pixels
_CROSSED = 4.0  # sigmas
_STILL = 0.1  # of a time constant


def _rough(signal: Floats, runs: glitches.Runs) -> Floats:
    """Free of most glitches, with its steps in place. Runs too short for a median borrow from their neighbours."""
    short = np.diff(runs.edges) < _FEWEST_FRAMES
    starts, ends = np.where(short, 0, runs.edges[:-1]), np.where(short, len(signal), runs.edges[1:])
    widths = np.minimum(_ROUGH_FRAMES, (ends - starts - 1) // 2 * 2 + 1)
    return running_median(signal, *(spread(values, runs.edges) for values in (widths, starts, ends)))


def _first_frames(first_run: Floats, time: Floats, model: transients.Model) -> slice:
    """A faint array changes slowly, and remembers the noise of its first level for long: so it takes more frames."""
    level = np.fmax(median(first_run[: model.stable_frames].reshape(-1)), model.faintest)
    unchanged = np.searchsorted(time, time[0] + _STILL * model.alpha / level)
    return slice(min(max(model.stable_frames, int(unchanged)), len(first_run)))


def _past(first_frames: Floats, model: transients.Model) -> Floats:
    """The signal that each pixel is taken to have seen for ever."""
    level = run_statistics(first_frames, np.array([0, len(first_frames)])).value[0]
    typical = np.median(level[np.isfinite(level)]) if np.isfinite(level).any() else 0.0
    return np.where(np.isnan(level) | model.starts_dark, typical, level)


def _unevenness(level: Floats, runs: glitches.Runs, scales: int) -> Floats:
    return np.abs(level - glitches.smoothed(level, runs.edges, scales))


def _light_in_slews(as_glitch: Floats, as_light: Floats, usable: Bools, runs: glitches.Runs, noise: float) -> Bools:
    """For each run and pixel, whether the slew before it crossed a source. The arguments are `_unevenness`s.

    A source that passes in one frame looks like a glitch, but it leaves a memory: the next run is then more even
    if the slew is taken for light.
    """
    gain = run_statistics(as_glitch - as_light, runs.edges)
    follows_slew = usable & ~np.append(True, usable[:-1])
    return follows_slew[:, None] & (gain.value * gain.n > _CROSSED * noise)


def _glitches_under_memory(
    filled: Floats,
    known: Bools,
    time: Floats,
    runs: glitches.Runs,
    usable: Bools,
    settings: glitches.Settings,
    model: transients.Model,
    past: Floats,
) -> tuple[Bools, Bools, Floats, float]:
    """The glitches, the samples that are to leave no memory, what stands in for them, and the usual noise."""
    rough, idle, everywhere = _rough(filled, runs), spread(~usable, runs.edges), np.ones_like(known)
    steady, scales = transients.invert(rough, time, model, past), settings.most_scales
    # The short median blunts the start of a transient; a long one of the corrected signal does not.
    smooth = glitches.smoothed(steady + (filled - rough) / np.float32(model.instant), runs.edges, scales)
    smooth[idle] = steady[idle]
    level = transients.invert(filled, time, model, past, everywhere, smooth)
    uneven = _unevenness(level, runs, scales)
    noise = SIGMA_PER_MAD * float(np.median(uneven[:, ::_SAMPLED]))
    hidden = ~known
    if idle.any():
        lit = transients.invert(filled, time, model, past, everywhere & ~idle[:, None], smooth)
        crossed = _light_in_slews(uneven, _unevenness(lit, runs, scales), usable, runs, noise)
        is_light = spread(np.roll(crossed, -1, axis=0), runs.edges)
        hidden[idle] |= ~is_light[idle]
        if len(own := np.flatnonzero(crossed.any(axis=0))):  # their smoothed signal still held the ghost
            mended = glitches.smoothed(np.where(spread(crossed, runs.edges), lit, level)[:, own], runs.edges, scales)
            mended[idle] = steady[idle][:, own]
            level[:, own] = transients.invert(filled[:, own], time, model, past[own], ~is_light[:, own], mended)
    glitch, smooth = glitches.find(
        level, known, runs._replace(photon_noise=runs.photon_noise / model.instant**2), settings
    )
    smooth[idle] = steady[idle]
    return glitch, hidden | (glitch & ~idle[:, None]), smooth, noise


def clean(
    signal: Floats,
    time: Floats,
    runs: glitches.Runs,
    usable: Bools,
    settings: glitches.Settings | None,
    model: transients.Model | None,
) -> tuple[Floats, Bools]:
    """The corrected frames, NaN at glitches, and where those are. None leaves that correction out.

    The steep start of a transient looks like a glitch, and a glitch must leave no memory. So the memory of a
    smoothed signal is taken out first, glitches are found in what is left, and the rest is inverted.
    Runs that are not `usable`, such as slews, only add to the memory.
    """
    known = np.isfinite(signal)
    levels = spread(np.nan_to_num(run_statistics(signal, runs.edges).value).astype(np.float32), runs.edges)
    filled, glitch = np.where(known, signal, levels), np.zeros(signal.shape, bool)
    if model is None:
        glitch = glitches.find(filled, known, runs, settings)[0] if settings else glitch
        return np.where(glitch, np.float32(np.nan), signal), glitch

    is_short = runs.edges[1] < _FEWEST_FRAMES  # its glitches go unseen, so the frames after it must outvote them
    first = slice(_ROUGH_FRAMES) if is_short else _first_frames(signal[: runs.edges[1]], time, model)
    hidden, smooth, noise, past = ~known, levels, 0.0, _past(median(signal[first])[None], model)
    if settings:
        glitch, hidden, smooth, noise = _glitches_under_memory(filled, known, time, runs, usable, settings, model, past)
    if not is_short:
        unhit = _past(np.where(glitch[first], np.nan, signal[first]), model)
        past = np.where(glitch[first].all(axis=0), past, unhit)
    corrected = transients.invert(filled, time, model, past, hidden, smooth, _NOISY * noise)
    return np.where(known & ~glitch, corrected, np.float32(np.nan)), glitch
