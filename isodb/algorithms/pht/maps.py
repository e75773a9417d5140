"""Maps of PHT's plateaus, and photometry on them (section 5.5).

Samples are frames with `ra`, `dec` and `roll` (deg), `size` (arcsec), `value` (MJy/sr), `error` and `exposure` (s).
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import Voronoi

from isodb.algorithms import projection
from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.pht.plateaus import RESPONSE_ERRORS
from isodb.algorithms.projection import ARCSEC, Grid, Map, Overlaps
from isodb.algorithms.statistics import median_clip
from isodb.schema.values import Numbers

_CELLS_PER_PIXEL = 3
_SAME_PLACE = 1.0  # arcsec
_OTHER_SOURCES = 5.0  # sigmas
_SAME_SITE = 0.1  # pixels
_GAP = 1.3  # pixel areas: a sample that has more sky to itself borders on a gap
_CENTROID_REACH = 2.0  # pixels


def raster_offsets(
    point: Floats, line: Floats, shape: tuple[float, float], steps: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Y and Z (arcsec) from the centre of a raster of (points, lines), which starts at low Y and high Z."""
    return (point - (shape[0] + 1) / 2) * steps[0], ((shape[1] + 1) / 2 - line) * steps[1]


def on_sky(ra: Numbers, dec: Numbers, roll: Numbers, y: Floats, z: Floats) -> tuple[Floats, Floats]:
    """+Z has the position angle `roll`, and +Y that plus 90 degrees."""
    return projection.sky_positions(ra, dec, roll, -y, z)


def _spacings(places: Floats, size: float) -> tuple[float, float]:
    """The least and the largest step between different places, up to a pixel's size, or its pitch if that is close."""
    steps = np.diff(np.sort(places))
    steps = steps[steps > _SAME_PLACE]
    steps = np.where(steps < 1.1 * size, steps, size) if len(steps) else np.array([size])
    return float(steps.min()), float(steps.max())


def lay_out(samples: pl.DataFrame, cell: float, north_up: bool, by_overlap: bool) -> tuple[Grid, Overlaps]:
    """The grid that holds the samples, and the share of each cell that each covers. A `cell` of 0 is chosen here.

    `by_overlap`, a sample covers its whole pixel. Otherwise it reaches to the neighbouring positions only, and the
    cells are as fine as the raster.
    """
    ra, dec, roll, size = (samples[name].to_numpy() for name in ("ra", "dec", "roll", "size"))
    width = float(size[0])
    height = float(size[0])
    finest = size[0] / _CELLS_PER_PIXEL
    if not by_overlap:
        places = projection.covering(ra, dec, 1.0 * size[0], roll[0]).locate(ra, dec)
        (along, width), (across, height) = (_spacings(axis * size[0], size[0]) for axis in places)
        finest = max(min(along, across), size[0] / (2 * _CELLS_PER_PIXEL))
    corners = projection.pixel_corners(ra, dec, roll, 0.0, 0.0, width, height)
    grid = projection.covering(*corners, cell or round(finest, 3), 0.0 if north_up else float(roll[0]))
    return grid, projection.overlaps(grid, *corners)


def coadd(grid: Grid, shared: Overlaps, samples: pl.DataFrame) -> Map:
    """Weighted by exposure and overlap."""
    value, error, exposure = (samples[name].to_numpy() for name in ("value", "error", "exposure"))
    return projection.coadd(grid, shared, value, error, exposure, exposure)


def _areas(x: Floats, y: Floats, exposure: Floats, size: float) -> tuple[Floats, Floats]:
    """The sky that is nearest to each sample's place (its Voronoi cell), and the sample's share of that."""
    rounded = np.round(np.column_stack([x, y]) / (size * _SAME_SITE)).astype(np.int64)
    site = np.unique(rounded[:, 0] * 2**31 + rounded[:, 1], return_inverse=True)[1]
    total = np.bincount(site, exposure)
    places = np.column_stack([np.bincount(site, axis * exposure) / total for axis in (x, y)])
    # Far corners close the outer cells.
    corners = 10 * (np.abs(places).max() + size) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    cells = Voronoi(np.vstack([places, corners]))
    ends = cells.vertices[np.array(cells.ridge_vertices)]
    sides = cells.points[cells.ridge_points]
    triangles = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) * np.linalg.norm(sides[:, 0] - sides[:, 1], axis=1) / 4
    areas = np.bincount(cells.ridge_points.ravel(), np.repeat(triangles, 2)).astype(float)
    return areas[site], exposure / total[site]


