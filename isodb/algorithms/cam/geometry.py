"""Where the pixels look (section 8)."""

from typing import NamedTuple

import numpy as np
from astropy.coordinates import angular_separation
from scipy import sparse

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.projection import Grid, Overlaps, plane_overlaps, sky_positions
from isodb.algorithms.statistics import SIGMA_PER_MAD, mean, median
from isodb.schema.cam.instrument import PIXELS, SIDE
from isodb.schema.values import Numbers

_REFERENCE_PIXEL = 15 * SIDE + 15  # (16, 16), counted from 1
_PIECE = 64  # images that are projected at once
_VIGNETTED = 0.5  # of the light of the next columns
_SURE = 3.0  # sigmas from half way, which puts the other side 6 away


class Distortion(NamedTuple):
    """Eq. 23 and 24. The default is none."""

    a: tuple[float, ...] = (0, 1, 0, 0, 0, 0, 0, 0, 0, 0)
    b: tuple[float, ...] = (0, 0, 1, 0, 0, 0, 0, 0, 0, 0)
    centre: float = 0.0  # what the polynomials call the middle of the array


class Optics(NamedTuple):
    """How an array lies on the sky, through one lens."""

    pfov: float  # arcsec per pixel
    row_angle: float  # position angle towards which y grows, minus the roll, in degrees
    mirrored: bool  # x grows anticlockwise of y on the sky
    distortion: Distortion

    def offsets(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Arcsec from the pointing, along the array's axes, of positions in pixels from 0."""
        a, b, centre = self.distortion
        x = x - (SIDE - 1) / 2 + centre
        y = y - (SIDE - 1) / 2 + centre
        terms = np.stack([x**0, x, y, x**2, x * y, y**2, x**3, x**2 * y, x * y**2, y**3], axis=-1)
        return (terms @ a - centre) * self.pfov * (-1 if self.mirrored else 1), (terms @ b - centre) * self.pfov

    def corners(self) -> tuple[Floats, Floats]:
        """The offsets of the 33 x 33 pixel corners."""
        y, x = np.indices((SIDE + 1,) * 2).reshape(2, -1) - 0.5
        return self.offsets(x, y)

    def sky(self, ra: Floats, dec: Floats, roll: Floats, corners: bool = False) -> tuple[Floats, Floats]:
        """For each pointing, the sky positions of the 1,024 pixels' centres, or of the 33 x 33 corners."""
        y, x = np.indices((SIDE, SIDE), float).reshape(2, -1)
        offsets = self.corners() if corners else self.offsets(x, y)
        return sky_positions(ra[:, None], dec[:, None], roll[:, None] + self.row_angle, *offsets)

    def areas(self) -> Floats:
        """The sky that each pixel sees, in square arcsec."""
        return pixel_areas(*self.corners())[0]

    def area_flat(self) -> Floats:
        """Eq. 25: the area of the central pixel over that of each."""
        return self.reference_area() / self.areas()

    def reference_area(self) -> float:
        """The sky that the reference pixel sees, in square arcsec."""
        return float(self.areas()[_REFERENCE_PIXEL])


def _quadrilaterals(corners: Floats) -> Floats:
    """From 33 x 33 corners for each pointing to four for each pixel: shape (pointings, pixels, 4)."""
    mesh = corners.reshape(-1, SIDE + 1, SIDE + 1)
    around = (mesh[:, :-1, :-1], mesh[:, :-1, 1:], mesh[:, 1:, 1:], mesh[:, 1:, :-1])
    return np.stack(around, axis=-1).reshape(-1, PIXELS, 4)


def pixel_areas(x: Floats, y: Floats) -> Floats:
    """In the square of the unit of the 33 x 33 corners, with a row for each set of those."""
    u, v = _quadrilaterals(x), _quadrilaterals(y)
    return np.abs((u * np.roll(v, 1, axis=-1) - v * np.roll(u, 1, axis=-1)).sum(axis=-1)) / 2


def pixel_overlaps(grid: Grid, ra: Floats, dec: Floats) -> Overlaps:
    """With a grid's cells, from the sky positions of the 33 x 33 corners at each pointing."""
    pieces = []
    for first in range(0, len(ra), _PIECE):
        x, y = map(_quadrilaterals, grid.locate(ra[first : first + _PIECE], dec[first : first + _PIECE]))
        pixel, cell, area = plane_overlaps(x, y, grid.width, grid.height)
        pieces.append(((pixel + first * PIXELS).astype(np.int32), cell.astype(np.int32), area.copy()))
    return Overlaps._make(map(np.concatenate, zip(*pieces, strict=True)))


def best_share(shared: Overlaps, known: Bools, cells: int) -> Floats:
    """For each cell, the largest share that the known pixels of one image cover."""
    area = shared.area * known.reshape(-1)[shared.pixel]
    by_image = sparse.csc_array((area, (shared.pixel // PIXELS, shared.cell)), (len(known), cells))
    return np.minimum(by_image.max(axis=0).toarray().reshape(-1), 1)


def lens_side(images: Floats) -> str | None:
    """'left' if the first column gets little light, else 'right'; None if the sky is too faint to tell."""
    level = np.nan_to_num(median(images.T))
    is_bright = level >= np.median(level)
    bright, faint = (mean(images[own]).value for own in (is_bright, ~is_bright))
    # Between bright and faint images, as of a CVF, the error of the dark drops out.
    return _vignetted_side(bright) or _vignetted_side(bright - faint)


def _vignetted_side(image: Floats) -> str | None:
    lines = image.reshape(SIDE, SIDE)
    inner = median(lines[:, 1:4].T)
    # Within a line, so that the stripes of the dark drop out.
    surplus = lines[:, 0] - inner + (1 - _VIGNETTED) * median(inner)
    n = np.isfinite(surplus).sum()
    if not n:
        return None
    middle = median(surplus)
    error = 1.25 * SIGMA_PER_MAD * median(np.abs(surplus - middle)) / np.sqrt(n)
    if not (median(inner) > 0 and abs(middle) > _SURE * error):
        return None
    return "left" if middle < 0 else "right"


def distance(ra: Numbers, dec: Numbers, other_ra: Numbers, other_dec: Numbers) -> Floats:
    """Arcsec between positions in degrees."""
    return 3600 * np.degrees(angular_separation(*map(np.radians, (ra, dec, other_ra, other_dec))))
