"""From detector words to the slope of each ramp: volts, glitches and the fit (sections 4.3.3 to 4.3.6)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine
from isodb.algorithms.lws.ramps import Ramps

# Planes of the arrays that the kernel fills.
SLOPE, SQUARES, LEVERAGE, CURVATURE, RAW_SLOPE, RAW_SQUARES = range(6)
N_AVAILABLE, N_IN_RANGE, N_FITTED, N_SPIKES, N_GLITCHES, SATURATED, FOLLOWS_GLITCH = range(7)
# Columns of the list of glitches.
RAMP, DETECTOR, DELAY, HEIGHT, RATIO = range(5)

_SETTLING = 3  # read-outs that a slow glitch may take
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


class Rules(NamedTuple):
    """How glitches are found and handled (table 7.38)."""

    sigmas: float
    glitch_fraction: float
    spike_fraction: float
    after_positive: int
    after_negative: int
    drop_ramp: bool
    remove_spikes: bool
    fewest: int  # read-outs that a fit needs


@routine
def _larger(one: float, other: float) -> float:
    """One instruction, where `max` takes several to look out for NaN."""
    return one if one > other else other


@routine
def _smaller(one: float, other: float) -> float:
    return one if one < other else other


@routine
def _quadratic(
    n: int, of_time: tuple[float, float, float, float], of_volts: tuple[float, float, float, float]
) -> tuple[float, float, float, float]:
    """Quadratic least squares, from the sums of x to x^4 and of y, x y, x^2 y and y^2; x counts from the middle.

    Returns dV/dt between the first and last point (eq. 4.2 to 4.4), the sum of squared residuals, the variance of
    dV/dt per unit variance of a point, and the coefficient of the orthonormal quadratic.
    """
    s1, s2, s3, s4 = of_time
    y0, y1, y2, yy = of_volts
    linear = s2 - s1 * s1 / n
    tilt = (s3 - s1 * s2 / n) / linear  # of x^2 on x; 0 for evenly spaced points
    quadratic = s4 - s2 * s2 / n - tilt * tilt * linear
    along_x = y1 - s1 * y0 / n
    along_xx = y2 - s2 * y0 / n - tilt * along_x
    squares = yy - y0 * y0 / n - along_x**2 / linear - along_xx**2 / quadratic
    # With time counted from the middle, the chord's slope is the linear coefficient.
    slope = along_x / linear - tilt * along_xx / quadratic
    return slope, max(squares, 0.0), 1 / linear + tilt * tilt / quadratic, along_xx / np.sqrt(quadratic)


@routine
def _fit(time: Floats, volts: Floats, n: int) -> tuple[float, float, float, float]:
    """`_quadratic` through the first n points."""
    middle = (time[0] + time[n - 1]) / 2
    s1 = s2 = s3 = s4 = y0 = y1 = y2 = yy = 0.0
    for i in range(n):
        x, y = time[i] - middle, volts[i] - volts[0]
        xx = x * x
        s1 = s1 + x
        s2 = s2 + xx
        s3 = s3 + xx * x
        s4 = s4 + xx * xx
        y0 = y0 + y
        y1 = y1 + x * y
        y2 = y2 + xx * y
        yy = yy + y * y
    return _quadratic(n, (s1, s2, s3, s4), (y0, y1, y2, yy))


@routine
def _trimmed(n: int, squares: float, wildest: float, second: float) -> tuple[float, float]:
    """Shift of the mean, and deviation, of a ramp's n - 1 gradients without the two farthest from their mean."""
    shift = -(wildest + second) / (n - 3)
    return shift, np.sqrt(max((squares - wildest**2 - second**2 - (n - 3) * shift**2) / (n - 4), 0.0))


