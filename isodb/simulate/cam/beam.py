"""How a star's light spreads over the pixels."""

from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.special import j1, ndtr

from isodb.simulate.cam.setup import Setup

GAUSSIAN_SIGMA = 0.15  # arcsec per um, of a Gaussian as wide as the diffraction pattern of 60 cm
_RESOLUTION = 1e-6 / 0.6 * 206_265  # arcsec per um: wavelength over diameter
_HIDDEN = 0.29  # share of the diameter behind the secondary mirror
_CELLS, _REACH = 6, 36  # to one resolution element; and how many of those the table spans on each side
_BORDERS = np.arange(33) - 16.0


@lru_cache(maxsize=4)
def _light_below(blur: float, bandwidth: float) -> np.ndarray:
    """The light of an obscured Airy pattern below and to the left of each node, in resolution elements."""
    along = (np.arange(2 * _CELLS * _REACH) + 0.5) / _CELLS - _REACH
    radius = np.hypot(along[:, None], along)
    image = np.zeros(radius.shape)
    for stretch in 1 + bandwidth * np.array([-1, 0, 1]) / np.sqrt(8):
        v = np.pi * radius / stretch
        field = 2 * (j1(v) - _HIDDEN * j1(_HIDDEN * v)) / v
        image += field**2 * np.pi / 4 / (1 - _HIDDEN**2) / (stretch * _CELLS) ** 2 / 3
    image = ndimage.gaussian_filter(image, blur * _CELLS)
    return np.pad(image.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))


def shares(centres: np.ndarray, wavelength: float, is_filter: bool, setup: Setup) -> np.ndarray:
    """Of a star's light in each frame's pixels (frames, 32, 32). `centres` are x and y in pixels from the middle."""
    borders = (_BORDERS - centres[..., None]) * setup.pfov
    if setup.beam == "gaussian":
        parts = np.diff(ndtr(borders / np.hypot(GAUSSIAN_SIGMA * wavelength, setup.blur)))
        return parts[:, 1, :, None] * parts[:, 0, None]
    element = _RESOLUTION * wavelength
    table = _light_below(round(setup.blur / element, 2), setup.bandwidth * is_filter)
    nodes = (borders / element + _REACH) * _CELLS
    places = np.broadcast_arrays(nodes[:, 1, :, None], nodes[:, 0, None])
    return np.diff(np.diff(ndimage.map_coordinates(table, places, order=1, mode="nearest"), axis=1), axis=2)
