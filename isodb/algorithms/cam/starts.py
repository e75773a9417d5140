"""What the array saw before the first frame (section 6.4, assumption 1).

The paper takes the first frames' light to have been there for ever. If the source had only just come into view, the
corrected signal then still rises, which tells the true past as well as the noise allows.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, spread
from isodb.algorithms.cam import tails, transients
from isodb.algorithms.cam.noise import scatter
from isodb.algorithms.cam.runs import run_statistics
from isodb.algorithms.statistics import median

_SURE = 4.0  # sigmas
_SOURCE, _LIKELY = 3.0, 2.5  # sigmas
_LARGEST_SHARE, _TOLD = 0.45, 0.3
_ROUNDS = 7  # each changes the past by a factor of 3 at most
_MODELLED = 0.3  # of what a fitted past changes
_FIRST = 3  # frames
_NUDGE = 0.02  # of the past, for slopes


class Start(NamedTuple):
    """What the past means for the means, by run and pixel."""

    shift: Floats  # that the frames ask for; NaN where that was certain, and has been made
    error: Floats  # of that
    share: Floats  # by which the mean falls if its past was brighter by 1


class _Trend(NamedTuple):
    change: Floats  # of each pixel's past, that makes its corrected signal steadiest
    error: Floats
    slopes: Floats  # of each run's mean with the past
    light: Floats  # the corrected frames, before that change


def _trend(
    signal: Floats, time: Floats, run_edges: Ints, sigma: Floats, model: transients.Model, past: Floats, common: Floats
) -> _Trend:
    """`sigma` is NaN for samples that do not count. The trend that is `common` to all pixels is left alone."""

    def within_runs(values: Floats) -> Floats:
        values = np.where(np.isnan(sigma), np.nan, values)
        return (values - spread(run_statistics(values, run_edges).value, run_edges)) / sigma

    nudge = _NUDGE * np.abs(past) + model.faintest
    light, other = (transients.invert(signal, time, model, past + n * nudge) for n in (0, 1))
    slope = (other - light) / nudge
    shape, rest = within_runs(slope), within_runs(light - common)
    information = np.maximum(np.nansum(shape**2, axis=0), 1e-12)
    change = -np.nansum(shape * rest, axis=0) / information
    # A source jitters, and is noisier than the background.
    unrest = np.fmax(scatter(rest + change * shape), 1)
    return _Trend(change, unrest / np.sqrt(information), run_statistics(slope, run_edges).value, light)


def fit(
    signal: Floats, hit: Bools, time: Floats, run_edges: Ints, noise: Floats, model: transients.Model
) -> tuple[Floats, Start]:
    """The past in ADU/G/s of the pixels whose first frames show it, or else NaN, and what is left open.

    `signal` has no NaN, and its glitches, which `hit` marks, are replaced. `noise` is that of one frame in each
    run, or NaN to pass that run by.
    """
    noise = noise / np.mean(model.instant)
    sigma = np.where(hit, np.nan, spread(noise, run_edges)[:, None])
    first = np.median(signal[:_FIRST], axis=0)
    light = transients.invert(signal, time, model, first)
    levels = run_statistics(light, run_edges).value
    common = median((light - spread(levels, run_edges)).T)[:, None]
    sources = levels - median(levels.T)[:, None]
    change, error, slopes, light = _trend(signal, time, run_edges, sigma, model, first, common)
    past = np.full(len(first), np.nan)
    # On blank sky, a trend is more likely what is left of a hit.
    is_source = (sources > noise[:, None]).any(axis=0)
    if len(own := np.flatnonzero(is_source & (np.abs(change) > _SURE * error))):
        for is_masked in (False, True):
            past[own] = first[own]
            for done in range(_ROUNDS):
                found = _trend(signal[:, own], time, run_edges, sigma[:, own], model.of(own), past[own], common)
                if not done:
                    change[own], error[own], slopes[:, own] = found[:3]
                past[own] = np.clip(
                    past[own] + found.change, np.minimum(past[own] / 3, past[own]), 3 * np.abs(past[own])
                )
            if not is_masked:  # the tail of a hit is a trend too, but one that no past explains
                unhit = np.where(np.isnan(sigma[:, own]), np.nan, found.light - common)
                tail = tails.find(unhit, hit[:, own], time[: len(hit)], run_edges, sources[:, own], noise)
                sigma[:, own] = np.where(tail, np.nan, sigma[:, own])
        is_sure = np.abs(change[own]) > _SURE * error[own]
        past[own[~is_sure]] = np.nan
        error[own[is_sure]], slopes[:, own[is_sure]] = found.error[is_sure], found.slopes[:, is_sure]
    shift = np.where(np.isnan(past), slopes * change, np.nan)
    # A past that differs from the first frames is found only as well as the model holds.
    moved = transients.invert(signal, time, model, np.where(np.isnan(past), first, past)) - light
    doubt = _MODELLED * np.nan_to_num(run_statistics(moved, run_edges).value)
    return past, Start(shift, np.hypot(slopes * error, doubt), -slopes)


def pooled(sources: Floats, start: Start) -> tuple[Floats, Floats]:
    """What to add to images for their start, and its error, from the images above their background.

    The pixels that are too faint to show their own past share one: the sources were in view before, or they were
    not, or it lies between. Together, they may tell which.
    """
    share = np.clip(start.share, 0, _LARGEST_SHARE)
    is_open = np.isfinite(start.shift)
    unseen = np.nan_to_num(sources * share / (1 - share))
    is_source = sources > _SOURCE * scatter(sources.T)[:, None]
    weight = np.nan_to_num(divide(is_open * is_source * unseen, start.error**2))
    information = 1 + float((weight * unseen).sum())
    part, error = np.clip((weight * np.nan_to_num(start.shift)).sum() / information, 0, 1), information**-0.5
    made = part * (is_open & is_source) * (part > _LIKELY * error)
    doubt = np.where(
        is_open, np.sqrt((part - made) ** 2 + error**2 + (_MODELLED * made) ** 2) * unseen, start.error * is_source
    )
    # Frames that span a small part of a time constant tell the past only as far as the model is exact.
    untold = np.clip(2 * (share - _TOLD), 0, None) * unseen
    return made * unseen, np.copysign(np.hypot(doubt, untold), unseen)
