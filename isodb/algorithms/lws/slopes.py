"""From detector words to the slope of each ramp: volts, glitches and the fit (sections 4.3.3 to 4.3.6)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, kernel
from isodb.algorithms.lws.ramps import Ramps

# Planes of the arrays that the kernel fills.
SLOPE, SQUARES, LEVERAGE, CURVATURE, RAW_SLOPE, RAW_SQUARES = range(6)
N_AVAILABLE, N_IN_RANGE, N_FITTED, N_SPIKES, N_GLITCHES, SATURATED, FOLLOWS_GLITCH = range(7)
# Columns of the list of glitches.
RAMP, DETECTOR, DELAY, HEIGHT, RATIO = range(5)

_SETTLING = 3  # read-outs that a slow glitch may take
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


@kernel
def _fit(time: Floats, volts: Floats, n: int) -> tuple[float, float, float, float]:
    """Quadratic least squares through the first n points.

    Returns dV/dt between the first and last (eq. 4.2 to 4.4), the sum of squared residuals, the variance of
    dV/dt per unit variance of a point, and the coefficient of the orthonormal quadratic.
    """
    middle = (time[0] + time[n - 1]) / 2
    s1 = s2 = s3 = s4 = y0 = y1 = y2 = yy = 0.0
    for i in range(n):
        x, y = time[i] - middle, volts[i] - volts[0]
        xx = x * x
        s1, s2, s3, s4 = s1 + x, s2 + xx, s3 + xx * x, s4 + xx * xx
        y0, y1, y2, yy = y0 + y, y1 + x * y, y2 + xx * y, yy + y * y
    linear = s2 - s1 * s1 / n
    tilt = (s3 - s1 * s2 / n) / linear  # of x^2 on x; 0 for evenly spaced points
    quadratic = s4 - s2 * s2 / n - tilt * tilt * linear
    along_x = y1 - s1 * y0 / n
    along_xx = y2 - s2 * y0 / n - tilt * along_x
    squares = yy - y0 * y0 / n - along_x**2 / linear - along_xx**2 / quadratic
    # With time counted from the middle, the chord's slope is the linear coefficient.
    slope = along_x / linear - tilt * along_xx / quadratic
    return slope, max(squares, 0.0), 1 / linear + tilt * tilt / quadratic, along_xx / np.sqrt(quadratic)


@kernel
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
    shift = -(wildest + second) / (n - 3)
    variance = (squares - wildest**2 - second**2 - (n - 3) * shift**2) / (n - 4)
    return centre + shift, np.sqrt(max(variance, 0.0)), abs(wildest) + abs(shift)


@kernel
def _rise(time: Floats, volts: Floats, slope: float, start: int, end: int) -> float:
    """Rise from one point to another beyond that of the ramp itself."""
    return float(volts[end] - volts[start] - slope * (time[end] - time[start]))


@kernel
def _outlier(time: Floats, volts: Floats, slope: float, limit: float, start: int, end: int) -> int:
    """1 or -1 if the gradient between two points lies above or below the limits, else 0."""
    departure = _rise(time, volts, slope, start, end) / (time[end] - time[start])
    return int(departure > limit) - int(departure < -limit)


@kernel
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
        at_start, at_end = point == 0 and sign < 0, point == n - 2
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


@kernel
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


@kernel
def _keep(time: Floats, volts: Floats, n: int, spikes: Bools) -> int:
    """Close up the first n points over the spikes; return how many are left."""
    kept = 0
    for i in range(n):
        if not spikes[i]:
            time[kept], volts[kept] = time[i], volts[i]
            kept += 1
    return kept


@kernel
def fit_ramps(
    words: Ints, seconds: Floats, ramps: Ramps, interval: float, electronics: Electronics, rules: Rules
) -> tuple[Floats, Ints, Floats]:
    """Deglitch and fit every ramp of every detector.

    `words` has one row per detector, `seconds` is the time of each record and `interval` its usual step.
    Returns planes of fitted values (volts and seconds) and planes of counts, both by ramp and detector, and
    the glitches, one per row. The constants above name the planes and columns.
    """
    n_ramps, n_detectors = len(ramps.first), len(words)
    values = np.full((6, n_ramps, n_detectors), np.nan)
    counts = np.zeros((7, n_ramps, n_detectors), np.int32)
    glitches = [0.0][:0]
    longest = ramps.length.max() if n_ramps else 0
    time, volts, gradient, heights = np.empty(longest), np.empty(longest), np.empty(longest), np.empty(longest)
    spikes = np.empty(longest, np.bool_)

    first, stop, length, slot = ramps
    for detector in range(n_detectors):
        own_words, per_unit = words[detector], electronics.volts[detector]
        lowest, highest = electronics.minimum[detector], electronics.maximum[detector]
        recovered = -np.inf
        for ramp in range(n_ramps):
            start, end = first[ramp], stop[ramp]
            reset = seconds[start]
            counts[FOLLOWS_GLITCH, ramp, detector] = reset < recovered
            if slot[end - 1] == length[ramp] - 1:
                end -= 1
            while start < end and seconds[start] - reset < electronics.discard[ramp, detector]:
                start += 1
            n, step, peak, last = 0, 0.0, -np.inf, start
            for record in range(start, end):
                word = own_words[record]
                readout = word & 0x0FFF
                if lowest <= readout <= highest:
                    step = per_unit[(word >> 12) & 7]
                    time[n], volts[n] = seconds[record] - reset, (readout - electronics.zero) * step
                    peak, last = max(peak, volts[n]), record
                    n += 1
            counts[N_AVAILABLE, ramp, detector], counts[N_IN_RANGE, ramp, detector] = end - start, n
            counts[SATURATED, ramp, detector] = peak > electronics.saturation[detector]

            fit, searched = (np.nan, np.nan, np.nan, np.nan), False
            if n >= rules.fewest:
                fit = _fit(time, volts, n)
                values[RAW_SLOPE, ramp, detector], values[RAW_SQUARES, ramp, detector] = fit[0], fit[1]
                slope, deviation, wildest = _gradients(time, volts, n, gradient)
                # A quiet ramp can have no scatter at all, and then one digit would count as a glitch.
                limit = rules.sigmas * max(deviation, abs(step) / np.sqrt(6.0) / interval)
                if wildest > limit:
                    _search(time, volts, n, slope, limit, rules, heights, spikes)
                    searched = True
            # The largest glitches leave no read-out in range to show them, yet they affect the next ramps most.
            if n >= _FEWEST_BEFORE_RAIL and last < end - 1 and slot[last + 1] == slot[last] + 1:
                if not searched:
                    heights[:n], spikes[:n], searched = 0.0, False, True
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
    return values, counts, np.array(glitches).reshape(-1, 5)
