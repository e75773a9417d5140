"""The response of ISOPHOT's Ge:Ga arrays, and its inversion (Tuffs & Gabriel 2003, sections 3.1 and 4.2).

Signals and illuminations are in V/s, times in s. A pixel's `parameters` are the twelve of eq. 6 to 9, in their order.
A state is the slow signal, the fast signal and the illumination that they last followed.
"""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.algorithms.compiler import kernel, routine

# Beyond these the model has no physical meaning. A jump may overshoot, since it has to stand in for the hook.
BETA1_RANGE = (0.05, 1.5)
BETA2_RANGE = (0.0, 0.9)
TAU_RANGE = (0.02, 1000.0)
FAINTEST = 1e-3  # fainter illuminations take its parameters
SLEW, SKIPPED = -1, -2  # in place of a cell
_START_PASSES = 30
_LONGEST_STRIDE = 20.0

State = tuple[float, float, float]


@kernel
def primary(parameters: Floats, level: float) -> tuple[float, float, float, float, bool]:
    """beta1, tau1, beta2 and tau2 (eq. 6 to 9), and whether one had to be kept within its range."""
    p, log = parameters, np.log(max(level, FAINTEST))
    beta1 = p[0] + p[1] * np.exp(p[2] * log)
    tau1 = p[3] + p[4] * np.exp(-p[5] * log)
    beta2 = p[6] + p[7] * np.exp(p[8] * log)
    tau2 = p[9] + p[10] * np.exp(-p[11] * log)
    b1 = min(max(beta1, BETA1_RANGE[0]), BETA1_RANGE[1])
    t1 = min(max(tau1, TAU_RANGE[0]), TAU_RANGE[1])
    b2 = min(max(beta2, BETA2_RANGE[0]), BETA2_RANGE[1])
    t2 = min(max(tau2, TAU_RANGE[0]), TAU_RANGE[1])
    return b1, t1, b2, t2, b1 != beta1 or t1 != tau1 or b2 != beta2 or t2 != tau2


@kernel
def equilibrium(parameters: Floats, level: float) -> State:
    """The state of a pixel that has seen the illumination `level` (V/s) for a long time."""
    share = primary(parameters, level)[2]
    return (1 - share) * level, share * level, level


@kernel
def respond(parameters: Floats, state: State, level: float, interval: float, model: Floats) -> State:
    """Fill `model` with the mean signal in each `interval` after a step to `level` (eq. 1 to 5); return the state."""
    beta1, tau1, beta2, tau2, _ = primary(parameters, level)
    slow = beta1 * (level - state[2]) + state[0] - (1 - beta2) * level
    fast = state[1] - beta2 * level
    slow_loss = -np.expm1(-interval / tau1)
    fast_loss = -np.expm1(-interval / tau2)
    slow_mean = slow_loss * tau1 / interval
    fast_mean = fast_loss * tau2 / interval
    for slot in range(len(model)):
        model[slot] = level + slow * slow_mean + fast * fast_mean
        slow = slow * (1 - slow_loss)
        fast = fast * (1 - fast_loss)
    return (1 - beta2) * level + slow, beta2 * level + fast, level


@routine
def _misfit(signal: Floats, weight: Floats, model: Floats) -> float:
    total = excess = 0.0
    for slot in range(len(model)):
        if weight[slot] > 0:
            total = total + weight[slot]
            excess = excess + weight[slot] * (signal[slot] - model[slot])
    return excess / total


@routine
def _invert(
    parameters: Floats,
    state: State,
    signal: Floats,
    weight: Floats,
    interval: float,
    model: Floats,
    guess: float,
    low: float,
    high: float,
) -> tuple[float, float]:
    """The illumination within bounds whose mean response is the signal's, and the response's slope; NaN if none.

    This is the paper's binary chop, with secant steps where they stay inside the bracket.
    """
    level = min(max(guess, low), high)
    slope = 0.5
    last = np.nan
    last_miss = np.nan
    tiny = 1e-10 * high
    while high - low > tiny:
        respond(parameters, state, level, interval, model)
        miss = _misfit(signal, weight, model)
        low, high = (level, high) if miss > 0 else (low, level)
        if (last_miss - miss) / (level - last) > 0:
            slope = (last_miss - miss) / (level - last)
            if abs(miss / slope) < 1e4 * tiny:
                return level + miss / slope, slope
        if abs(miss) < 2 * tiny:
            return level, slope
        stalled = abs(miss) > 0.9 * abs(last_miss)
        last = level
        last_miss = miss
        level = level + miss / slope
        if stalled or not low < level < high:
            level = (low + high) / 2
    return np.nan, np.nan


