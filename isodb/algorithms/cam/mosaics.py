"""Mosaics that keep the flux of stars which are smaller than a pixel.

Each image puts all of a star's light on the map, but shares it differently among the cells. So the mean keeps the
flux only if all cells around the star weigh the images alike: an image that lacks a part of the star must be left
out of all of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from isodb.algorithms.arrays import Bools, Floats, divide
from isodb.algorithms.cam.backgrounds import smooth_sky
from isodb.algorithms.projection import Grid, Overlaps
from isodb.algorithms.statistics import mean, median
from isodb.schema.cam.instrument import PIXELS, SIDE

_SHARP, _SHARP_SHARE = 5.0, 0.2  # sigmas, and share of its light above the sky, by which a star's pixel stands out
_BESIDE = np.array([[0, 2, 1, 1], [1, 1, 0, 2]])[..., None]  # the four neighbours, in an image with a border
_NEAR, _FAINT = 3, 0.15  # pixels, and share of the highest peak within them
_CONFIRMING = 0.4  # share of the images of a place that must show a peak there
_WING = 0.05  # of the highest pixel nearby
_WHOLE, _LOST = 0.01, 0.03  # shares of a star's light: an image may lack the first, and the second spoils the flux


class Stars(NamedTuple):
    """What keeps the stars whole. The other marks are images of the grid's shape."""

    is_used: Bools  # for each overlap: its pixel is known, and is to be used
    is_cut: Bools  # no image saw all of the star in this cell
    is_saturated: Bools  # nor any without saturation


def _peaks(images: Floats, detail: Floats, noise: Floats, saturated: Bools) -> Floats:
    """For the highest pixel of each compact source, by how much it stands out; else 0."""
    sharp = np.nan_to_num(images - smooth_sky(images, 3))
    highest = ndimage.maximum_filter(sharp.reshape(-1, SIDE, SIDE), (1, 7, 7)).reshape(images.shape)
    square = np.nan_to_num(images, nan=-np.inf).reshape(-1, SIDE, SIDE)
    is_top = (square == ndimage.maximum_filter(square, (1, 3, 3))).reshape(images.shape) & (detail > 0)
    above_sky = images - np.nanmedian(images, axis=1, keepdims=True)
    peaks = (sharp > _SHARP * noise) & (sharp > _SHARP_SHARE * above_sky) & (sharp > _WING * highest) & is_top
    return np.where(saturated, sharp.max(initial=1.0), sharp * peaks).reshape(-1)


def _with_neighbours(peaks: Floats) -> Floats:
    return ndimage.maximum_filter(peaks.reshape(-1, SIDE, SIDE), (1, 3, 3)).reshape(-1)


def _confirmed(peaks: Floats, shared: Overlaps, is_known: Bools, cells: int) -> Floats:
    """Without the peaks that most images of their place lack. `is_known` is by overlap.

    These are what hits have left. In a deep raster they would join into regions that no image has whole.
    """
    around = shared.only((_with_neighbours(peaks) > 0)[shared.pixel] & is_known)
    seen = np.bincount(shared.cell, shared.area * is_known, cells)
    support = np.nan_to_num(divide(np.bincount(around.cell, around.area, cells), seen), nan=1.0)
    own = shared.only((peaks > 0)[shared.pixel])
    surplus = np.bincount(own.pixel, own.area * (support[own.cell] - _CONFIRMING), len(peaks))
    return peaks * (surplus > 0)


