"""Drift of the response within a group, from its repeated scans (section 4.4.1.3).

Each function returns k and its error (1/s) by group and detector, for a response that goes as
1 + k t, with t in seconds from the group's reference time. NaN means that the scans do not tell.
"""

import numpy as np

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, Ints, divide, numbered, spread
from isodb.algorithms.compiler import kernel, plain, routine
from isodb.algorithms.routines import select_median
from isodb.algorithms.statistics import SIGMA_PER_MAD, run_means

_OUTLIER = 4.0  # sigmas
_ROUNDS = 8


@routine
def _means(position: Ints, time: Floats, signal: Floats, kept: Bools, size: int) -> tuple[Floats, Floats, Floats]:
    """By position: the number of kept ramps, and their mean time and signal."""
    n, mean_time, mean_signal = np.zeros(size), np.zeros(size), np.zeros(size)
    for ramp in range(len(signal)):
        if kept[ramp]:
            n[position[ramp]] += 1
            mean_time[position[ramp]] += time[ramp]
            mean_signal[position[ramp]] += signal[ramp]
    for here in range(size):
        mean_time[here] /= n[here]
        mean_signal[here] /= n[here]
    return n, mean_time, mean_signal


@routine
def _compare_scans(position: Ints, time: Floats, signal: Floats, kept: Bools, size: int) -> tuple[float, float]:
    """Fit signal = level[position] (1 + k time), dropping each position's worst outlier from `kept` in every round."""
    residual, bright = np.zeros(len(signal)), np.zeros(len(signal))
    level, weight, worst = np.zeros(size), np.zeros(size), np.zeros(size, np.int64)
    drift = error = 0.0
    for done in range(_ROUNDS):
        n, mean_time, mean_signal = _means(position, time, signal, kept, size)
        for here in range(size):
            level[here] = mean_signal[here] / (1 + drift * mean_time[here])
            weight[here] = np.sqrt(n[here] / (n[here] - 1))
            worst[here] = -1

        product = information = power = 0.0
        n_repeated = 0
        for ramp in range(len(signal)):
            here = position[ramp]
            if kept[ramp] and n[here] > 1:
                lever = level[here] * (time[ramp] - mean_time[here])
                product += lever * (signal[ramp] - mean_signal[here])
                information += lever**2
                power += abs(level[here])
                n_repeated += 1
        if n_repeated < 4 or not information > 0:
            return np.nan, np.nan
        drift = product / information

        # The scatter comes from the brighter positions, which carry the fit.
        least_level = power / n_repeated / 2
        n_bright = 0
        variance = 0.0
        for ramp in range(len(signal)):
            here = position[ramp]
            if kept[ramp] and n[here] > 1:
                lever = level[here] * (time[ramp] - mean_time[here])
                residual[ramp] = abs(signal[ramp] - mean_signal[here] - drift * lever) * weight[here]
                variance += (lever * residual[ramp]) ** 2
                bright[n_bright] = residual[ramp]
                n_bright += abs(level[here]) >= least_level
                if worst[here] < 0 or residual[ramp] > residual[worst[here]]:
                    worst[here] = ramp
        error = np.sqrt(variance) / information
        if done == 0:  # its levels ignore the drift, so its residuals judge nothing
            continue
        limit = _OUTLIER * SIGMA_PER_MAD * select_median(bright[:n_bright])
        n_outliers = 0
        for suspect in worst:
            if suspect >= 0 and residual[suspect] > limit:
                kept[suspect] = False
                n_outliers += 1
        if done > 1 and not n_outliers:
            break
    return drift, error


@kernel
def _of_groups(group_edges: Ints, position: Ints, time: Floats, signal: Floats, kept: Bools) -> Floats:
    found = np.empty((2, len(group_edges) - 1, len(signal)))
    for group in range(len(group_edges) - 1):
        own, size = slice(group_edges[group], group_edges[group + 1]), 0
        for place in position[own]:
            size = max(size, place + 1)
        for detector in range(len(signal)):
            drift, error = _compare_scans(position[own], time[own], signal[detector][own], kept[detector][own], size)
            found[0, group, detector], found[1, group, detector] = drift, error
    return found


def by_position(group_edges: Ints, commanded: Ints, time: Floats, signal: Floats) -> tuple[Floats, Floats]:
    """Compare scans at equal commanded positions. `signal` is the dark-subtracted photocurrent.

    Unlike a scan's mean, this does not care which ramps were lost on a steep spectral response.
    """
    order, shared = segments.sorted_runs(group_edges, np.ones(len(time), bool), commanded)
    position = np.empty(len(time), np.int64)
    position[order] = numbered(shared == 0, group_edges)
    signal = plain(signal.T)
    drift, error = _of_groups(group_edges, position, plain(time), signal, np.isfinite(signal))
    return drift, error


def by_scan_mean(group_edges: Ints, time: Floats, mean_current: Floats, n_ramps: Ints) -> tuple[Floats, Floats]:
    """The original pipeline's line through each full scan's mean photocurrent. Rows are scans here."""
    full = 2 * n_ramps >= spread(n_ramps[group_edges[:-1]], group_edges)
    y = np.where(full[:, None], mean_current, np.nan)
    x = np.where(np.isfinite(y), time[:, None], np.nan)
    (mean_x, n) = run_means(x, group_edges)
    (mean_y, _) = run_means(y, group_edges)
    x = x - spread(mean_x, group_edges)
    y = y - spread(mean_y, group_edges)
    xx, xy, yy = (run_means(product, group_edges)[0] for product in (x * x, x * y, y * y))
    slope = divide(xy, xx)
    level = mean_y - slope * mean_x
    slope_error = np.sqrt(divide(np.maximum(yy - slope * xy, 0), xx * np.maximum(n - 2, 0)))
    return divide(slope, level), divide(slope_error, np.abs(level))
