"""Groups and scans, and the dark and response that hold for them (sections 4.4.1.1, 4.4.1.2 and 4.4.2)."""

from typing import NamedTuple

import numpy as np
import scipy

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, divide, edges
from isodb.algorithms.statistics import Mean

_CERTAIN = 4.0  # sigmas
_AT_REST = 3.0  # grating positions: more than the measured one flickers, and under a tenth of a resolution element
_USUAL_DRIFT = 0.15 / 3600  # per second: the rms of a response's drift, before the scans have measured it
_WANDER = 0.01  # by which two sound flashes may differ beyond the drift and their errors
_BAD_FLASHES, _BAD_BY = 0.05, 0.15  # their share, and the rms of their relative miss


class Bracket(NamedTuple):
    """The measurements before and after each time, by time and detector. Beyond the last, both are the nearest."""

    before: Floats
    after: Floats
    time_before: Floats
    time_after: Floats
    error: Floats  # the larger of the two

    @property
    def enclosed(self) -> Bools:
        """By group and detector: whether there is a flash on both sides."""
        return self.time_after > self.time_before

    @property
    def slope(self) -> Floats:
        """The value's change per unit of time between the two flashes; NaN without both."""
        return divide(self.after - self.before, self.time_after - self.time_before)

    def at(self, time: Floats) -> Floats:
        """The value by group and detector, interpolated to each group's `time`."""
        return self.before + np.nan_to_num(self.slope) * (time[:, None] - self.time_before)


def bracket(flash_time: Floats, value: Floats, error: Floats, next_flash: Ints, first: Ints, stop: Ints) -> Bracket:
    """Find the flashes around each time. Values are by flash and detector, and NaN is passed over.

    Each time comes just before the flash `next_flash`, and may use the flashes from `first` up to `stop`.
    """
    n, known = len(value), np.isfinite(value)
    number, nothing = np.arange(n)[:, None], np.ones((1, value.shape[1]), int)
    before = np.maximum.accumulate(np.vstack([-nothing, np.where(known, number, -1)]))[next_flash]
    after = np.minimum.accumulate(np.vstack([np.where(known, number, n), n * nothing])[::-1])[::-1][next_flash]
    # Without any flash, both places are that of a last row of NaN.
    before, after = np.where(before < first[:, None], n, before), np.where(after < stop[:, None], after, n)
    pair = np.array([np.where(before == n, after, before), np.where(after == n, before, after)])
    values, errors = (np.vstack([own, np.nan * nothing])[pair, np.arange(value.shape[1])] for own in (value, error))
    times = np.append(flash_time, np.nan)[pair]
    return Bracket(values[0], values[1], times[0], times[1], errors.max(axis=0))


def doubt_flashes(responses: Bracket, rate: Floats, rate_error: Floats, itk_per_second: float) -> Bracket:
    """The responses, with a bad flash mended where that explains their difference better than the scans' drift (1/s).

    Particle hits only raise the response (section 4.5.1), so the higher flash is taken for the bad one. It may have
    been the other, and so the error grows to half of what the drift leaves unexplained.
    """
    seconds = (responses.time_after - responses.time_before) / itk_per_second
    change = np.log(responses.after / responses.before)
    weight = np.nan_to_num(divide(np.ones_like(rate), rate_error**2))
    variance = 1 / (weight + _USUAL_DRIFT**-2)
    drifted = np.nan_to_num(rate) * weight * variance * seconds
    gap = change - np.clip(drifted, np.minimum(change, 0), np.maximum(change, 0))
    sound = variance * seconds**2 + 2 * (responses.error / responses.before) ** 2 + _WANDER**2
    bad = sound + _BAD_BY**2
    log_odds = gap**2 / 2 * (1 / sound - 1 / bad) + np.log(sound / bad) / 2 + scipy.special.logit(_BAD_FLASHES)
    chance = np.nan_to_num(scipy.special.expit(log_odds))
    shift = np.where(chance > 0.5, gap, 0)
    return responses._replace(
        before=responses.before * np.exp(np.minimum(shift, 0)),
        after=responses.after * np.exp(-np.maximum(shift, 0)),
        error=np.hypot(responses.error, np.sqrt(chance) * np.nan_to_num(gap) / 2 * responses.before),
    )


def new_lines(scan: Ints, commanded: Ints) -> Bools:
    """True where a scan starts whose range does not touch that of the scan before it.

    Raw files do not number the lines of an L02 or L04; this finds where one gives way to the next, or to another order.
    """
    first = edges(changes(scan))[:-1]
    low = np.minimum.reduceat(commanded, first)
    high = np.maximum.reduceat(commanded, first)
    starts = np.zeros(len(scan), bool)
    starts[first[1:]] = (low[1:] > high[:-1]) | (high[1:] < low[:-1])
    return starts


def takes_fixed_dark(mean_current: Floats, measured: Floats, fixed: Floats) -> Bools:
    """Whether each scan takes the fixed dark by the original rule (all in A).

    It does where no closed flash measured one, or where that one leaves the scan negative and the fixed one less so.
    Noise alone makes half the scans of blank sky negative, so this raises faint fluxes.
    """
    return np.isnan(measured) | ((mean_current < measured) & (fixed < measured))


def is_too_high(level: Mean, measured: Floats, error: Floats, fixed: Floats) -> Bools:
    """Whether a measured dark lies certainly above the mean photocurrent `level`, and the fixed one nearer (A)."""
    is_certain = measured - level.value > _CERTAIN * np.hypot(error, np.nan_to_num(level.error))
    return is_certain & (np.abs(fixed - level.value) < measured - level.value)


def new_settings(position: Floats) -> Bools:
    """True where the grating, which rests during a Fabry-Perot's scans, has moved on. NaN counts as at rest."""
    known = np.flatnonzero(np.isfinite(position))
    starts = np.zeros(len(position), bool)
    starts[known[1:]] = np.abs(np.diff(position[known])) > _AT_REST
    return starts
