"""What pointings that saw the same sky tell of each other: the slow drift, and glitches and ghosts.

`cell` numbers, for each image and pixel, the place on the sky that it looks at. Places are as large as pixels.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from isodb.algorithms.arrays import Bools, Floats, Ints, divide
from isodb.algorithms.cam.backgrounds import smooth_sky
from isodb.algorithms.cam.noise import scatter
from isodb.schema.cam.instrument import SIDE

_LEAST_SHARED = 30  # pixels that tie an image to another
_OUTLIER, _ROUNDS = 3.0, 3  # times the usual squared misfit of a place
_SURE, _LEAST_DRIFT = 6.0, 0.01  # sigmas, and share of the background
_STAR, _FEWEST_STARS = 15.0, 3  # sigmas, and passages over a pixel
_WINGS = 1.05  # the least light in nine pixels, over that of the peak
_GLITCH = 4.5  # sigmas
_PEAKED = 4.0  # a star on the corner of four pixels has a quarter of its peak


def drift(images: Floats, flat: Floats, cell: Ints) -> Floats:
    """What was added to all pixels of each image before the flat, relative to the last image.

    `images` are flat-fielded. It makes all views of a place agree best (Miville-Deschenes et al. 2000, A&AS 146,
    519), with less weight for places where they cannot, as at point sources. All 0 if the images do not hang
    together, or if the drift is slight or uncertain.
    """
    image, pixel = np.nonzero(np.isfinite(images))
    value, gain = images[image, pixel], 1 / flat[pixel]
    place = np.unique(cell[image, pixel], return_inverse=True)[1]
    views = np.bincount(place)
    seen = sparse.csr_array((np.ones(len(place)), (image, place)))
    if len(images) < 2 or connected_components(seen @ seen.T >= _LEAST_SHARED)[0] > 1:
        return np.zeros(len(images))
    found = np.zeros(len(images))
    for _ in range(_ROUNDS):
        rest = value - found[image] * gain
        sky = np.bincount(place, rest) / views
        misfit = np.bincount(place, (rest - sky[place]) ** 2) / np.maximum(views - 1, 1)
        usual = max(float(np.median(misfit[views > 1])), 1e-12)
        of_place = np.maximum(misfit / (_OUTLIER * usual), 1) ** -2.0
        weight = of_place[place]
        links = sparse.csr_array((weight * gain, (image, place)))
        normal = np.diag(np.bincount(image, weight * gain**2)) - ((links / (of_place * views)) @ links.T).toarray()
        # A constant shows through the flat alone, and is all but free.
        normal += 1e-6 * np.eye(len(normal))
        found += np.linalg.solve(normal, np.bincount(image, weight * gain * (rest - sky[place])))
    found -= found[-1]
    error = np.sqrt(usual / np.median(np.diag(normal)))
    is_real = np.ptp(found) > max(_SURE * error, _LEAST_DRIFT * abs(np.median(value)))
    return found * is_real


def _lower_medians(values: Floats, cell: Ints, cells: int) -> tuple[Floats, Ints]:
    """Of two views the lower is taken, since glitches are positive. Also their number."""
    order = np.lexsort((values, cell))
    views = np.bincount(cell, minlength=cells)
    middle = np.cumsum(views) - views + (views - 1) // 2
    return np.where(views > 0, np.append(values[order], np.nan)[middle], np.nan), views


def outliers(images: Floats, noise: Floats, cell: Ints) -> Bools:
    """The pixels that are brighter than the other views of their place allow, wherever a star falls in a pixel.

    `noise` is that of each pixel. Only a view whose neighbours are all known counts, since a star may lie in those.
    """
    square = images.reshape(-1, SIDE, SIDE)
    level = np.nanmedian(images, axis=1, keepdims=True)
    highest = ndimage.maximum_filter(np.nan_to_num(square, nan=np.inf), (1, 3, 3), mode="constant", cval=np.inf)
    highest = highest.reshape(images.shape) - level
    counts = np.isfinite(highest)
    cells = int(cell.max()) + 1
    usual, views = _lower_medians((images - level)[counts], cell[counts], cells)
    peak, _ = _lower_medians(highest[counts], cell[counts], cells)
    # The highest of nine values of pure noise lies 1.5 sigma up, and the lower of two views 0.6 sigma down.
    source = np.maximum((peak - usual)[cell] - 2 * noise, 0)
    sigma = noise * np.sqrt(1 + divide(1.0, views)[cell])
    return images - level > np.maximum(usual[cell], 0) + _PEAKED * source + _GLITCH * sigma


def ghost(images: Floats, noise: Floats, has_moved: Bools) -> float:
    """The share of a star's peak that is certainly left in its pixel at the next pointing, positive or negative.

    The right model of the memory leaves none, and a wrong one is off by about as much on the star itself.
    `has_moved` says of each image but the first whether it looks at other sky than the one before.
    """
    sharp = images - smooth_sky(images, 3)
    noise = np.fmax(noise, scatter(sharp.T)[:, None])  # with the errors of the flat
    square = np.nan_to_num(sharp).reshape(-1, SIDE, SIDE)
    is_peak = (square == ndimage.maximum_filter(square, (1, 5, 5))).reshape(sharp.shape) & (sharp > _STAR * noise)
    # A star has wings, and the tail of a hit has none.
    around = ndimage.uniform_filter(np.nan_to_num(images - smooth_sky(images, 5)).reshape(square.shape), (1, 3, 3))
    is_peak &= 9 * around.reshape(sharp.shape) > _WINGS * sharp + 6 * noise
    is_peak = is_peak[:-1] & has_moved[:, None] & np.isfinite(sharp[1:])
    if is_peak.sum() < _FEWEST_STARS:
        return 0.0
    peak, left, sigma = sharp[:-1][is_peak], sharp[1:][is_peak], noise[1:][is_peak]
    best = np.argsort(sigma / peak, kind="stable")[: max(len(peak) // 2, _FEWEST_STARS)]
    shares = (left / peak)[best]
    error = 1.25 * max(np.median((sigma / peak)[best]), scatter(shares)) / np.sqrt(len(best))
    return float(max(abs(np.median(shares)) - 1.5 * error, 0))
