"""From read-outs to signals (section 1, and the ISO Handbook, volume II, for the SW array)."""

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.schema.cam import PIXELS, SIDE


def pixel_baselines(baselines: Floats) -> Floats:
    """SW samples 33 baselines on a line; a pixel's is the mean of those before and after it."""
    lines = baselines.reshape(-1, SIDE, SIDE + 1)
    return ((lines[..., 1:] + lines[..., :-1]) / 2).reshape(-1, PIXELS)


def adu_per_signal(gain: Floats, integration_time: Floats, accumulated: Floats) -> Floats:
    """What normalises a frame: ADU for a signal of 1 ADU/G/s, with the time in seconds."""
    return gain * integration_time * accumulated


def remove_crosstalk(frames: Floats, matrix: Floats) -> Floats:
    """Undo `measured line i = sum over j of matrix[i, j] * true line j`. An unknown pixel echoes nothing."""
    lines = np.nan_to_num(frames).reshape(-1, SIDE, SIDE)
    true = (np.linalg.inv(matrix).astype(frames.dtype) @ lines).reshape(-1, PIXELS)
    return np.where(np.isnan(frames), np.nan, true)
