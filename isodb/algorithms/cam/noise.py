"""The noise of single frames, also where rounding to whole ADU leaves most of them equal."""

import numpy as np

from isodb.algorithms.arrays import Floats, Ints, divide
from isodb.algorithms.cam.medians import run_medians
from isodb.algorithms.statistics import SIGMA_PER_MAD, median

_CLIP, _ROUNDS = 3.5, 3
_ADU_PER_LEAST_NOISE = np.sqrt(12)
_SAMPLED = 5  # every so many pixels are enough


def scatter(values: Floats, step: Floats | float = 0.0) -> Floats:
    """The rms about the median along the first axis, without outliers, of values that may be rounded to `step`.

    A median deviation is 0 once half of such values are equal, so it only gives the first limit for outliers.
    """
    distance = np.abs(values - median(values))
    found = SIGMA_PER_MAD * median(distance)
    for _ in range(_ROUNDS):
        close = distance <= np.maximum(_CLIP * found, 1.5 * step)
        found = np.sqrt(divide((np.where(close, distance, 0) ** 2).sum(axis=0), close.sum(axis=0)))
    return found


def frame_noise(signal: Floats, run_edges: Ints, least_noise: Floats) -> Floats:
    """For each run, the noise of a usual pixel in one frame, from the differences of successive frames.

    A run of one frame takes the quieter of the differences to its neighbours. NaN for a single frame in all.
    """
    lengths = np.diff(run_edges)
    steps = np.repeat(least_noise, lengths)[1:] * _ADU_PER_LEAST_NOISE
    between = np.full(len(signal) + 1, np.nan)
    if len(signal) > 1:
        between[1:-1] = scatter(np.diff(signal[:, ::_SAMPLED], axis=0).T, steps) / np.sqrt(2)
    beside = np.fmin(between[run_edges[:-1]], between[run_edges[1:]])
    between[run_edges] = np.nan
    within = run_medians(between[:-1, None], run_edges)[:, 0]
    return np.maximum(np.where(np.isnan(within), beside, within), least_noise)