def whole_stars(
    grid: Grid, shared: Overlaps, images: Floats, detail: Floats, noise: Floats, saturated: Bools, doubt: Floats
) -> Stars:
    """Leaves images out where they lack a part of a star that others have whole.

    `detail` is the images minus their smooth sky, and `noise` that of each pixel. An image also gives way to others
    where it has more `doubt` of a star's light.
    """
    shape, cells = (grid.height, grid.width), grid.height * grid.width
    height = np.zeros(cells)
    is_known = np.isfinite(images).reshape(-1)[shared.pixel]
    peaks = _peaks(images, detail, noise, saturated)
    of_pixels = _with_neighbours(np.where(saturated.reshape(-1), peaks, _confirmed(peaks, shared, is_known, cells)))
    around = shared.only((of_pixels > 0)[shared.pixel])
    np.maximum.at(height, around.cell, of_pixels[around.pixel])
    # Faint peaks, such as what is left of hits, must not make a bright star's region so large that no image has it.
    reach = 2 * round(_NEAR * np.sqrt(shared.area.sum() / images.size)) + 1
    on_star = height > _FAINT * ndimage.maximum_filter(height.reshape(shape), reach).reshape(-1)
    regions, count = ndimage.label(on_star.reshape(shape))
    region = regions.reshape(-1)
    near = np.flatnonzero(on_star[shared.cell])
    pixel, cell, area = shared.only(near)
    image, known = pixel // PIXELS, is_known[near]

    def by_image(values: Floats, columns: np.ndarray, width: int) -> sparse.csr_array:
        return sparse.csr_array((values, (image, columns)), (len(images), width))

    light = by_image(area * np.fmax(detail.reshape(-1)[pixel], 0), cell, cells).max(axis=0).toarray().reshape(-1)
    has = by_image(area * known * light[cell], region[cell], count + 1).toarray()
    total = np.bincount(region, light, count + 1)
    lacks = np.nan_to_num(1 - divide(has, total), nan=1.0)
    is_clipped = by_image(area * saturated.reshape(-1)[pixel], region[cell], count + 1).toarray() > 0
    lacks += is_clipped
    doubted = by_image(area * np.nan_to_num(doubt).reshape(-1)[pixel], region[cell], count + 1).toarray()
    least = lacks.min(axis=0)
    lacks += np.minimum(np.nan_to_num(np.abs(divide(doubted, total))), _LOST)
    is_kept = (lacks <= lacks.min(axis=0) + _WHOLE)[image, region[cell]]
    # A cell that only the other images saw keeps them.
    is_covered = np.bincount(cell, area * (is_kept & known), cells) > 0.5
    is_known[near[~is_kept & is_covered[cell]]] = False
    is_cut = (least > _LOST)[regions] & (regions > 0)
    is_saturated = is_cut & is_clipped.any(axis=0)[regions]
    return Stars(is_known, is_cut & ~is_saturated, is_saturated)


def patched(images: Floats, errors: Floats, saturated: Bools) -> tuple[Floats, Floats]:
    """With the neighbours' median in single masked pixels, and an error for it. A dead column stays unknown."""
    image, pixel = np.nonzero(np.isnan(images) & ~saturated)
    line, column = np.divmod(pixel, SIDE)
    around, of_errors = (
        np.pad(own.reshape(-1, SIDE, SIDE), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)[
            image, line + _BESIDE[0], column + _BESIDE[1]
        ]
        for own in (images, errors)
    )
    is_single = np.isfinite(around).sum(axis=0) >= 3
    images, errors = images.copy(), errors.copy()
    at = (image[is_single], pixel[is_single])
    images[at] = median(around)[is_single]
    errors[at] = np.hypot(median(of_errors), mean(around).deviation)[is_single]
    return images, errors


def on_flanks(images: Floats, noise: Floats) -> Bools:
    """The unknown pixels that lie on the flank of a source, and so are no brighter than their brightest neighbour.

    That shows in the pixels on either side of the two. A patch and its error then cover what the pixel saw.
    """
    above_sky = (images - median(images.T)[:, None]).reshape(-1, SIDE, SIDE)
    padded = np.pad(above_sky, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    image, line, column = np.nonzero(np.isnan(above_sky))
    around = padded[image, line + _BESIDE[0], column + _BESIDE[1]]
    up, right = _BESIDE[:, np.nan_to_num(around).argmax(axis=0), 0] - 1

    def across(step: int) -> Floats:
        y, x = line + 1 + step * up, column + 1 + step * right
        return np.array([padded[image, y + right, x + up], padded[image, y - right, x - up]])

    is_lower = across(0).sum(axis=0) < np.nansum(across(1), axis=0)
    is_flank = is_lower & (around.max(axis=0) > _SHARP * median(noise.T)[image])
    found = np.zeros(above_sky.shape, bool)
    found[image, line, column] = is_flank
    return found.reshape(images.shape)


def shares(shared: Overlaps, weight: Floats, cells: int) -> sparse.csr_array:
    """The matrix from pixels to the means of the cells, for a weight of each image."""
    part = shared.area * weight[shared.pixel // PIXELS]
    part /= np.bincount(shared.cell, part, cells)[shared.cell]
    return sparse.csr_array((part, (shared.cell, shared.pixel)), (cells, len(weight) * PIXELS))
