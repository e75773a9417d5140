"""The pixels whose steps of light can show the array's memory, for `memory_fit`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, spread
from isodb.algorithms.cam import tails, transients
from isodb.algorithms.cam.medians import run_medians
from isodb.algorithms.cam.noise import scatter
from isodb.algorithms.statistics import median

UNEVEN = 0.03  # of the correction: pixels differ by so much, which counts as noise
ABOVE_SKY = 1.25  # times the sky: no blank pixel is so bright, whatever its flat

_STEP = 6.0  # times the noise of a frame, from which a pixel is fitted
_SHORT = 7  # frames
_JITTER = 0.02  # of a source's signal, at least; it counts as noise
_SHOWS_JITTER, _FEWEST_BENDS = 20.0, 12  # times the noise of a frame, and the number of such samples
_GROUPS, _BLANK = 4, 0.7  # means of blank pixels, and the share of the array that goes into them
_CLIP = 2.0  # times the noise of a frame
_DRIFT = 0.01  # of the sky, which those means show and single pixels hardly do
_ARRIVAL = 2.0  # times the noise of a frame: the least light whose arrival is fitted


class Frames(NamedTuple):
    """The first frames of an observation, by frame and pixel, in ADU/G/s."""

    signal: Floats  # with glitches replaced; pixels with a NaN are passed over
    hit: Bools
    time: Floats
    edges: Ints
    usable: Bools  # by run: its light is steady
    noise: Floats  # of a frame in each run

    @property
    def steady(self) -> Bools:
        """The runs that can show a transient."""
        return self.usable & (np.diff(self.edges) > 2) & (self.noise > 0)

    def levels(self) -> Floats:
        """By run and pixel. In a short run, a glitch and its tail may be the most."""
        is_short = (np.diff(self.edges) < _SHORT)[:, None]
        lowest = np.minimum.reduceat(self.signal, self.edges[:-1])
        return np.where(is_short, lowest, run_medians(self.signal, self.edges))


class Steps(NamedTuple):
    """The series of the pixels that saw steps, by frame and pixel."""

    pixels: Ints
    signal: Floats  # with glitches replaced
    sigma: Floats  # infinite where a sample does not count
    time: Floats
    edges: Ints
    idle: Bools  # by frame: its light need not be steady
    lowest: Floats  # each pixel's faintest level, or the first sky if that is fainter


def run_sums(values: np.ndarray, run_edges: Ints) -> Floats:
    """Over the frames of each run."""
    return np.add.reduceat(values, run_edges[:-1], axis=0)


def _heights(frames: Frames, levels: Floats) -> Floats:
    """Each pixel's largest step between positions, over the noise of a frame."""
    usable = frames.steady
    return np.nan_to_num(np.abs(np.diff(levels[usable], axis=0)) / frames.noise[usable][1:, None]).max(axis=0)


def _jitter(steady: Floats, run_edges: Ints, sources: Floats, noise: Floats) -> float:
    """By what share of their light bright pixels change from frame to frame. With small pixels, that is a tenth.

    `steady` has frames whose memory is roughly taken out; `sources` and `noise` are by run.
    """
    bright = spread(np.where(sources > _SHOWS_JITTER * noise[:, None], sources, np.nan), run_edges)
    run = spread(np.arange(len(sources)), run_edges)
    bends = (np.diff(steady, 2, axis=0) / bright[1:-1])[run[2:] == run[:-2]] / np.sqrt(6)
    bends = bends[np.isfinite(bends)]
    return max(float(scatter(bends)), _JITTER) if len(bends) >= _FEWEST_BENDS else _JITTER


