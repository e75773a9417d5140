"""From read-outs to signals (section 1, and the ISO Handbook, volume II, for the SW array)."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats
from isodb.schema.cam.instrument import PIXELS, SIDE

_RESET_SPREAD = 0.01  # of the highest difference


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


def clipped(image: Floats, limit: Floats, room: Floats | None) -> Bools:
    """The samples that reached the converter's `limit`, in ADU for each frame.

    A difference hides its reset level, and is given that much `room`. In case the level is higher still, a bright
    pixel also counts where it holds its highest value through three frames, which its photon noise would not allow.
    """
    if room is None:
        return image >= limit[:, None]
    found = image >= (limit - room)[:, None]
    highest = np.fmax.reduce(image, axis=0)
    own = np.flatnonzero(highest > limit.min() / 2)
    at_top = image[:, own] == highest[own]
    is_noisy = len(image) > 1 and np.mean(image[0] != image[1]) > 0.25
    holds = (at_top[:-2] & at_top[1:-1] & at_top[2:]).any(axis=0) & is_noisy
    # The pixels share a converter and lie near one reset level, so one that holds shows the limit of all.
    if holds.any():
        found |= image >= (1 - _RESET_SPREAD) * highest[own[holds]].min()
    return found