class Timeline(NamedTuple):
    """One pixel's plateaus, without a break in time."""

    signal: Floats  # by plateau and slot
    weight: Floats  # likewise; 0 where there is no signal
    gain: Floats  # illumination per unit of sky: vignetting, and the drift of the responsivity
    cell: Ints  # the direction that is viewed, or SLEW, or SKIPPED
    nearest: Ints  # the cell, or on a slew the nearest
    interval: float  # between read-outs

    def of_pixel(self, pixel: int) -> "Timeline":
        """From a timeline whose signal, weight and gain have a first axis of pixels."""
        return self._replace(signal=self.signal[pixel], weight=self.weight[pixel], gain=self.gain[pixel])


class Rules(NamedTuple):
    """How a timeline is solved (section 4.2)."""

    by_readout: bool  # on slews
    lowest: float  # illumination
    highest: float
    passes: int
    tolerance: float  # rms change of the trial map, over its rms
    n_steps: int  # of a sweep
    find_start: bool
    refit: bool  # the slow signal after each slew


class Solution(NamedTuple):
    """The solved timeline, by pixel and plateau. Illuminations and signals are in V/s."""

    solved: Floats  # each plateau's own illumination; NaN if it has no signal or no solution
    slope: Floats  # of its mean signal with the illumination
    history: Floats  # the illumination that the model was given
    bounded: Bools  # a parameter was out of its range
    model: Floats  # by plateau and slot
    nudge: Floats  # added to the slow signal at the plateau's start


@routine
def _slew(parameters: Floats, state: State, line: Timeline, k: int, limit: float, model: Floats) -> State:
    """Read-out by read-out. Noise may take one below 0, and bounding it there would bias the state."""
    for slot in range(len(model)):
        own, level = model[slot : slot + 1], np.nan
        if line.weight[k, slot] > 0:
            signal = line.signal[k, slot : slot + 1]
            weight = line.weight[k, slot : slot + 1]
            level = _invert(parameters, state, signal, weight, line.interval, own, state[2], -limit, limit)[0]
        state = respond(parameters, state, state[2] if np.isnan(level) else level, line.interval, own)
    return state


@routine
def _pass(
    parameters: Floats, state: State, line: Timeline, start: int, stop: int, rules: Rules, trial: Floats, out: Solution
) -> None:
    """Solve each plateau in turn. With a `trial` map (weighted sum and weight of each cell), put the solution into
    it in place of the plateau's last, and go on from the map's value.
    """
    for k in range(start, stop):
        cell = line.cell[k]
        model = out.model[k]
        total = 0.0
        for slot in range(len(model)):
            total += line.weight[k, slot]
        if cell == SKIPPED:
            continue
        if cell == SLEW and rules.by_readout and total > 0:
            state = _slew(parameters, state, line, k, rules.highest, model)
            out.history[k] = state[2]
            continue
        old = out.solved[k]
        level = np.nan
        state = (state[0] + out.nudge[k], state[1], state[2])
        if total > 0:
            guess = state[2] if np.isnan(old) else old
            low = -rules.highest if cell == SLEW else rules.lowest
            level, out.slope[k] = _invert(
                parameters, state, line.signal[k], line.weight[k], line.interval, model, guess, low, rules.highest
            )
        out.solved[k] = level
        if len(trial):
            for value, sign in ((old, -1.0), (level, 1.0)):
                if cell >= 0 and value >= 0:
                    trial[cell, 0] += sign * total * value / line.gain[k]
                    trial[cell, 1] += sign * total
            near = line.nearest[k]
            if (cell >= 0 or np.isnan(level)) and trial[near, 1] > 0.5:
                level = line.gain[k] * trial[near, 0] / trial[near, 1]
        elif np.isnan(level) and k - rules.n_steps >= start:
            level = out.history[k - rules.n_steps]
        out.history[k] = max(state[2] if np.isnan(level) else level, 0.0)
        out.bounded[k] = primary(parameters, out.history[k])[4]
        state = respond(parameters, state, out.history[k], line.interval, model)


