"""Cosmic-ray hits, found by the multiresolution median transform (section 2)."""

from functools import cache
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, spread
from isodb.algorithms.cam import jitter
from isodb.algorithms.cam.medians import run_medians, running_median
from isodb.algorithms.cam.noise import scatter
from isodb.algorithms.cam.runs import part_of_runs, run_statistics
from isodb.algorithms.statistics import SIGMA_PER_MAD

_OWN_SIGMAS = 2.5  # a sample that lies closer to the smooth signal only stands next to a glitch
_LARGEST_RATIO = 9.0  # of a variance to the model's: what is above does not pull the fit further
_PRIOR_FRAMES = 50  # a pixel with fewer frames than this is given the array's noise more than its own
_LONG = 3  # scales, or nine frames, from which a pixel shows its own scatter in spite of glitches
_MARGIN = 1.5  # for the error of that scatter
_LARGER, _MOST_JITTER = 3.0, 25.0  # times the median of the variances that sources show, and the expected one
_RESTLESS = 9.0  # times the expected variance: no longer chance
_PAIR_UNREST = 0.1  # of a source's signal, by which jitter and memory may part two frames
_FIT_ROUNDS, _MASK_ROUNDS = 4, 2


class Runs(NamedTuple):
    """The configurations, with one value for each."""

    edges: Ints
    readout: Ints  # equal where the noise is: for equal integration time, gain and accumulation
    least_noise: Floats  # that of rounding to whole ADU
    photon_noise: Floats  # expected variance for each unit of signal
    jitter_pixels: Floats  # expected rms
    jitter_beams: Floats

    def part(self, first: int, end: int) -> tuple["Runs", slice]:
        """The runs of these frames, cut to them, and which of all runs they are."""
        edges, own = part_of_runs(self.edges, first, end)
        return Runs(edges, *(values[own] for values in self[1:])), own  # type: ignore[arg-type]


class Settings(NamedTuple):
    """How glitches are searched for (section 2.3)."""

    sigmas: float = 4.0  # k of eq. 2
    most_scales: int = 4
    protect_sources: bool = True


def scale_count(frames: Ints, most: int) -> Ints:
    """Scale j takes the median of 2^j + 1 frames, which must fit into the position."""
    return np.minimum(np.log2(np.maximum(frames - 1, 1)).astype(int), most)


def smoothed(values: Floats, run_edges: Ints, scale: int) -> Floats:
    """c_(j+1) of section 2.2 within each run, or the last that the run is long enough for."""
    scales = scale_count(np.diff(run_edges), scale)
    widths = np.where(scales > 0, 2**scales + 1, 1)
    return running_median(values, *(spread(part, run_edges) for part in (widths, run_edges[:-1], run_edges[1:])))


def steady(values: Floats, run_edges: Ints, scale: int) -> Floats:
    """As `smoothed`, with the lower frame for a run of two, since glitches are positive."""
    smooth = smoothed(values, run_edges, scale)
    first = run_edges[:-1][np.diff(run_edges) == 2]
    smooth[first] = smooth[first + 1] = np.minimum(values[first], values[first + 1])
    return smooth


def transform(values: Floats, run_edges: Ints, most: int) -> list[Floats]:
    """c_1, c_2, ...: their differences are the w_j, and the last is c_p."""
    scales = scale_count(np.diff(run_edges), most).max()
    return [values, *(smoothed(values, run_edges, scale) for scale in range(1, scales + 1))]


@cache
def scale_noise(scales: int) -> tuple[Floats, Floats]:
    """For white noise of rms 1, that of each w_j, and of the sums of the first 0, 1, 2, ... of them."""
    noise = np.random.default_rng(0).standard_normal((2**scales + 256, 1024), np.float32)
    smooth = np.stack(transform(noise, np.array([0, len(noise)]), scales))
    return np.diff(smooth, axis=0).std(axis=(1, 2)), (noise - smooth).std(axis=(1, 2))


def _fit_noise(level: Floats, variance: Floats, weight: Floats, least_slope: float) -> Floats:
    """Variance as read noise plus a share of the signal, times a factor for each pixel. `weight` counts frames."""
    if not (variance[weight > 0] > 0).any():
        return np.zeros(level.shape)
    model = np.full(level.shape, np.median(variance[(weight > 0) & (variance > 0)]))
    for _ in range(_FIT_ROUNDS):
        capped = np.minimum(variance, _LARGEST_RATIO * model)
        share = weight / model**2
        centre = np.average(level, weights=share)
        average = np.average(capped, weights=share)
        away = level - centre
        slope = np.nan_to_num(divide((share * away * capped).sum(), (share * away**2).sum()))
        # An even background does not tell the slope, and read noise is never negligible.
        model = average + min(max(float(slope), least_slope), 0.99 * average / max(centre, 1e-9)) * away
    ratio = np.minimum(variance / model, _LARGEST_RATIO)
    return model * ((weight * ratio).sum(axis=0) + _PRIOR_FRAMES) / (weight.sum(axis=0) + _PRIOR_FRAMES)


def _noise(level: Floats, variance: Floats, weight: Floats, runs: Runs) -> Floats:
    model = np.empty(level.shape)
    for readout in np.unique(runs.readout):
        own = runs.readout == readout
        model[own] = _fit_noise(
            np.fmax(level[own], 0), np.fmax(variance[own], 0), weight[own], runs.photon_noise[own][0]
        )
    return np.maximum(model, runs.least_noise[:, None] ** 2)


