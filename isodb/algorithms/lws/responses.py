"""The response of a detector against time, from the flashes of many observations (section 4.5.1)."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from isodb.algorithms.arrays import Floats
from isodb.algorithms.statistics import median_clip

_OUTLIER = 4.0  # sigmas


class Trend(NamedTuple):
    """A line through its centre, where the errors of level and slope are independent. Times are in hours."""

    centre: float = np.nan
    level: float = np.nan
    level_err: float = np.nan
    slope: float = np.nan
    slope_err: float = np.nan
    n: int = 0

    def at(self, time: Floats) -> tuple[Floats, Floats]:
        """The response and its error at these times, which are counted as `centre` is."""
        elapsed = time - self.centre
        return self.level + self.slope * elapsed, np.hypot(self.level_err, self.slope_err * elapsed)


def fit_trend(time: Floats, response: Floats, error: Floats) -> Trend:
    """A weighted line without outliers. Its errors grow if the scatter exceeds the flashes' own."""
    if not len(time):
        return Trend()
    if len(time) >= 5 and np.ptp(time) > 0:
        residual = response - stats.theilslopes(response, time).slope * time
        distance = np.abs(residual - np.median(residual))
        kept = distance <= _OUTLIER * np.maximum(stats.median_abs_deviation(residual, scale="normal"), error)
        time = time[kept]
        response = response[kept]
        error = error[kept]
    weight = error**-2.0
    centre, level = (float(np.average(values, weights=weight)) for values in (time, response))
    if np.ptp(time) == 0:
        return Trend(centre, level, weight.sum() ** -0.5, n=len(time))
    leverage = weight @ (time - centre) ** 2
    slope = weight @ ((time - centre) * (response - level)) / leverage
    excess = max(weight @ (response - level - slope * (time - centre)) ** 2 / max(len(time) - 2, 1), 1) ** 0.5
    return Trend(centre, level, excess / np.sqrt(weight.sum()), slope, excess / np.sqrt(leverage), len(time))


def mean_trend(trends: list[Trend]) -> Trend:
    """The mission's mean. Its errors are how far any one half revolution may lie from it."""
    centre, level, level_err, slope, slope_err, _ = np.array(trends, float).reshape(-1, len(Trend._fields)).T
    known = np.isfinite(median_clip(slope[:, None], _OUTLIER, robust=True)[:, 0])
    if not known.any():
        return Trend()
    weight = slope_err[known] ** -2.0
    mean_slope = float(np.average(slope[known], weights=weight))
    slope_scatter = np.sqrt(max(np.average((slope[known] - mean_slope) ** 2, weights=weight), 1 / weight.sum()))
    middle = float(centre[known].mean())
    levels = (level + mean_slope * (middle - centre))[known]
    scatter = np.hypot(levels.std(), level_err[known].mean())
    return Trend(middle, float(levels.mean()), float(scatter), mean_slope, float(slope_scatter), int(known.sum()))
