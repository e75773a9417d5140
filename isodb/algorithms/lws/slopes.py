"""From detector words to the slope of each ramp: volts, glitches and the fit (sections 4.3.3 to 4.3.6)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import inlined, kernel, routine, summing_routine
from isodb.algorithms.lws.jumps import Rules, gradients, jump_to_rail, search, trimmed
from isodb.algorithms.lws.quadratics import Basis, basis_of, fit_quadratic, quadratic_of
from isodb.algorithms.lws.ramps import Ramps
from isodb.algorithms.routines import larger, smaller

# Planes of the arrays that the kernel fills.
SLOPE, SQUARES, LEVERAGE, CURVATURE, RAW_SLOPE, RAW_SQUARES = range(6)
N_AVAILABLE, N_IN_RANGE, N_FITTED, N_SPIKES, N_GLITCHES, SATURATED, FOLLOWS_GLITCH = range(7)
# Columns of the list of glitches.
RAMP, DETECTOR, DELAY, HEIGHT, RATIO = range(5)

_BLOCK = 64  # ramps that go through both passes together, so that the second finds them in the processor's cache
_ROUNDING = 6**-0.5  # scatter of the difference of two rounded read-outs, in their unit
_FEWEST_BEFORE_RAIL = 4  # read-outs that tell a jump out of range from a steep ramp


class Electronics(NamedTuple):
    """One value per detector, except where noted."""

    volts: Floats  # at the JF4's input per read-out unit, by detector and gain level (eq. 4.1)
    zero: float  # read-out of 0 V
    minimum: Floats
    maximum: Floats
    saturation: Floats  # V
    discard: Floats  # s, by ramp and detector


class _Work(NamedTuple):
    """The arguments of `fit_ramps`, the length of the longest ramp, and the planes that are to be filled."""

    words: Ints
    seconds: Floats
    ramps: Ramps
    interval: float
    electronics: Electronics
    rules: Rules
    longest: int
    values: Floats
    counts: Ints


@routine
def _keep(time: Floats, volts: Floats, n: int, spikes: Bools) -> int:
    """Close up the first n points over the spikes; return how many are left."""
    kept = 0
    for i in range(n):
        if not spikes[i]:
            time[kept], volts[kept] = time[i], volts[i]
            kept += 1
    return kept


@routine
def _span(seconds: Floats, ramps: Ramps, ramp: int, discard: float) -> tuple[int, int]:
    """The records of a ramp after the discard time, without the last one before a reset."""
    start, end = ramps.first[ramp], ramps.stop[ramp]
    reset = seconds[start]
    if ramps.slot[end - 1] == ramps.length[ramp] - 1:
        end -= 1
    while start < end and seconds[start] - reset < discard:
        start += 1
    return start, end


@summing_routine
def _times(seconds: Floats, x: Floats, rate: Floats) -> Basis:
    """Fill in the times from the middle, and one over the step after each. Returns their basis."""
    middle = (seconds[0] + seconds[-1]) / 2
    s1 = s2 = s3 = s4 = 0.0
    for i in range(len(seconds)):
        at = x[i] = seconds[i] - middle
        s1 += at
        s2 += at**2
        s3 += at**3
        s4 += at**4
    for i in range(len(seconds) - 1):
        rate[i] = 1 / (x[i + 1] - x[i])
    return basis_of(len(seconds), s1, s2, s3, s4)


@summing_routine
def _sums(
    words: Ints, detector: int, start: int, n: int, x: Floats, rate: Floats, departures: Floats
) -> tuple[float, float, float, float, float, float]:
    """Of n words less the first: the sums that `quadratic_of` takes, and those of departures and of their squares.

    A departure is that of a gradient from the chord's. Their squares are filled in.
    """
    own = words[detector, start : start + n]
    first = np.int32(own[0] & 0x7FFF)
    chord = ((own[n - 1] & 0x7FFF) - first) / (x[n - 1] - x[0])
    y0 = y1 = y2 = yy = total = squares = 0.0
    for i in range(n - 1):
        before = float(np.int32((own[i] & 0x7FFF) - first))
        y = float(np.int32((own[i + 1] & 0x7FFF) - first))
        xy = x[i + 1] * y
        y0 += y
        y1 += xy
        y2 += x[i + 1] * xy
        yy += y * y
        departure = (y - before) * rate[i] - chord
        total += departure
        square = departures[i] = departure * departure
        squares += square
    return y0, y1, y2, yy, total, squares


@inlined
def _fit_quiet(work: _Work, first_ramp: int, stop_ramp: int) -> None:
    """Fit the ramps that are in range at one gain and have no gradient to look at: nine in ten.

    It works in read-out units, and the detectors share what depends on time alone. Others keep N_FITTED at 0.
    """
    words, seconds, ramps, interval, electronics, rules, longest, values, counts = work
    x, rate, departures = np.empty(longest), np.empty(longest), np.empty(longest)
    per_unit, zero, lowest, highest, saturation, discard = electronics
    least_deviation = _ROUNDING / interval
    for ramp in range(first_ramp, stop_ramp):
        start = end = 0
        basis = Basis(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        for detector in range(len(words)):
            if detector == 0 or discard[ramp, detector] != discard[ramp, detector - 1]:
                start, end = _span(seconds, ramps, ramp, discard[ramp, detector])
                if end - start >= rules.fewest:
                    basis = _times(seconds[start:end], x, rate)
            n = end - start
            if n < rules.fewest:
                continue
            first, last = words[detector, start] & 0x7FFF, words[detector, end - 1] & 0x7FFF
            y0, y1, y2, yy, total, squares = _sums(words, detector, start, n, x, rate, departures)
            top = second = 0.0
            for i in range(n - 1):
                second = larger(second, smaller(top, departures[i]))
                top = larger(top, departures[i])
            # These are bounds, so that whatever is near a limit gets the full search.
            centre = total / (n - 1)
            wildest, other = np.sqrt(top) + abs(centre), np.sqrt(second) + abs(centre)
            shift, deviation = trimmed(n, squares - total * centre, wildest, other)
            if wildest - shift > 0.999 * rules.sigmas * larger(deviation, least_deviation):
                continue
            slope, residual, leverage, curvature = quadratic_of(basis, y0, y1, y2, yy)
            wander = 2 * np.sqrt(residual + curvature**2)  # no read-out lies farther from the chord
            gain = first >> 12
            low, high = min(first, last) - (gain << 12) - wander, max(first, last) - (gain << 12) + wander
            step = per_unit[detector, gain]
            is_saturated = (high - zero) * step > saturation[detector]
            is_in_range = low >= larger(lowest[detector], 0.0) and high <= smaller(highest[detector], 4095.0)
            if not is_in_range or is_saturated != ((low - zero) * step > saturation[detector]):
                continue
            values[SLOPE, ramp, detector] = values[RAW_SLOPE, ramp, detector] = slope * step
            values[SQUARES, ramp, detector] = values[RAW_SQUARES, ramp, detector] = residual * step**2
            values[LEVERAGE, ramp, detector] = leverage
            values[CURVATURE, ramp, detector] = curvature * step
            counts[N_AVAILABLE, ramp, detector] = counts[N_IN_RANGE, ramp, detector] = n
            counts[N_FITTED, ramp, detector] = n
            counts[SATURATED, ramp, detector] = is_saturated


@inlined
def _fit_others(work: _Work, first_ramp: int, stop_ramp: int, recovery: Floats, glitches: list[float]) -> None:
    """Search and fit the ramps that `_fit_quiet` has left, and add the rows of their glitches, end to end.

    `recovery` is the time up to which each detector is disturbed by its last glitch.
    """
    words, seconds, ramps, interval, electronics, rules, longest, values, counts = work
    time = np.empty(longest)
    volts = np.empty(longest)
    gradient = np.empty(longest)
    heights = np.empty(longest)
    spikes = np.empty(longest, np.bool_)

    first, _, length, slot = ramps
    for detector in range(len(words)):
        own_words = words[detector]
        per_unit = electronics.volts[detector]
        lowest = electronics.minimum[detector]
        highest = electronics.maximum[detector]
        for ramp in range(first_ramp, stop_ramp):
            reset = seconds[first[ramp]]
            counts[FOLLOWS_GLITCH, ramp, detector] = reset < recovery[detector]
            if counts[N_FITTED, ramp, detector]:
                continue
            start, end = _span(seconds, ramps, ramp, electronics.discard[ramp, detector])
            n = 0
            step = 0.0
            peak = -np.inf
            last = start
            for record in range(start, end):
                word = own_words[np.uint64(record)]
                readout = word & 0x0FFF
                if lowest <= readout <= highest:
                    step = per_unit[(word >> 12) & 7]
                    time[n] = seconds[np.uint64(record)] - reset
                    volts[n] = (readout - electronics.zero) * step
                    peak, last = larger(peak, volts[n]), record
                    n += 1
            counts[N_AVAILABLE, ramp, detector] = end - start
            counts[N_IN_RANGE, ramp, detector] = n
            counts[SATURATED, ramp, detector] = peak > electronics.saturation[detector]

            for plane in range(len(values)):
                values[plane, ramp, detector] = np.nan
            fit = (np.nan, np.nan, np.nan, np.nan)
            searched = False
            if n >= rules.fewest:
                fit = fit_quadratic(time, volts, n)
                values[RAW_SLOPE, ramp, detector] = fit[0]
                values[RAW_SQUARES, ramp, detector] = fit[1]
                slope, deviation, wildest = gradients(time, volts, n, gradient)
                # A quiet ramp can have no scatter at all, and then one digit would count as a glitch.
                limit = rules.sigmas * max(deviation, abs(step) * _ROUNDING / interval)
                if wildest > limit:
                    search(time, volts, gradient[: n - 1], slope, limit, rules, heights, spikes)
                    searched = True
            # The largest glitches leave no read-out in range to show them, yet they affect the next ramps most.
            if n >= _FEWEST_BEFORE_RAIL and last < end - 1 and slot[last + 1] == slot[last] + 1:
                if not searched:
                    heights[:n] = 0.0
                    spikes[:n] = False
                    searched = True
                if not heights[:n].any():
                    rail = ((own_words[last + 1] & 0x0FFF) - electronics.zero) * step
                    heights[n - 2] = jump_to_rail(volts, n, step, rail, rules)

            kept = n
            if searched:
                for point in range(n):
                    height = heights[point]
                    if height != 0:
                        counts[N_GLITCHES, ramp, detector] += 1
                        kept = 0 if rules.drop_ramp else min(kept, point)
                        # By time, not by count: ramps lost in a gap also let the detector recover.
                        affected = rules.after_positive if height > 0 else rules.after_negative
                        recovered = reset + (affected + 0.5) * length[ramp] * interval
                        recovery[detector] = max(recovery[detector], recovered)
                        railed = point == n - 2
                        rise = volts[point] - volts[0] if railed else volts[n - 1] - volts[0] - height
                        for value in (float(ramp), float(detector), time[point], height, height / abs(rise)):
                            glitches.append(value)
                counts[N_SPIKES, ramp, detector] = spikes[:n].sum()
                if rules.remove_spikes:
                    kept = _keep(time, volts, kept, spikes)
            if kept >= rules.fewest:
                counts[N_FITTED, ramp, detector] = kept
                if kept < n:
                    fit = fit_quadratic(time, volts, kept)
                for plane, value in enumerate(fit):  # SLOPE to CURVATURE
                    values[plane, ramp, detector] = value


@kernel
def _fit_all(work: _Work) -> Floats:
    """Returns the rows of the glitches, end to end."""
    recovery = np.empty(len(work.words))
    recovery[:] = -np.inf
    glitches = [0.0]
    n_ramps = len(work.ramps.first)
    for start in range(0, n_ramps, _BLOCK):
        stop = min(start + _BLOCK, n_ramps)
        _fit_quiet(work, start, stop)
        _fit_others(work, start, stop, recovery, glitches)
    rows = np.empty(len(glitches) - 1)  # the first only told the compiler the list's type
    for place in range(len(rows)):
        rows[place] = glitches[place + 1]
    return rows


def fit_ramps(
    words: Ints, seconds: Floats, ramps: Ramps, interval: float, electronics: Electronics, rules: Rules
) -> tuple[Floats, Ints, Floats]:
    """Deglitch and fit every ramp of every detector.

    `words` has one row per detector, `seconds` is the time of each record and `interval` its usual step.
    Returns planes of fitted values (volts and seconds) and planes of counts, both by ramp and detector, and
    the glitches, one per row. The constants above name the planes and columns.
    """
    values = np.empty((6, len(ramps.first), len(words)))
    counts = np.zeros((7, len(ramps.first), len(words)), np.int32)
    work = _Work(words, seconds, ramps, interval, electronics, rules, int(ramps.length.max(initial=0)), values, counts)
    glitches = _fit_all(work).reshape(-1, 5)
    return values, counts, glitches[np.argsort(glitches[:, DETECTOR].astype(np.int8), kind="stable")]