@routine
def _better_start(
    parameters: Floats, first: State, line: Timeline, start: int, stop: int, n: int, out: Solution
) -> State:
    """Least squares for the slow and the fast signal, over the first sweep, lit as the last sweep was solved."""
    state = first
    slow = 1.0
    fast = 1.0
    ss = sf = ff = sy = fy = 0.0
    for k in range(start, start + n):
        level = out.history[k + (stop - 1 - k) // n * n]
        _, tau1, _, tau2, _ = primary(parameters, level)
        state = respond(parameters, state, level, line.interval, out.model[k])
        half = line.interval * out.model.shape[1] / 2
        slow = slow * np.exp(-half / tau1)
        fast = fast * np.exp(-half / tau2)
        miss = _misfit(line.signal[k], line.weight[k], out.model[k])
        if not np.isnan(miss):
            ss = ss + slow**2
            sf = sf + slow * fast
            ff = ff + fast**2
            sy = sy + slow * miss
            fy = fy + fast * miss
        slow = slow * np.exp(-half / tau1)
        fast = fast * np.exp(-half / tau2)
    ss, ff = ss + 0.01, ff + 0.01  # what the sweep does not tell stays as it is
    determinant = ss * ff - sf * sf
    return first[0] + (sy * ff - fy * sf) / determinant, first[1] + (fy * ss - sy * sf) / determinant, first[2]


@routine
def _starting_state(parameters: Floats, line: Timeline, start: int, stop: int, rules: Rules, out: Solution) -> State:
    level = np.nan
    reach = 0.0
    end = start
    out.model[start] = 0.0
    for k in range(start, stop):
        mean = _misfit(line.signal[k], line.weight[k], out.model[start])
        level = mean if np.isnan(level) else level
        reach = abs(mean) if abs(mean) > reach else reach
    reach = max(reach, rules.highest / 20)
    state = equilibrium(parameters, 0.0 if np.isnan(level) else level)
    while end < stop and line.cell[end] >= 0:  # the first pointing
        end += 1
    moved = asked = np.nan
    for number in range(_START_PASSES if rules.find_start and end - start >= 2 * rules.n_steps else 0):
        _pass(parameters, state, line, start, end, rules, np.zeros((0, 2)), out)
        better = _better_start(parameters, state, line, start, end, rules.n_steps, out)
        step = better[0] - state[0]
        # The sky takes up most of an error in the slow signal, so plain repetition creeps; a secant strides.
        stride = moved / (asked - step) if number % 3 == 2 else 1.0
        moved = step * (min(stride, _LONGEST_STRIDE) if stride > 1 else 1.0)
        asked = step
        # With a long time constant, any offset of the sky fits a start that makes up for it.
        moved = min(max(state[0] + moved, -reach), reach) - state[0]
        state = (state[0] + moved, better[1], better[2])
        if number % 3 == 2 and abs(moved) < rules.tolerance * abs(level):
            break
    out.solved[start:end] = np.nan
    return state


@routine
def _refit(parameters: Floats, line: Timeline, start: int, stop: int, n_steps: int, pace: float, out: Solution) -> None:
    """Move the slow signal at the start of each pointing by what is left of it in the pointing's residuals.

    The jump of eq. 4 depends on the path, so one illumination for a slewing plateau leaves the state wrong.
    """
    first = -1
    decay = 1.0
    product = 0.0
    squares = 0.0
    for k in range(start + 1, stop):
        if line.cell[k] >= 0 and line.cell[k - 1] < 0:
            first = k
            decay = 1.0
            product = 0.0
            squares = 0.0
        if line.cell[k] < 0 or first < 0:
            continue
        half = np.exp(-line.interval * out.model.shape[1] / 2 / primary(parameters, out.history[k])[1])
        miss = _misfit(line.signal[k], line.weight[k], out.model[k])
        if not np.isnan(miss):
            product = product + decay * half * miss
            squares = squares + (decay * half) ** 2
        decay *= half * half
        if (k + 1 == stop or line.cell[k + 1] < 0) and k + 1 - first >= 2 * n_steps:
            out.nudge[first] += pace * product / (squares + 1)


@routine
def _segment(
    parameters: Floats,
    line: Timeline,
    start: int,
    stop: int,
    rules: Rules,
    trial: Floats,
    out: Solution,
    report: Floats,
) -> None:
    state = _starting_state(parameters, line, start, stop, rules, out)
    previous = np.zeros(stop - start)
    report[2], report[3] = state[0], state[1]
    trial[:] = 0.0
    pace = 1.0
    last = np.inf
    for number in range(rules.passes):
        _pass(parameters, state, line, start, stop, rules, trial, out)
        change = size = 0.0
        for k in range(start, stop):
            if line.cell[k] >= 0 and trial[line.cell[k], 1] > 0.5:
                sky = trial[line.cell[k], 0] / trial[line.cell[k], 1]
                change = change + (sky - previous[k - start]) ** 2
                size = size + sky**2
                previous[k - start] = sky
        report[0] = number + 1
        report[1] = np.sqrt(change / size)
        if not report[1] > rules.tolerance:
            break
        # Where the slow time constant is longer than a pointing, the refit and the map can chase each other.
        pace = pace / 2 if number > 2 and report[1] > last else pace
        last = report[1]
        if rules.refit:
            _refit(parameters, line, start, stop, rules.n_steps, pace, out)


@kernel
def _solve_all(
    parameters: Floats,
    signal: Floats,
    weight: Floats,
    gain: Floats,
    like: Timeline,
    edges: Ints,
    rules: Rules,
    out: Solution,
) -> Floats:
    reports = np.full((len(signal), len(edges) - 1, 4), np.nan)
    trial = np.zeros((len(like.cell), 2))
    for pixel in range(len(signal)):
        line = Timeline(signal[pixel], weight[pixel], gain[pixel], like.cell, like.nearest, like.interval)
        own = Solution(
            out.solved[pixel],
            out.slope[pixel],
            out.history[pixel],
            out.bounded[pixel],
            out.model[pixel],
            out.nudge[pixel],
        )
        for segment in range(len(edges) - 1):
            start, stop = edges[segment], edges[segment + 1]
            while start < stop and line.cell[start] < 0:
                start += 1
            if start < stop:
                _segment(parameters[pixel], line, start, stop, rules, trial, own, reports[pixel, segment])
    return reports


def solve(parameters: Floats, line: Timeline, segment_edges: Ints, rules: Rules) -> tuple[Solution, Floats]:
    """Major iterations for each pixel and segment. Signal, weight, gain and the solution have a first axis of pixels.

    Also returns, by pixel and segment: the passes made, the last relative change, and the slow and fast start.
    """
    arrays = [np.array(own, float, order="C") for own in (parameters, line.signal, line.weight, line.gain)]
    cell = np.array(line.cell, np.int64)
    nearest = np.array(line.nearest, np.int64)
    # Cells are numbered without gaps, so that there are no more than plateaus.
    nearest = np.unique(nearest, return_inverse=True)[1]
    like = Timeline(arrays[1][0], arrays[2][0], arrays[3][0], np.where(cell < 0, cell, nearest), nearest, line.interval)
    solved, slope, history = (np.full(line.gain.shape, np.nan) for _ in range(3))
    out = Solution(
        solved,
        slope,
        history,
        np.zeros(line.gain.shape, bool),
        np.full(line.signal.shape, np.nan),
        np.zeros(line.gain.shape),
    )
    edges = np.array(segment_edges, np.int64)
    return out, _solve_all(arrays[0], arrays[1], arrays[2], arrays[3], like, edges, rules, out)


def after_peaks(illumination: Floats, contrast: float, length: int) -> Bools:
    """By pixel and plateau: the `length` plateaus after each peak of `contrast` times the median (section 5.2)."""
    level = np.nan_to_num(illumination)
    peak = level > contrast * np.median(level, axis=1, keepdims=True)
    peak &= (level >= np.roll(level, 1, axis=1)) & (level > np.roll(level, -1, axis=1))
    passed = np.pad(np.cumsum(peak, axis=1), ((0, 0), (length + 1, 0)))
    return passed[:, length:-1] > passed[:, : -length - 1]
