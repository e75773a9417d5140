"""Drift of the response within a group, from its repeated scans (section 4.4.1.3).

Each function returns k and its error (1/s) by group and detector, for a response that goes as
1 + k t, with t in seconds from the group's reference time. NaN means that the scans do not tell.
"""

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide, kernel, spread
from isodb.algorithms.statistics import SIGMA_PER_MAD, run_means

_OUTLIER = 4.0  # sigmas
_ROUNDS = 8


@kernel
def _compare_scans(position: Ints, time: Floats, signal: Floats) -> tuple[float, float]:
    """Fit signal = level[position] (1 + k time), dropping each position's worst outlier in every round."""
    kept = np.isfinite(signal)
    size = position.max() + 1
    residual = np.empty(len(signal))
    drift = error = 0.0
    for done in range(_ROUNDS):
        n = np.zeros(size)
        mean_time = np.zeros(size)
        mean_signal = np.zeros(size)
        for i in range(len(signal)):
            if kept[i]:
                n[position[i]] += 1
                mean_time[position[i]] += time[i]
                mean_signal[position[i]] += signal[i]
        mean_time /= n
        mean_signal /= n
        level = mean_signal / (1 + drift * mean_time)
        repeated = [i for i in range(len(signal)) if kept[i] and n[position[i]] > 1]

        product = information = power = 0.0
        for i in repeated:
            lever = level[position[i]] * (time[i] - mean_time[position[i]])
            product += lever * (signal[i] - mean_signal[position[i]])
            information += lever**2
            power += abs(level[position[i]]) / len(repeated)
        if len(repeated) < 4 or not information > 0:
            return np.nan, np.nan
        drift = product / information

        # The scatter comes from the brighter positions, which carry the fit.
        bright = np.empty(len(repeated))
        n_bright = 0
        variance = 0.0
        worst = np.full(size, -1)
        for i in repeated:
            here = position[i]
            lever = level[here] * (time[i] - mean_time[here])
            residual[i] = abs(signal[i] - mean_signal[here] - drift * lever) * np.sqrt(n[here] / (n[here] - 1))
            variance += (lever * residual[i]) ** 2
            if abs(level[here]) >= power / 2:
                bright[n_bright] = residual[i]
                n_bright += 1
            if worst[here] < 0 or residual[i] > residual[worst[here]]:
                worst[here] = i
        error = np.sqrt(variance) / information
        limit = _OUTLIER * SIGMA_PER_MAD * np.median(bright[:n_bright])
        outliers = [i for i in worst if i >= 0 and residual[i] > limit]
        if done > 1 and not outliers:
            break
        # The first round's levels ignore the drift, so its residuals judge nothing.
        for i in outliers if done else outliers[:0]:
            kept[i] = False
    return drift, error


@kernel
def by_position(group_edges: Ints, position: Ints, time: Floats, signal: Floats) -> tuple[Floats, Floats]:
    """Compare scans at equal grating positions, numbered from 0. `signal` is the dark-subtracted photocurrent.

    Unlike a scan's mean, this does not care which ramps were lost on a steep spectral response.
    """
    shape = (len(group_edges) - 1, signal.shape[1])
    drift, error = np.empty(shape), np.empty(shape)
    for group in range(shape[0]):
        rows = slice(group_edges[group], group_edges[group + 1])
        for detector in range(shape[1]):
            drift[group, detector], error[group, detector] = _compare_scans(
                position[rows], time[rows], signal[rows, detector].copy()
            )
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
