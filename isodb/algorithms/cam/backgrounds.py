"""The smooth sky of single images, the noise about it, and holes in it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from isodb.algorithms.arrays import Bools, Floats, divide
from isodb.algorithms.cam.noise import scatter
from isodb.algorithms.statistics import median
from isodb.schema.cam.instrument import SIDE

_NOISY = 9.0  # times the median variance: such a pixel sees a source
_CHANCE = 1.1  # by which the variance of 1,000 pixels may exceed the true one
_DEEP, _DEEP_SHARE = 6.0, 0.02  # sigmas, and share of the sky
_AROUND = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]], bool)


class Noise(NamedTuple):
    """In the unit of the images."""

    frames: Floats  # of each blank pixel's mean, from the scatter of the frames
    pattern: Floats  # of each image, as a column: what blank pixels scatter beyond that, as from flat and dark

    @property
    def total(self) -> Floats:
        """Both together, for each pixel."""
        return np.hypot(self.frames, self.pattern)


def smooth_sky(images: Floats, side: int) -> Floats:
    """The median of `side` by `side` pixels around each one. An unknown pixel counts as the next in its line."""
    square = images.reshape(-1, SIDE, SIDE).astype(np.float32)
    beside = np.pad(square, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
    square = np.where(np.isnan(square), np.fmin(beside[..., :-2], beside[..., 2:]), square)
    square = np.where(np.isnan(square), median(images.T).astype(np.float32)[:, None, None], square)
    return ndimage.median_filter(np.nan_to_num(square), (1, side, side), mode="reflect").reshape(images.shape)


def frame_noise(errors: Floats, n_used: Floats) -> Floats:
    """The error that each pixel would have on blank sky. Its own, from a few frames, is too rough for a weight."""
    variance = np.where(n_used > 0, errors**2 * n_used, np.nan)
    usual = variance <= _NOISY * median(variance.T)[:, None]
    return np.sqrt(divide(divide(np.where(usual, variance, 0).sum(axis=1), usual.sum(axis=1))[:, None], n_used))


def noise(detail: Floats, errors: Floats, n_used: Floats) -> Noise:
    """From the images minus their smooth sky."""
    frames = frame_noise(errors, n_used)
    usual = np.nan_to_num(median(frames.T))
    found = scatter(detail.T) ** 2
    pattern = np.sqrt(np.where(found > _CHANCE * usual**2, found - usual**2, 0))
    return Noise(np.where(n_used > 0, np.nan_to_num(frames), np.nan), pattern[:, None])


def holes(images: Floats) -> Bools:
    """The single pixels that lie far below the sky and all their neighbours, as after a hit. No sky does that."""
    square = images.reshape(-1, SIDE, SIDE)
    around = np.where(np.isnan(square), np.inf, square)
    lowest = ndimage.minimum_filter(around, footprint=_AROUND, mode="constant", cval=np.inf).reshape(images.shape)
    sigma = scatter(np.diff(images, axis=1).T)[:, None] / np.sqrt(2)
    sky = median(images.T)[:, None]
    return np.minimum(lowest, sky) - images > np.maximum(_DEEP * sigma, _DEEP_SHARE * np.abs(sky))
