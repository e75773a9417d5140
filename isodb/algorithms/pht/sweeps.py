"""The rhythm and the geometry of P32's chopper sweeps (Tuffs & Gabriel 2003, sections 2.1 and 4.1)."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, Ints, changes, edges
from isodb.algorithms.pht.plateaus import RESPONSE_ERRORS

_FINEST = 6  # rows to a pixel's pitch
_LASTING = 2  # sweeps
_ON_ROW = 0.05  # pitches


class Clock(NamedTuple):
    """A sawtooth that runs on through slews and gaps. Plateau 0 is on step 1."""

    zero: float  # time of the first read-out of plateau 0
    dwell: float
    n_steps: int

    def plateau(self, time: Floats, interval: float) -> Ints:
        """The plateau of each read-out. `time` and the `interval` between read-outs are in the unit of `dwell`."""
        return np.floor((time - self.zero + interval / 2) / self.dwell).astype(np.int64)


def find_clock(time: Floats, step: Ints) -> Clock | None:
    """The rhythm that most of the recorded steps, counted from 1, keep; None if they do not sweep."""
    starts = np.flatnonzero(changes(step))
    time, step = time[starts], step[starts]
    onward = np.diff(step) == 1
    if onward.sum() < 3:
        return None
    dwell = float(np.quantile(np.diff(time)[onward], 0.5, method="lower"))
    counts = np.bincount(step)
    n_steps = int(np.flatnonzero(counts > counts.max() / 4).max())
    period = dwell * n_steps
    zeros = time - (step - 1) * dwell
    centre = np.angle(np.exp(2j * np.pi * zeros / period).sum()) * period / (2 * np.pi)
    zero = centre + np.quantile((zeros - centre + period / 2) % period - period / 2, 0.5, method="lower")
    return Clock(float(zero + np.floor((time[0] - zero) / period + 1e-9) * period), dwell, n_steps)


def slips(clock: Clock, time: Floats, step: Ints, interval: float) -> tuple[Floats, Ints]:
    """For each read-out: the time and the whole steps to add, so that the clock follows lasting changes of rhythm.

    Records that keep a new rhythm for some sweeps are believed. The time added never falls, so no two read-outs meet.
    """
    n_slots = round(clock.dwell / interval)
    starts = np.flatnonzero(changes(step))[1:]
    in_slots = np.round(((step[starts] - 1) * clock.dwell + clock.zero - time[starts]) / clock.dwell * n_slots)
    ahead = in_slots.astype(np.int64) % (n_slots * clock.n_steps)
    bounds = edges(changes(ahead))
    lasting = bounds[:-1][np.diff(bounds) >= _LASTING * clock.n_steps]
    if not len(lasting):
        return np.zeros(len(time)), np.zeros(len(time), np.int64)
    ahead = ahead[lasting]
    slots = np.cumsum(np.diff(ahead, prepend=0) % n_slots)
    which = np.maximum(np.searchsorted(starts[lasting], np.arange(len(time)), "right") - 1, 0)
    return (slots * clock.dwell / n_slots)[which], ((ahead - slots) // n_slots % clock.n_steps)[which]


class Axis(NamedTuple):
    """Evenly spaced directions, in arcsec."""

    first: float
    spacing: float

    def nearest(self, places: Floats) -> Ints:
        """The number of the cell nearest to each place along the axis, in arcsec."""
        return np.round((places - self.first) / self.spacing).astype(np.int64)


def fit_axis(places: Floats, spacing: float) -> Axis:
    """The lattice of about this spacing that the places lie on, from the lowest of them."""
    phase = np.angle(np.exp(2j * np.pi * places / spacing).sum()) * spacing / (2 * np.pi)
    index = Axis(phase, spacing).nearest(places)
    index -= index.min()
    if not index.any():
        return Axis(float(places.mean()), spacing)
    spacing, first = np.polyfit(index, places, 1)
    return Axis(float(first), float(spacing))


def fit_rows(places: Floats, pitch: float) -> Axis:
    """The coarsest lattice, at a whole fraction of the pixels' pitch, that holds the places along Z."""
    for parts in range(1, _FINEST + 1):
        axis = fit_axis(places, pitch / parts)
        if np.quantile(np.abs(places - axis.first - axis.nearest(places) * axis.spacing), 0.9) < _ON_ROW * pitch:
            break
    return axis


def mean_views(rows: pl.DataFrame, from_scatter: bool) -> pl.DataFrame:
    """The mean of each pixel's views of a direction, weighted by exposure. `rows` are a level as in `plateaus`.

    `from_scatter` takes the error of three views or more from their scatter, which tells more than the read noise.
    """
    weight = pl.col("exposure") / pl.col("exposure").sum()
    mean = (weight * pl.col("value")).sum()
    n = pl.len()
    noise = ((weight * pl.col("error")) ** 2).sum().sqrt()
    scatter = (((weight * (pl.col("value") - mean)) ** 2).sum() * n / (n - 1)).sqrt()
    return rows.group_by("pixel", "direction", maintain_order=True).agg(
        pl.col("y", "z", "offset_err", "scale_err", "model_err", "drift", *RESPONSE_ERRORS).mean(),
        pl.col("reference_ra", "reference_dec", "roll", "size", "calibration").first(),
        pl.col("status", "corrections").bitwise_or(),
        pl.col("exposure").sum(),
        value=mean,
        error=pl.when((n > 2) & from_scatter).then(scatter).otherwise(noise),
    )