@routine
def _gradients(time: Floats, volts: Floats, n: int, gradient: Floats) -> tuple[float, float, float]:
    """Fill `gradient`; return its mean and deviation without the two wildest values, and the largest departure."""
    total = 0.0
    for i in range(n - 1):
        gradient[i] = (volts[i + 1] - volts[i]) / (time[i + 1] - time[i])
        total += gradient[i]
    centre = total / (n - 1)
    wildest = second = squares = 0.0
    for i in range(n - 1):
        departure = gradient[i] - centre
        squares += departure * departure
        if abs(departure) > abs(second):
            wildest, second = (departure, wildest) if abs(departure) > abs(wildest) else (wildest, departure)
    shift, deviation = _trimmed(n, squares, wildest, second)
    return centre + shift, deviation, abs(wildest) + abs(shift)


@routine
def _rise(time: Floats, volts: Floats, slope: float, start: int, end: int) -> float:
    """Rise from one point to another beyond that of the ramp itself."""
    return float(volts[end] - volts[start] - slope * (time[end] - time[start]))


@routine
def _outlier(time: Floats, volts: Floats, slope: float, limit: float, start: int, end: int) -> int:
    """1 or -1 if the gradient between two points lies above or below the limits, else 0."""
    departure = _rise(time, volts, slope, start, end) / (time[end] - time[start])
    return int(departure > limit) - int(departure < -limit)


@routine
def _search(
    time: Floats, volts: Floats, n: int, slope: float, limit: float, rules: Rules, heights: Floats, spikes: Bools
) -> None:
    """Match the patterns of section 4.3.5.3: set a glitch's height at the point before it, and mark spikes."""
    heights[:n], spikes[:n] = 0.0, False
    ramp_height = volts[n - 1] - volts[0]
    glitched = False
    point = 0
    while point < n - 1:
        sign = _outlier(time, volts, slope, limit, point, point + 1)
        if sign == 0:
            point += 1
            continue
        jump = _rise(time, volts, slope, point, point + 1)
        height = _rise(time, volts, slope, point, min(point + _SETTLING, n - 1))
        at_start = point == 0 and sign < 0
        at_end = point == n - 2
        # A large spike also matches the glitch patterns, but leaves the ramp where it was.
        returns = (
            not at_end
            and _outlier(time, volts, slope, limit, point + 1, point + 2) == -sign
            and abs(height) < abs(jump) / 2
        )
        if at_start or at_end or returns:
            if not glitched and abs(jump) >= rules.spike_fraction * abs(ramp_height):
                spikes[point if at_start and not returns else point + 1] = True
            point += 2 if returns else 1
            continue
        confirmed = _outlier(time, volts, slope, limit, point, point + 2) == sign or (
            point > 0 and _outlier(time, volts, slope, limit, point - 1, point + 1) == sign
        )
        if confirmed and height * sign > 0 and abs(height) >= rules.glitch_fraction * abs(ramp_height - height):
            heights[point] = height
            glitched = True
            point += _SETTLING
        point += 1


@routine
def _jump_to_rail(volts: Floats, n: int, step: float, rail: float, rules: Rules) -> float:
    """Least height of a glitch that threw all but n read-outs out of range; 0 if the ramp ran out by itself.

    The last point may be half way up a slow glitch, so the jump counts from the one before.
    """
    largest = abs(step)
    for i in range(n - 2):
        largest = max(largest, abs(volts[i + 1] - volts[i]))
    rise = volts[n - 2] - volts[0]
    height = rail - volts[n - 2] - 2 * rise / (n - 2)
    return float(height) if abs(height) > max(rules.sigmas * largest, rules.glitch_fraction * abs(rise)) else 0.0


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