def _swamped(values: Floats, glitch: Bools, level: Floats, run_edges: Ints) -> Bools:
    """Where most of a run is hit, so that its median is a glitch too: it lies far above the lowest sample.

    A transient also spreads a run, but by less than half of the step before it.
    """
    drop = level - np.minimum.reduceat(values, run_edges[:-1])
    step = np.abs(np.diff(level, axis=0, prepend=level[:1]))
    return (run_statistics(glitch.astype(np.float32), run_edges).value > 0.5) & (drop > step / 2)


def _in_pairs(values: Floats, first: Ints, runs: Runs, settings: Settings) -> Bools:
    """For the runs of two frames, which begin at `first`: whether each frame stands out above the other."""
    own = np.searchsorted(runs.edges, first)
    change = values[first + 1] - values[first]
    change -= np.median(change, axis=1, keepdims=True)
    lower = np.minimum(values[first], values[first + 1])
    variance = np.maximum(scatter(change.T, runs.least_noise[own] * np.sqrt(12)), runs.least_noise[own])[:, None] ** 2
    if settings.protect_sources:
        source = np.maximum(lower - np.median(lower, axis=1, keepdims=True), 0) * jitter.on_sources(lower)
        variance = variance + (_PAIR_UNREST * source) ** 2
    limit = settings.sigmas * np.sqrt(variance)
    return np.stack([-change > limit, change > limit])


def find(values: Floats, known: Bools, runs: Runs, settings: Settings) -> tuple[Bools, Floats]:
    """Which samples are glitches, and the smooth signal c_p. `values` has no NaN; `known` says which are real.

    Of two frames, one is a glitch if it lies far above the other. A run of one frame has none.
    """
    glitch, smooth = _by_transform(values, known, runs, settings)
    if len(first := runs.edges[:-1][np.diff(runs.edges) == 2]):
        both = np.stack([first, first + 1])
        glitch[both] = _in_pairs(values, first, runs, settings) & known[both].all(axis=0)
        smooth = smooth.copy()
        smooth[both] = np.where(glitch[both].any(axis=0), values[both].min(axis=0), values[both].mean(axis=0))
    return glitch, smooth


def _by_transform(values: Floats, known: Bools, runs: Runs, settings: Settings) -> tuple[Bools, Floats]:
    """A sample is a glitch if one of its coefficients is significant (eq. 2), or their sum.

    Runs of fewer than three frames have none. To protect sources, what jitter can do counts as noise, as does a
    restless pixel's scatter.
    """
    smooth = transform(values, runs.edges, settings.most_scales)
    if len(smooth) == 1:
        return np.zeros(values.shape, bool), values
    scales = scale_count(np.diff(runs.edges), settings.most_scales)
    of_scale, of_sum = scale_noise(len(smooth) - 1)
    excess = values - smooth[-1]
    excess /= spread(np.where(scales > 0, of_sum[scales], 1), runs.edges)[:, None]
    excess[~known] = np.nan
    distance = np.abs(excess)
    # The noise below which a sample is a glitch.
    strength = distance.copy()
    for finer, coarser, noise in zip(smooth, smooth[1:], of_scale, strict=False):
        np.maximum(strength, np.abs(finer - coarser) / noise, out=strength)
    strength = np.minimum(strength / settings.sigmas, distance / min(_OWN_SIGMAS, settings.sigmas))

    levels = run_statistics(np.where(known, smooth[-1], np.nan), runs.edges)
    # Glitches are positive, so the samples below the smooth signal show the noise best.
    variance = own_variance = (SIGMA_PER_MAD * run_medians(np.where(excess < 0, distance, np.nan), runs.edges)) ** 2
    is_source = jitter.on_sources(levels.value)
    is_long = (scales >= _LONG)[:, None]
    weight = np.where((scales > 0)[:, None] & ~is_source, levels.n, 0.0)
    shaken = is_source * jitter.variance(levels.value.astype(np.float32), runs.jitter_pixels, runs.jitter_beams)
    for done in range(1, _MASK_ROUNDS + 1):
        allowed = _noise(levels.value, variance, weight, runs)
        if settings.protect_sources:
            # A long run shows what a source's pixel needs, and short ones show together if the jitter is larger.
            shows = (shaken > allowed) & (own_variance > 0)
            larger = max(_LARGER * np.median(own_variance[shows] / shaken[shows]), 1) if shows.sum() > 4 else 1
            allowed += np.where(is_long, np.fmin(_MOST_JITTER * shaken, _MARGIN * own_variance), larger * shaken)
            allowed = np.where(is_long & (own_variance > _RESTLESS * allowed), own_variance, allowed)
        glitch = strength > spread(np.sqrt(allowed).astype(np.float32), runs.edges)
        if done < _MASK_ROUNDS:  # glitches inflated the first estimate
            variance = run_statistics(np.where(glitch, np.nan, excess**2), runs.edges).value
    if ((scales > 0) & (scales < _LONG)).any():
        glitch |= spread(~is_long & _swamped(values, glitch, levels.value, runs.edges), runs.edges) & known
    return glitch, smooth[-1]