def _highest(
    frames: Frames, levels: Floats, heights: Callable[[Floats], Floats], guess: transients.Model, most: int
) -> Steps | None:
    """The `most` pixels whose `heights` exceed 1 by the most."""
    signal, hit, time, edges, _, noise = frames
    pixels = np.flatnonzero((heights(levels) > 1) & np.isfinite(signal).all(axis=0))
    if not len(pixels):
        return None
    # The tail of a hit is a step too, and would pass for a memory of the wrong kind.
    sky = median(levels.T)[:, None]
    idle = spread(~frames.steady, edges)
    signal, hit, levels = signal[:, pixels], hit[:, pixels], levels[:, pixels]
    light = transients.invert(signal, time, guess.of(pixels), signal[0])
    unhit = np.where(hit | idle[:, None], np.float32(np.nan), light)
    tail = tails.find(unhit, hit, time[: len(hit)], edges, levels - sky, noise / np.mean(guess.instant))
    height = heights(np.where(run_sums(tail, edges) > 0, np.nan, levels))
    best = np.sort(np.argsort(-height, kind="stable")[: min(most, (height > 1).sum())])
    if not len(best):
        return None
    signal, light, hit, levels = signal[:, best], light[:, best], (hit | tail)[:, best], levels[:, best]
    sources = np.maximum(levels - 1.2 * sky, 0)
    steady = np.where(hit | idle[:, None], np.nan, light * np.mean(guess.instant))
    unrest = _jitter(steady, edges, sources, noise) * sources
    sigma = np.hypot(spread(np.hypot(noise[:, None], unrest), edges), UNEVEN * (light - signal))
    sigma[hit | idle[:, None]] = np.inf
    sigma[1:][hit[:-1]] = np.inf
    # A pixel that stays on a source, as in a CVF scan, never shows what it may have seen before.
    lowest = np.minimum(levels[frames.steady].min(axis=0), sky[frames.steady][0])
    return Steps(pixels[best], signal, sigma, time, edges, idle, lowest)


def _of_sky(frames: Frames, levels: Floats, guess: transients.Model) -> Steps | None:
    """Means of blank pixels, which show a step of the whole sky far better than any one of them."""
    sky = median(levels.T)[:, None]
    away = np.where(np.isfinite(frames.signal).all(axis=0), np.abs(levels - sky)[frames.steady].max(axis=0), np.inf)
    size = int(_BLANK * np.isfinite(away).sum()) // _GROUPS
    # A smaller step of the sky may be the slow drift.
    is_step = np.ptp(sky[frames.steady]) > (ABOVE_SKY - 1) * np.abs(sky[frames.steady]).max()
    if not is_step or _heights(frames, sky)[0] * np.sqrt(size) <= _STEP:
        return None
    members = np.argsort(away, kind="stable")[: size * _GROUPS].reshape(size, _GROUPS)
    own_levels = spread(levels[:, members], frames.edges)
    changes = frames.signal[:, members] - own_levels
    # The tail of one hit would show in a plain mean.
    usual = np.median(changes, axis=1, keepdims=True)
    limit = _CLIP * spread(frames.noise, frames.edges)[:, None, None]
    signal = (own_levels + usual + np.clip(changes - usual, -limit, limit)).mean(axis=1)
    light = transients.invert(signal, frames.time, guess, signal[0])
    noise = spread(np.hypot(frames.noise[:, None] / np.sqrt(size), _DRIFT * sky), frames.edges)
    idle = spread(~frames.steady, frames.edges)
    sigma = np.where(idle[:, None], np.inf, np.hypot(noise, UNEVEN * (light - signal)))
    lowest = run_medians(signal, frames.edges)[frames.steady].min(axis=0)
    return Steps(members[0], signal, sigma, frames.time, frames.edges, idle, lowest)


def between_runs(frames: Frames, guess: transients.Model, most: int, with_sky: bool = False) -> Steps | None:
    """The `most` pixels with the largest steps; None if there is none.

    `with_sky` adds means of blank pixels, for constants that all pixels share.
    """
    if frames.steady.sum() < 2:
        return None
    levels = frames.levels()
    found = _highest(frames, levels, lambda own: _heights(frames, own) / _STEP, guess, most)
    sky = _of_sky(frames, levels, guess) if with_sky else None
    if not (found and sky):
        return found or sky
    by_pixel = ("pixels", "signal", "sigma", "lowest")
    return found._replace(**{name: np.hstack([getattr(found, name), getattr(sky, name)]) for name in by_pixel})


def at_start(frames: Frames, guess: transients.Model, most: int) -> Steps | None:
    """The `most` brightest pixels of the first run: they saw a step, if their source had just come into view."""
    if not frames.steady[0]:
        return None
    levels = frames.levels()
    brightest_blank = ABOVE_SKY * max(float(median(levels[0])), 0)

    def heights(own: Floats) -> Floats:
        return np.nan_to_num(own[0] - brightest_blank) / (_ARRIVAL * frames.noise[0])

    return _highest(frames, levels, heights, guess, most)