@kernel
def _fit_quiet(
    words: Ints,
    seconds: Floats,
    ramps: Ramps,
    interval: float,
    electronics: Electronics,
    rules: Rules,
    longest: int,
    values: Floats,
    counts: Ints,
) -> None:
    """Fit, in one pass, the ramps that are in range at one gain and have no gradient to look at: nine in ten.

    It works in read-out units, and the detectors share what depends on time alone. Others keep N_FITTED at 0.
    """
    x, rate = np.empty(longest), np.empty(longest)
    discard = electronics.discard
    per_unit = electronics.volts
    lowest = electronics.minimum
    highest = electronics.maximum
    for ramp in range(len(ramps.first)):
        start = n = 0
        s1 = s2 = s3 = s4 = 0.0
        for detector in range(len(words)):
            if detector == 0 or discard[ramp, detector] != discard[ramp, detector - 1]:
                start, end = _span(seconds, ramps, ramp, discard[ramp, detector])
                n = end - start
                s1 = 0.0
                s2 = 0.0
                s3 = 0.0
                s4 = 0.0
                for i in range(n):
                    at = seconds[start + i] - (seconds[start] + seconds[end - 1]) / 2
                    x[i], rate[i] = at, 1 / (at - x[i - 1]) if i else 0.0
                    s1 = s1 + at
                    s2 = s2 + at**2
                    s3 = s3 + at**3
                    s4 = s4 + at**4
            if n < rules.fewest:
                continue
            first = low = high = words[detector, start] & 0x7FFF
            y0 = y1 = y2 = yy = before = total = squares = 0.0
            top = second = -np.inf
            bottom = penultimate = np.inf
            for i in range(np.uint64(1), np.uint64(n)):  # unsigned, so that no index is checked for wrapping round
                word = words[detector, np.uint64(start) + i] & 0x7FFF
                low = min(low, word)
                high = max(high, word)
                y = float(word - first)
                xy, gradient = x[i] * y, (y - before) * rate[i]
                y0 = y0 + y
                y1 = y1 + xy
                y2 = y2 + x[i] * xy
                yy = yy + y * y
                total = total + gradient
                squares = squares + gradient * gradient
                before = y
                second = _larger(second, _smaller(top, gradient))
                penultimate = _smaller(penultimate, _larger(bottom, gradient))
                top = _larger(top, gradient)
                bottom = _smaller(bottom, gradient)
            if low >> 12 != high >> 12 or low & 0x0FFF < lowest[detector] or high & 0x0FFF > highest[detector]:
                continue
            centre = total / (n - 1)
            up, down = top - centre, bottom - centre
            wildest, other, rival = (up, second - centre, down) if up > -down else (down, penultimate - centre, up)
            _, deviation = _trimmed(n, squares - total * centre, wildest, other if abs(other) > abs(rival) else rival)
            # With the largest shift that the mean can have, so that whatever is near the limit gets the full search.
            limit = rules.sigmas * max(deviation, _ROUNDING / interval)
            if abs(wildest) + (abs(wildest) + max(abs(other), abs(rival))) / (n - 3) > 0.999 * limit:
                continue
            step = per_unit[detector, low >> 12]
            slope, residual, leverage, curvature = _quadratic(n, (s1, s2, s3, s4), (y0, y1, y2, yy))
            values[SLOPE, ramp, detector] = values[RAW_SLOPE, ramp, detector] = slope * step
            values[SQUARES, ramp, detector] = values[RAW_SQUARES, ramp, detector] = residual * step**2
            values[LEVERAGE, ramp, detector] = leverage
            values[CURVATURE, ramp, detector] = curvature * step
            counts[N_AVAILABLE, ramp, detector] = counts[N_IN_RANGE, ramp, detector] = counts[
                N_FITTED, ramp, detector
            ] = n
            peak = (((high if step > 0 else low) & 0x0FFF) - electronics.zero) * step
            counts[SATURATED, ramp, detector] = peak > electronics.saturation[detector]


