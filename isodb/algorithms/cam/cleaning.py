"""Deglitching and transient correction of one array's frames, each of which needs the other."""

from itertools import pairwise

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, spread
from isodb.algorithms.cam import glitches, transients
from isodb.algorithms.cam.medians import run_medians, running_median
from isodb.algorithms.cam.noise import frame_noise
from isodb.algorithms.cam.runs import part_of_runs, run_statistics
from isodb.algorithms.statistics import median

PIECE = 1024  # frames that are worked on at a time, about
_FEWEST_FRAMES, _ROUGH_FRAMES = 3, 5
_NOISY = 10.0  # sigmas
_CROSSED = 4.0  # sigmas
_STILL = 0.1  # of a time constant
_SPIKE, _RISE = 4.0, 0.3  # sigmas, and share of a source's signal, by which a frame may exceed the median


def _rough(signal: Floats, run_edges: Ints, usable: Bools) -> Floats:
    """Free of most glitches, with its steps in place. Runs too short for a median borrow from their neighbours.

    So do slews in which a glitch and its tail would be the most.
    """
    short = np.diff(run_edges) < np.where(usable, _FEWEST_FRAMES, _ROUGH_FRAMES)
    starts = np.where(short, 0, run_edges[:-1])
    ends = np.where(short, len(signal), run_edges[1:])
    widths = np.minimum(_ROUGH_FRAMES, (ends - starts - 1) // 2 * 2 + 1)
    return running_median(signal, *(spread(values, run_edges) for values in (widths, starts, ends)))


def _filled(signal: Floats, run_edges: Ints) -> tuple[Floats, Floats]:
    """The frames with each run's mean for NaN, and those means."""
    levels = spread(np.nan_to_num(run_statistics(signal, run_edges).value).astype(np.float32), run_edges)
    return np.where(np.isfinite(signal), signal, levels), levels


def without_spikes(signal: Floats, run_edges: Ints, usable: Bools, noise: Floats) -> tuple[Floats, Bools]:
    """The frames with their plain glitches replaced, whatever the memory, and where those or NaN were."""
    filled, _ = _filled(signal, run_edges)
    rough = _rough(filled, run_edges, usable)
    first = run_edges[:-1][usable & (np.diff(run_edges) == 2)]
    rough[first] = rough[first + 1] = np.minimum(filled[first], filled[first + 1])
    # After a fall, the first frames lie above their run's median, but below the frame before.
    highest = np.maximum(rough, np.concatenate([rough[:1], rough[:-1]]))
    sky = np.median(rough[:, ::7], axis=1, keepdims=True)
    hit = filled > highest + _SPIKE * spread(noise, run_edges)[:, None] + _RISE * np.maximum(rough - 1.2 * sky, 0)
    return np.where(hit, rough, filled), hit | np.isnan(signal)


def _first_frames(first_run: Floats, time: Floats, model: transients.Model) -> slice:
    """A faint array changes slowly, and remembers the noise of its first level for long: so it takes more frames."""
    level = np.fmax(median(first_run[: model.stable_frames].reshape(-1)), model.faintest)
    unchanged = np.searchsorted(time, time[0] + _STILL * np.mean(model.alpha) / level)
    return slice(min(max(model.stable_frames, int(unchanged)), len(first_run)))


def _past(first_frames: Floats, model: transients.Model) -> Floats:
    """The signal that each pixel is taken to have seen for ever."""
    level = run_statistics(first_frames, np.array([0, len(first_frames)])).value[0]
    typical = np.median(level[np.isfinite(level)]) if np.isfinite(level).any() else 0.0
    return np.where(np.isnan(level) | model.starts_dark, typical, level)


def _unevenness(level: Floats, run_edges: Ints, scales: int) -> Floats:
    """Summed over each run, without its first frame, in which a glitch before it may have a tail."""
    rest = level.copy()
    rest[run_edges[:-1]] = np.nan
    long = spread(np.diff(run_edges) > 2**scales, run_edges)[:, None]
    middle = np.where(
        long, glitches.smoothed(level, run_edges, scales), spread(run_medians(rest, run_edges), run_edges)
    )
    return np.add.reduceat(np.nan_to_num(np.abs(rest - middle)), run_edges[:-1], axis=0)


def _light_in_slews(
    as_glitch: Floats, as_light: Floats, usable: Bools, run_edges: Ints, scales: int, noise: float
) -> Bools:
    """For each run and pixel, whether the slew before it crossed a source, from the corrected signal either way.

    A source that passes in one frame looks like a glitch, but it leaves a memory. If the slew is taken for light, the
    next run is then more even, or comes down to the level of the runs around it, and it never falls below both.
    """
    gain = _unevenness(as_glitch, run_edges, scales) - _unevenness(as_light, run_edges, scales)
    crossed = np.zeros(gain.shape, bool)
    if usable.sum() < 2:
        crossed = gain > _CROSSED * noise
    else:
        kept, lit = (run_medians(level, run_edges)[usable] for level in (as_glitch, as_light))
        around = np.pad(kept, ((1, 1), (0, 0)), "reflect")
        sky = np.minimum(around[:-2], around[2:])
        is_closer = np.abs(kept - sky) - np.abs(lit - sky)
        is_ghost = (is_closer > _CROSSED * noise) & (np.abs(lit - sky) < (kept - sky) / 4) & (gain[usable] > -noise)
        crossed[usable] = is_ghost | ((gain[usable] > _CROSSED * noise) & (is_closer > -_CROSSED * noise))
    return crossed & (usable & ~np.append(True, usable[:-1]))[:, None]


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
    rough = _rough(filled, runs.edges, usable)
    idle = spread(~usable, runs.edges)
    # A slew may borrow the light of a source next to it, but cannot have seen more than it measured.
    leeway = _CROSSED * np.nan_to_num(median(frame_noise(filled, runs.edges, runs.least_noise))) / 2
    rough[idle] = np.minimum(rough[idle], filled[idle] + leeway)
    everywhere = np.ones_like(known)
    steady = transients.invert(rough, time, model, past)
    scales = settings.most_scales
    # The short median blunts the start of a transient; a long one of the corrected signal does not.
    smooth = glitches.steady(steady + (filled - rough) / np.float32(model.instant), runs.edges, scales)
    smooth[idle] = steady[idle]
    if len(short := np.flatnonzero(spread(usable & (np.diff(runs.edges) < _FEWEST_FRAMES), runs.edges))):
        # The rough signal lacks their sources, and so the memory of those.
        level = transients.invert(filled, time, model, past, everywhere, smooth)
        smooth[short] = (smooth[short] + glitches.steady(level, runs.edges, scales)[short]) / 2
    level = transients.invert(filled, time, model, past, everywhere, smooth)
    noise = float(np.nan_to_num(median(frame_noise(level, runs.edges, runs.least_noise))))
    hidden = ~known
    if idle.any():
        lit = transients.invert(filled, time, model, past, everywhere & ~idle[:, None], smooth)
        crossed = np.zeros((len(usable), level.shape[1]), bool)
        if len(own := np.flatnonzero((np.abs(lit - level) > noise).any(axis=0))):
            crossed[:, own] = _light_in_slews(level[:, own], lit[:, own], usable, runs.edges, scales, noise)
        is_light = spread(np.roll(crossed, -1, axis=0), runs.edges)
        hidden[idle] |= ~is_light[idle]
        if len(own := np.flatnonzero(crossed.any(axis=0))):  # their smoothed signal still held the ghost
            mended = glitches.steady(np.where(spread(crossed, runs.edges), lit, level)[:, own], runs.edges, scales)
            mended[idle] = steady[idle][:, own]
            given = (model.of(own), past[..., own], ~is_light[:, own], mended)
            level[:, own] = transients.invert(filled[:, own], time, *given)
    amplified = runs._replace(
        photon_noise=runs.photon_noise / np.mean(model.instant) ** 2,
        least_noise=runs.least_noise / np.mean(model.instant),
    )
    glitch, smooth = glitches.find(level, known, amplified, settings)
    smooth[idle] = steady[idle]
    return glitch, hidden | (glitch & ~idle[:, None]), smooth, noise


def _piece(
    signal: Floats,
    time: Floats,
    runs: glitches.Runs,
    usable: Bools,
    settings: glitches.Settings | None,
    model: transients.Model | None,
    start: Floats,
) -> tuple[Floats, Bools, Floats]:
    """As `clean`, with the array's state afterwards. `start` is a state, or the past where it is known."""
    known = np.isfinite(signal)
    filled, smooth = _filled(signal, runs.edges)
    glitch = np.zeros(signal.shape, bool)
    if model is None:
        glitch = glitches.find(filled, known, runs, settings)[0] if settings else glitch
        return np.where(glitch, np.float32(np.nan), signal), glitch, start

    is_first = start.ndim == 1
    is_short = runs.edges[1] < _FEWEST_FRAMES  # its glitches may go unseen, so the frames after it must outvote them
    first = slice(_ROUGH_FRAMES) if is_short else _first_frames(signal[: runs.edges[1]], time, model)
    past = start
    if is_first:
        pair = runs.edges[1] == 2 and usable[0]
        level = signal[:2].min(axis=0) if pair else median(signal[first])
        past = np.where(np.isnan(start), _past(level[None], model), start)
    hidden = ~known
    noise = 0.0
    if settings:
        glitch, hidden, smooth, noise = _glitches_under_memory(filled, known, time, runs, usable, settings, model, past)
    if is_first and (pair or not is_short):
        first = slice(2) if pair else first
        unhit = _past(np.where(glitch[first], np.nan, signal[first]), model)
        past = np.where(glitch[first].all(axis=0) | np.isfinite(start), past, unhit)
    corrected, state = transients.advance(filled, time, model, past, hidden, smooth, _NOISY * noise)
    return np.where(known & ~glitch, corrected, np.float32(np.nan)), glitch, state


def piece_edges(run_edges: Ints, usable: Bools, size: int) -> Ints:
    """Where to cut the frames into pieces of about this size: after a position, unless that is much longer."""
    frames = int(run_edges[-1])
    wanted = np.linspace(0, frames, -(-frames // size) + 1).round().astype(int)[1:-1]
    ends = np.append(run_edges[1:][usable], frames)
    nearest = ends[np.abs(ends - wanted[:, None]).argmin(axis=1)]
    return np.unique([0, *np.where(np.abs(nearest - wanted) <= size // 4, nearest, wanted), frames])


def clean(
    signal: Floats,
    time: Floats,
    runs: glitches.Runs,
    usable: Bools,
    settings: glitches.Settings | None,
    model: transients.Model | None,
    past: Floats | None = None,
    piece: int = PIECE,
) -> tuple[Floats, Bools]:
    """The corrected frames, NaN at glitches, and where those are. None leaves that correction out.

    The steep start of a transient looks like a glitch, and a glitch must leave no memory. So the memory of a
    smoothed signal is taken out first, glitches are found in what is left, and the rest is inverted.
    Runs that are not `usable`, such as slews, only add to the memory. `past` is what each pixel saw before;
    where it is NaN, that is the light of the first frames. The work is done in pieces, which pass the memory on.
    """
    corrected = np.empty(signal.shape, np.float32)
    glitch = np.empty(signal.shape, bool)
    state = np.full(signal.shape[1], np.nan) if past is None else past
    for first, end in pairwise(piece_edges(runs.edges, usable, piece).tolist()):
        part, own = runs.part(first, end)
        corrected[first:end], glitch[first:end], state = _piece(
            signal[first:end], time[first : end + 1], part, usable[own], settings, model, state
        )
    return corrected, glitch


def means_under(
    signal: Floats,
    time: Floats,
    run_edges: Ints,
    usable: Bools,
    noise: Floats,
    models: list[tuple[transients.Model, Floats]],
) -> Floats:
    """By model, run and pixel: the corrected means. Each model comes with its past, as for `clean`."""
    sums = np.zeros((len(models), len(usable), signal.shape[1]))
    states: list[Floats] = []
    for first, end in pairwise(piece_edges(run_edges, usable, PIECE).tolist()):
        edges, own = part_of_runs(run_edges, first, end)
        smooth, _ = without_spikes(signal[first:end], edges, usable[own], noise[own])
        level = median(smooth[: _ROUGH_FRAMES if edges[1] > _ROUGH_FRAMES else edges[1]])[None]
        states = states or [np.where(np.isnan(past), _past(level, model), past) for model, past in models]
        for n, (model, _) in enumerate(models):
            light, states[n] = transients.advance(smooth, time[first : end + 1], model, states[n])
            sums[n, own] += np.add.reduceat(light, edges[:-1], dtype=float)
    return sums / np.diff(run_edges)[:, None]
