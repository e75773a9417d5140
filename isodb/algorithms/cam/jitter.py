"""The spacecraft's jitter, as the frames show it (section 7)."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide, spread
from isodb.algorithms.statistics import SIGMA_PER_MAD, median
from isodb.schema.cam.instrument import PIXELS, SIDE

_STEEP = 5.0  # times the scatter between neighbours, which is that of the flat and the noise
_WORST_ERROR = 0.25  # pixels


def _neighbours(images: Floats, distance: int) -> tuple[Floats, Floats]:
    """The pixels this far before and after each one, along x and along y: each of shape (2, images, pixels)."""
    padded = np.pad(images.reshape(-1, SIDE, SIDE), ((0, 0), (2, 2), (2, 2)), constant_values=np.nan)
    own, before, after = (slice(2 + step, 2 + step + SIDE) for step in (0, -distance, distance))
    first, second = (np.stack([padded[:, own, part], padded[:, part, own]]) for part in (before, after))
    return first.reshape(2, -1, PIXELS), second.reshape(2, -1, PIXELS)


def on_sources(images: Floats) -> Bools:
    """The pixels that differ from a neighbour by more than the flat and the noise explain."""
    before, after = _neighbours(images, 1)
    largest = np.fmax.reduce(np.fmax(np.abs(before - images), np.abs(after - images)))
    usual = SIGMA_PER_MAD * median(np.abs(after - images).transpose(2, 0, 1)).max(axis=0)
    return largest > _STEEP * usual[:, None]


def variance(images: Floats, in_pixels: Floats, in_beams: Floats) -> Floats:
    """What a jitter adds to each pixel's variance; its rms is given for each image, in pixels and in beam sigmas.

    Smooth emission changes by its slope. A sharp source passes light between two pixels if it is in both, by at
    most the geometric mean of its two parts for each sigma: one that a single pixel holds is steady.
    """
    padded = np.pad(images.reshape(-1, SIDE, SIDE), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    smooth = median(np.stack([padded[:, y : y + SIDE, x : x + SIDE] for y, x in np.ndindex(3, 3)])).reshape(-1, PIXELS)
    before, after = _neighbours(smooth, 1)
    slope = np.fmax(np.abs(before - smooth), np.abs(after - smooth))
    sharp = np.maximum(images - smooth, 0)
    passed = sharp * np.fmax.reduce(np.concatenate(_neighbours(sharp, 1)))
    return np.nan_to_num(np.nansum(slope**2, axis=0) * in_pixels[:, None] ** 2 + passed * in_beams[:, None] ** 2)


def gradients(images: Floats) -> Floats:
    """Slopes per pixel along x and y on sources, and 0 elsewhere: shape (2, images, pixels)."""
    (before, after) = _neighbours(images, 1)
    (far_before, far_after) = _neighbours(images, 2)
    near = (after - before) / 2
    fine = (4 * near - (far_after - far_before) / 4) / 3  # fourth order, since the beam spans few pixels
    return np.nan_to_num(np.where(np.isnan(fine), near, fine)) * on_sources(images)


def shifts(frames: Floats, run_edges: Ints, means: Floats) -> tuple[Floats, Floats]:
    """How far each frame's sources lie from those of its run's mean, in pixels: x and y, and their errors.

    The shift that maximises the correlation with the mean, to first order, which holds up to half a pixel.
    NaN where no source is bright enough to tell.
    """
    slope_x, slope_y = gradients(means)
    run, pixel = np.nonzero((slope_x != 0) | (slope_y != 0))
    lengths = np.diff(run_edges)[run]
    frame = np.repeat(run_edges[run] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    run = np.repeat(run, lengths)
    pixel = np.repeat(pixel, lengths)
    change = frames[frame, pixel] - means[run, pixel]
    frame, x, y, change = (
        part[np.isfinite(change)] for part in (frame, slope_x[run, pixel], slope_y[run, pixel], change)
    )
    xx, xy, yy, xc, yc, cc, n = (
        np.bincount(frame, term, len(frames))
        for term in (x * x, x * y, y * y, x * change, y * change, change**2, np.ones(len(x)))
    )
    determinant = np.where(xx * yy - xy**2 > 1e-6 * xx * yy, xx * yy - xy**2, 0)
    shift = divide(np.stack([xy * yc - yy * xc, xy * xc - xx * yc]), determinant)
    scatter = divide(np.maximum(cc + shift[0] * xc + shift[1] * yc, 0), np.maximum(n - 2, 0))
    error = np.sqrt(scatter * divide(np.stack([yy, xx]), determinant))
    known = (error < _WORST_ERROR).all(axis=0) & spread(np.diff(run_edges) > 1, run_edges)
    return np.where(known, shift, np.nan), np.where(known, error, np.nan)


def shift_back(frames: Floats, run_edges: Ints, means: Floats, shift: Floats) -> Floats:
    """Frames with their sources moved to where the run's mean has them, to first order."""
    moved = frames.copy()
    for slopes, along in zip(gradients(means).astype(frames.dtype), np.nan_to_num(shift), strict=True):
        moved += spread(slopes, run_edges) * along[:, None].astype(frames.dtype)
    return moved