class Source(NamedTuple):
    """What a circle holds above the background."""

    weights: Floats  # of each sample, in Jy per MJy/sr: the flux is their product with the values
    background: float  # MJy/sr
    solid_angle: float  # sr
    complete: bool  # the samples leave no gap within the circle
    centroid: tuple[float, float]  # arcsec, as `x` and `y`


def measure(value: Floats, x: Floats, y: Floats, exposure: Floats, size: float, radius: float) -> Source | None:
    """The flux within `radius` of x = y = 0, less the mean level outside, other sources left out.

    It is summed over the samples, each for the sky nearest to it. A sum of the map's cells would be off by up to 10%
    in a small raster, since a mean by exposure leans towards the better covered side. Places, and the pixels' `size`,
    are in arcsec. None if there is no sample inside, or none outside.
    """
    inside = np.hypot(x, y) <= radius
    outside = ~inside
    if not (inside.any() and outside.any()):
        return None
    outside[outside] = np.isfinite(median_clip(value[outside][:, None], _OTHER_SOURCES, robust=True))[:, 0]
    to_background = outside * exposure / exposure[outside].sum()
    background = float(to_background @ value)
    nearest, share = _areas(x, y, exposure, size)
    area = np.minimum(nearest, _GAP * size**2) * share
    excess = (value - background) * area
    peak = np.where(inside, value, -np.inf).argmax()
    centroid = np.array([x[peak], y[peak]])
    for _ in range(5):
        near = excess * (np.hypot(x - centroid[0], y - centroid[1]) <= _CENTROID_REACH * size)
        centroid = divide(np.array([near @ x, near @ y]), max(near.sum(), 0))
    solid_angle = inside * area * ARCSEC**2
    return Source(
        1e6 * (solid_angle - solid_angle.sum() * to_background),
        background,
        float(solid_angle.sum()),
        bool((nearest[inside] <= _GAP * size**2).all()),
        (float(centroid[0]), float(centroid[1])),
    )


def source_flux(samples: pl.DataFrame) -> tuple[float, float, float]:
    """A source's flux, and its statistical and systematic errors, all in Jy.

    The samples have the `weight` that `measure` gave them, their `pixel` and the `part` of the map that they are of,
    and a level's errors of responsivity, offset and scale.
    """
    weight = pl.col("weight")
    # A pixel's error of responsivity and of dark is common to all its samples.
    common = samples.group_by("part", "pixel").agg(
        (pl.col(RESPONSE_ERRORS) * weight * pl.col("value")).sum(),
        offset=(weight * pl.col("offset_err")).sum(),
    )
    flux = samples["weight"].dot(samples["value"]) or 0.0
    independent = np.append(samples["weight"] * samples["error"], common.select(RESPONSE_ERRORS).to_numpy())
    scale_error = flux * samples["scale_err"].to_numpy().mean()
    systematic = np.append(common["offset"], scale_error)
    return flux, float(np.linalg.norm(independent)), float(np.linalg.norm(systematic))


def is_even(x: Floats, y: Floats, size: float, radius: float) -> bool:
    """Whether the places within `radius` of x = y = 0 fill evenly spaced rows. All are in arcsec."""
    inside = np.hypot(x, y) <= radius
    areas = _areas(x, y, np.ones(len(x)), size)[0][inside]
    steps = np.diff(np.sort(y[inside]))
    steps = steps[steps > _SAME_SITE * size]
    return bool(len(steps) and steps.max() < _GAP * steps.min() and areas.max() < _GAP * np.median(areas))
