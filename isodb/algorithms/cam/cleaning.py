"""Deglitching and transient correction of one array's frames, each of which needs the other."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, spread
from isodb.algorithms.cam import glitches, transients
from isodb.algorithms.cam.medians import running_median
from isodb.algorithms.cam.runs import run_statistics
from isodb.algorithms.statistics import SIGMA_PER_MAD, median

_ROUGH_FRAMES = 5
_NOISY, _SAMPLED = 10.0, 37  # sigmas, judged on every so many pixels
_STILL = 0.1  # of a time constant


def _rough(signal: Floats, runs: glitches.Runs) -> Floats:
    """Free of most glitches, with its steps in place. Runs too short for a median borrow from their neighbours."""
    short = np.diff(runs.edges) < 3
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

    first, hidden, smooth = _first_frames(signal[: runs.edges[1]], time, model), ~known, levels
    if settings:
        rough, idle = _rough(filled, runs), spread(~usable, runs.edges)
        past = _past(np.where(known[first], rough[first], np.nan), model)
        steady = transients.invert(rough, time, model, past)
        # The short median blunts the start of a transient; a long one of the corrected signal does not.
        smooth = glitches.smoothed(
            steady + (filled - rough) / np.float32(model.instant), runs.edges, settings.most_scales
        )
        smooth[idle] = steady[idle]
        level = transients.invert(filled, time, model, past, np.ones_like(known), smooth)
        runs = runs._replace(photon_noise=runs.photon_noise / model.instant**2)
        glitch, smooth = glitches.find(level, known, runs, settings)
        hidden = hidden | glitch
        noisy = _NOISY * SIGMA_PER_MAD * float(np.median(np.abs(level[:, ::_SAMPLED] - smooth[:, ::_SAMPLED])))
        hidden[idle], smooth[idle] = True, steady[idle]
        past = np.where(glitch[first].all(axis=0), past, _past(np.where(glitch[first], np.nan, signal[first]), model))
    else:
        past, noisy = _past(signal[first], model), 0.0
    corrected = transients.invert(filled, time, model, past, hidden, smooth, noisy)
    return np.where(known & ~glitch, corrected, np.float32(np.nan)), glitch