@kernel
def _fit_others(
    words: Ints,
    seconds: Floats,
    ramps: Ramps,
    interval: float,
    electronics: Electronics,
    rules: Rules,
    longest: int,
    values: Floats,
    counts: Ints,
) -> list[float]:
    """Search and fit the ramps that `_fit_quiet` has left. Returns the rows of the glitches, end to end."""
    n_ramps = len(ramps.first)
    n_detectors = len(words)
    glitches = [0.0][:0]
    time = np.empty(longest)
    volts = np.empty(longest)
    gradient = np.empty(longest)
    heights = np.empty(longest)
    spikes = np.empty(longest, np.bool_)

    first, _, length, slot = ramps
    for detector in range(n_detectors):
        own_words = words[detector]
        per_unit = electronics.volts[detector]
        lowest = electronics.minimum[detector]
        highest = electronics.maximum[detector]
        recovered = -np.inf
        for ramp in range(n_ramps):
            reset = seconds[first[ramp]]
            counts[FOLLOWS_GLITCH, ramp, detector] = reset < recovered
            if counts[N_FITTED, ramp, detector]:
                continue
            start, end = _span(seconds, ramps, ramp, electronics.discard[ramp, detector])
            n = 0
            step = 0.0
            peak = -np.inf
            last = start
            for record in range(start, end):
                word = own_words[record]
                readout = word & 0x0FFF
                if lowest <= readout <= highest:
                    step = per_unit[(word >> 12) & 7]
                    time[n] = seconds[record] - reset
                    volts[n] = (readout - electronics.zero) * step
                    peak, last = _larger(peak, volts[n]), record
                    n += 1
            counts[N_AVAILABLE, ramp, detector] = end - start
            counts[N_IN_RANGE, ramp, detector] = n
            counts[SATURATED, ramp, detector] = peak > electronics.saturation[detector]

            fit = (np.nan, np.nan, np.nan, np.nan)
            searched = False
            if n >= rules.fewest:
                fit = _fit(time, volts, n)
                values[RAW_SLOPE, ramp, detector] = fit[0]
                values[RAW_SQUARES, ramp, detector] = fit[1]
                slope, deviation, wildest = _gradients(time, volts, n, gradient)
                # A quiet ramp can have no scatter at all, and then one digit would count as a glitch.
                limit = rules.sigmas * max(deviation, abs(step) * _ROUNDING / interval)
                if wildest > limit:
                    _search(time, volts, n, slope, limit, rules, heights, spikes)
                    searched = True
            # The largest glitches leave no read-out in range to show them, yet they affect the next ramps most.
            if n >= _FEWEST_BEFORE_RAIL and last < end - 1 and slot[last + 1] == slot[last] + 1:
                if not searched:
                    heights[:n] = 0.0
                    spikes[:n] = False
                    searched = True
                if not heights[:n].any():
                    rail = ((own_words[last + 1] & 0x0FFF) - electronics.zero) * step
                    heights[n - 2] = _jump_to_rail(volts, n, step, rail, rules)

            kept = n
            if searched:
                for point in range(n):
                    height = heights[point]
                    if height != 0:
                        counts[N_GLITCHES, ramp, detector] += 1
                        kept = 0 if rules.drop_ramp else min(kept, point)
                        # By time, not by count: ramps lost in a gap also let the detector recover.
                        affected = rules.after_positive if height > 0 else rules.after_negative
                        recovered = max(recovered, reset + (affected + 0.5) * length[ramp] * interval)
                        railed = point == n - 2
                        rise = volts[point] - volts[0] if railed else volts[n - 1] - volts[0] - height
                        glitches.extend([float(ramp), float(detector), time[point], height, height / abs(rise)])
                counts[N_SPIKES, ramp, detector] = spikes[:n].sum()
                if rules.remove_spikes:
                    kept = _keep(time, volts, kept, spikes)
            if kept >= rules.fewest:
                counts[N_FITTED, ramp, detector] = kept
                for plane, value in enumerate(fit if kept == n else _fit(time, volts, kept)):  # SLOPE to CURVATURE
                    values[plane, ramp, detector] = value
    return glitches


def fit_ramps(
    words: Ints, seconds: Floats, ramps: Ramps, interval: float, electronics: Electronics, rules: Rules
) -> tuple[Floats, Ints, Floats]:
    """Deglitch and fit every ramp of every detector.

    `words` has one row per detector, `seconds` is the time of each record and `interval` its usual step.
    Returns planes of fitted values (volts and seconds) and planes of counts, both by ramp and detector, and
    the glitches, one per row. The constants above name the planes and columns.
    """
    values = np.full((6, len(ramps.first), len(words)), np.nan)
    counts = np.zeros((7, len(ramps.first), len(words)), np.int32)
    arguments = (words, seconds, ramps, interval, electronics, rules, int(ramps.length.max(initial=0)), values, counts)
    _fit_quiet(*arguments)
    return values, counts, np.reshape(_fit_others(*arguments), (-1, 5))
