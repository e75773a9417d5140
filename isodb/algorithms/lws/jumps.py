"""The compiled search for glitches and spikes in one ramp (section 4.3.5). Times are in s, and heights in V."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.compiler import routine, summing_routine

_SETTLING = 3  # read-outs that a slow glitch may take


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
def trimmed(n: int, squares: float, wildest: float, second: float) -> tuple[float, float]:
    """Shift of the mean, and deviation, of a ramp's n - 1 gradients without the two farthest from their mean."""
    shift = -(wildest + second) / (n - 3)
    return shift, np.sqrt(max((squares - wildest**2 - second**2 - (n - 3) * shift**2) / (n - 4), 0.0))


@summing_routine
def gradients(time: Floats, volts: Floats, n: int, gradient: Floats) -> tuple[float, float, float]:
    """Fill `gradient`; return its mean and deviation without the two wildest values, and the largest departure."""
    total = 0.0
    for i in range(n - 1):
        gradient[i] = (volts[i + 1] - volts[i]) / (time[i + 1] - time[i])
        total += gradient[i]
    centre = total / (n - 1)
    wildest = second = squares = 0.0
    for i in range(n - 1):
        squares += (gradient[i] - centre) ** 2
    for i in range(n - 1):  # apart, since the sums above take several terms at once
        departure = gradient[i] - centre
        if abs(departure) > abs(second):
            wildest, second = (departure, wildest) if abs(departure) > abs(wildest) else (wildest, departure)
    shift, deviation = trimmed(n, squares, wildest, second)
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
def search(
    time: Floats,
    volts: Floats,
    gradient: Floats,
    slope: float,
    limit: float,
    rules: Rules,
    heights: Floats,
    spikes: Bools,
) -> None:
    """Match the patterns of section 4.3.5.3: set a glitch's height at the point before it, and mark spikes."""
    n = len(gradient) + 1
    heights[:n], spikes[:n] = 0.0, False
    ramp_height = volts[n - 1] - volts[0]
    glitched = False
    point = 0
    while point < n - 1:
        if abs(gradient[point] - slope) <= limit:
            point += 1
            continue
        sign = 1 if gradient[point] > slope else -1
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
def jump_to_rail(volts: Floats, n: int, step: float, rail: float, rules: Rules) -> float:
    """Least height of a glitch that threw all but n read-outs out of range; 0 if the ramp ran out by itself.

    The last point may be half way up a slow glitch, so the jump counts from the one before.
    """
    largest = abs(step)
    for i in range(n - 2):
        largest = max(largest, abs(volts[i + 1] - volts[i]))
    rise = volts[n - 2] - volts[0]
    height = rail - volts[n - 2] - 2 * rise / (n - 2)
    return float(height) if abs(height) > max(rules.sigmas * largest, rules.glitch_fraction * abs(rise)) else 0.0
