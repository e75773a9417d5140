"""The rhythm and the geometry of P32's chopper sweeps (Tuffs & Gabriel 2003, sections 2.1 and 4.1)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, changes

_FINEST = 6  # rows to a pixel's pitch
_ON_ROW = 0.05  # pitches


class Clock(NamedTuple):
    """A sawtooth that runs on through slews and gaps. Plateau 0 is on step 1."""

    zero: float  # time of the first read-out of plateau 0
    dwell: float
    n_steps: int

    def plateau(self, time: Floats, interval: float) -> Ints:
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


class Axis(NamedTuple):
    """Evenly spaced directions, in arcsec."""

    first: float
    spacing: float

    def nearest(self, places: Floats) -> Ints:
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
