"""Maps of any instrument: pixels on the sky, their exact overlap with a grid, and their weighted mean.

Sky positions and position angles are in degrees, the latter from north through east. In every plane, +y has the
given position angle and +x lies 90 degrees clockwise of it: to the west, if north is up.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, divide
from isodb.algorithms.compiler import kernel, routine
from isodb.errors import InputError
from isodb.schema.maps import CELL_HEIGHT, GRID
from isodb.schema.values import Numbers

if TYPE_CHECKING:
    from astropy.wcs import WCS

ARCSEC = np.pi / 648_000  # rad
_J2000 = ("FK5", 2000)
MOST_CELLS = 25_000_000
_SLIVER = 1e-7  # of a cell: smaller overlaps come from rounding, where edges coincide


class Grid(NamedTuple):
    """Rectangular cells in a TAN projection. Cell (x, y) counts from 0, and has the flat index y * width + x."""

    ra: float  # of the tangent point, which is the centre of the image
    dec: float
    cell: float  # its width, in arcsec
    angle: float  # position angle of +y
    width: int
    height: int
    cell_height: float | None = None  # arcsec; None for square cells

    @property
    def aspect(self) -> float:
        """A cell's height over its width."""
        return (self.cell_height or self.cell) / self.cell

    def columns(self) -> dict[str, float]:
        """The values that all rows of a stored map share: `schema.maps.GRID`, and the height of oblong cells."""
        square = {column.name: value for column, value in zip(GRID, self[: len(GRID)], strict=True)}
        return square | ({} if self.cell_height is None else {CELL_HEIGHT: self.cell_height})  # type: ignore[return-value]

    def wcs(self) -> "WCS":
        """The grid as an astropy WCS, in FK5 at J2000."""
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        sin = np.sin(np.radians(self.angle))
        cos = np.cos(np.radians(self.angle))
        wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
        wcs.wcs.cunit = ["deg", "deg"]
        wcs.wcs.radesys = "FK5"
        wcs.wcs.equinox = 2000.0
        wcs.wcs.lonpole = 180.0
        wcs.wcs.crval = [self.ra, self.dec]
        wcs.wcs.crpix = [(self.width + 1) / 2, (self.height + 1) / 2]
        wcs.wcs.cdelt = [-self.cell / 3600, self.cell / 3600]
        wcs.wcs.pc = [[cos, -sin * self.aspect], [sin, cos * self.aspect]]
        wcs.pixel_shape = (self.width, self.height)
        return wcs

    def locate(self, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
        """x and y of sky positions, in cells; whole numbers are the cells' centres."""
        x, y = self.wcs().wcs_world2pix(ra, dec, 0)
        return x, y


def cell_columns(grid: Grid, chosen: Bools) -> dict[str, Ints | Floats | float]:
    """The columns of `schema.maps` that say where cells are, for those that an image (height, width) marks.

    They come in the order of `image[chosen]`.
    """
    y, x = np.nonzero(chosen)
    ra, dec = grid.wcs().wcs_pix2world(x, y, 0)
    return {"x": x, "y": y, "ra": ra, "dec": dec, **grid.columns()}


class Placement(NamedTuple):
    """How an image with its own WCS lies on a grid."""

    grid: Grid
    is_mirrored: bool  # the image's x runs against the grid's


def j2000(wcs: "WCS", x: Numbers, y: Numbers) -> tuple[Floats, Floats]:
    """Right ascension and declination of an image's pixels, which count from 0, whatever frame its WCS has."""
    frame = wcs.wcs
    if (
        frame.lng == 0
        and frame.lngtyp == "RA"
        and (frame.radesys == "ICRS" or (frame.radesys, frame.equinox) == _J2000)
    ):
        ra, dec = wcs.all_pix2world(x, y, 0)
        return ra, dec
    place = wcs.pixel_to_world(x, y)
    if not hasattr(place, "fk5"):
        raise InputError(f"its positions are in the frame {frame.radesys}, which does not convert to J2000")
    place = place.icrs
    return place.ra.deg, place.dec.deg


def placement(wcs: "WCS", width: int, height: int) -> Placement:
    """The same cells as an image's, in J2000 and with the tangent point moved to their middle."""
    cell, cell_height = map(float, 3600 * np.linalg.norm(wcs.pixel_scale_matrix, axis=0))
    # The middle, and a step from it along each axis.
    ra, dec = j2000(wcs, (width - 1) / 2 + np.array([0, 1, 0]), (height - 1) / 2 + np.array([0, 0, 1]))
    west, north = Grid(ra[0], dec[0], cell, 0.0, 1, 1).locate(ra[1:], dec[1:])
    angle = round(float(np.degrees(np.arctan2(-west[1], north[1]))), 6) + 0.0
    is_square = np.isclose(cell_height, cell, rtol=1e-6)
    grid = Grid(float(ra[0]), float(dec[0]), cell, angle, width, height, None if is_square else cell_height)
    is_mirrored = bool(west[0] * north[1] < west[1] * north[0])
    y, x = np.indices((height, width))
    if not np.allclose(grid.locate(*j2000(wcs, x, y)), (x[:, ::-1] if is_mirrored else x, y), rtol=0, atol=0.05):
        raise InputError("its cells are not the rectangles of a TAN projection")
    return Placement(grid, is_mirrored)


class Overlaps(NamedTuple):
    """Each pair of a pixel and a cell that share some sky."""

    pixel: Ints  # flat index of the quadrilateral
    cell: Ints  # flat index in the grid
    area: Floats  # as a fraction of the cell

    def only(self, chosen: Bools | Ints) -> "Overlaps":
        """Some of the pairs."""
        return Overlaps(self.pixel[chosen], self.cell[chosen], self.area[chosen])


class Map(NamedTuple):
    """Images of shape (height, width). Where nothing was seen, `coverage` is 0 and the others are NaN."""

    brightness: Floats
    error: Floats  # of `brightness`, for independent pixels; NaN if that of a pixel is unknown
    coverage: Floats  # sum of overlap times exposure
    rms: Floats  # weighted rms of the pixels' errors (Starck et al. 1999, eq. 27): not the error of the mean
    sum_error: Floats  # adds in quadrature to the error of a sum of cells, which share pixels and so are correlated


def covering(ra: Floats, dec: Floats, cell: float, angle: float = 0.0) -> Grid:
    """The smallest grid of `cell` arcsec that holds these positions, centred on them. NaN is left out."""
    known = np.isfinite(ra) & np.isfinite(dec)
    if not known.any():
        raise InputError("there is no position on the sky to map")
    ra, dec = ra[known], dec[known]
    grid = Grid(float(ra[0]), float(dec[0]), cell, angle, 1, 1)
    x, y = grid.locate(ra, dec)
    # The second pass corrects for the first one's tangent point, which was at an edge.
    for _ in range(2):
        if not np.isfinite(x + y).all() or (np.ptp(x) + 1) * (np.ptp(y) + 1) > MOST_CELLS:
            raise InputError(f"the pointings lie too far apart for a map of {MOST_CELLS:,} cells of {cell:g} arcsec")
        middle = grid.wcs().wcs_pix2world((x.min() + x.max()) / 2, (y.min() + y.max()) / 2, 0)
        grid = grid._replace(ra=float(middle[0]), dec=float(middle[1]))
        x, y = grid.locate(ra, dec)
    width, height = (max(int(np.ceil(2 * np.abs(offset).max() - 1e-3)), 1) for offset in (x, y))
    return grid._replace(width=width, height=height)


def sky_positions(ra: Numbers, dec: Numbers, roll: Numbers, x: Numbers, y: Numbers) -> tuple[Floats, Floats]:
    """Where focal-plane offsets, in arcsec, fall on the sky. `roll` is the position angle of +y. All broadcast.

    This is the TAN projection about each pointing, written out because a WCS takes one pointing only.
    """
    turn = np.radians(roll)
    latitude = np.radians(dec)
    east = (y * np.sin(turn) - x * np.cos(turn)) * ARCSEC
    north = (y * np.cos(turn) + x * np.sin(turn)) * ARCSEC
    outward = np.cos(latitude) - north * np.sin(latitude)
    upward = np.sin(latitude) + north * np.cos(latitude)
    return (ra + np.degrees(np.arctan2(east, outward))) % 360, np.degrees(np.arctan2(upward, np.hypot(east, outward)))


def pixel_corners(
    ra: Numbers, dec: Numbers, roll: Numbers, x: Numbers, y: Numbers, width: Numbers, height: Numbers
) -> tuple[Floats, Floats]:
    """Sky corners of rectangular pixels centred on the offsets (x, y), along a new last axis of 4. Sizes in arcsec."""
    ra, dec, roll, x, y, width, height = (
        np.asarray(value)[..., None] for value in (ra, dec, roll, x, y, width, height)
    )
    return sky_positions(ra, dec, roll, x + width * [-0.5, 0.5, 0.5, -0.5], y + height * [-0.5, -0.5, 0.5, 0.5])


@routine
def _under_edge(x0: float, y0: float, x1: float, y1: float) -> float:
    """Area of the unit square below an edge; negative if the edge runs to the left."""
    left = max(min(x0, x1), 0.0)
    right = min(max(x0, x1), 1.0)
    if right <= left:
        return 0.0
    slope = (y1 - y0) / (x1 - x0)
    a = y0 + slope * (left - x0)
    b = y0 + slope * (right - x0)
    low, high = min(a, b), max(a, b)
    bottom = min(max(low, 0.0), 1.0)
    top = min(max(high, 0.0), 1.0)
    height = bottom
    if top > bottom:  # the shares of the edge within and above the square
        height = ((top - bottom) * (top + bottom) / 2 + (high - top)) / (high - low)
    return height * (right - left) * (1.0 if x1 > x0 else -1.0)


@kernel
def _clip(x: Floats, y: Floats, boxes: Ints, width: int, pixel: Ints, cell: Ints, area: Floats) -> int:
    """Fills the last three with the overlaps within each quadrilateral's box, and returns their number."""
    n = 0
    for p in range(len(x)):
        for row in range(boxes[p, 2], boxes[p, 3]):
            for column in range(boxes[p, 0], boxes[p, 1]):
                total = 0.0
                for k in range(4):
                    total += _under_edge(x[p, k - 1] - column, y[p, k - 1] - row, x[p, k] - column, y[p, k] - row)
                if abs(total) > _SLIVER:
                    pixel[n] = p
                    cell[n] = row * width + column
                    area[n] = abs(total)
                    n += 1
    return n


def plane_overlaps(x: Floats, y: Floats, width: int, height: int) -> Overlaps:
    """Exact overlaps of quadrilaterals given in cells, as by `Grid.locate`.

    The last axis holds the four corners, in order around the outline. One with a NaN overlaps nothing.
    """
    x, y = (np.asarray(values, np.float64).reshape(-1, 4) + 0.5 for values in (x, y))
    limits = []
    for values, size in ((x, width), (y, height)):
        corners = np.ascontiguousarray(values.T)
        limits += [np.floor(corners.min(axis=0)).clip(0, size), np.ceil(corners.max(axis=0)).clip(0, size)]
    boxes = np.nan_to_num(np.stack(limits, axis=1)).astype(np.int64)
    most = int(((boxes[:, 1] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 2])).sum())
    pixel = np.empty(most, np.int64)
    cell = np.empty(most, np.int64)
    area = np.empty(most)
    n = _clip(x, y, boxes, width, pixel, cell, area)
    return Overlaps(pixel[:n], cell[:n], area[:n])


def overlaps(grid: Grid, ra: Floats, dec: Floats) -> Overlaps:
    """Exact overlaps with the grid of quadrilaterals on the sky, such as those of `pixel_corners`."""
    return plane_overlaps(*grid.locate(ra, dec), grid.width, grid.height)


def coadd(
    grid: Grid, shared: Overlaps, brightness: Floats, error: Numbers, weight: Numbers = 1.0, exposure: Numbers = 1.0
) -> Map:
    """Mean surface brightness of each cell, weighted by overlap times `weight` (Starck et al. 1999, eq. 26).

    `brightness` has one value for each quadrilateral, and the others broadcast to it. Pixels without a
    brightness or a positive weight are left out. Brightness times solid angle is conserved.
    """
    brightness, error, weight, exposure = (
        np.broadcast_to(values, brightness.shape).reshape(-1) for values in (brightness, error, weight, exposure)
    )
    used = (np.isfinite(brightness) & np.isfinite(weight) & (weight > 0))[shared.pixel]
    pixel, cell, area = (values[used] for values in shared)

    def by_cell(values: Floats) -> Floats:
        return np.bincount(cell, values, grid.width * grid.height).astype(np.float64).reshape(grid.height, grid.width)

    share = area * weight[pixel]
    total = by_cell(share)
    share /= total.reshape(-1)[cell]
    variance = (error**2)[pixel]
    unseen = np.where(total > 0, 0.0, np.nan)
    mean_variance = by_cell(share**2 * variance)
    reach = np.bincount(pixel, share, len(brightness))  # what a pixel counts for in the sum of all cells
    return Map(
        by_cell(share * brightness[pixel]) + unseen,
        np.sqrt(mean_variance) + unseen,
        by_cell(area * exposure[pixel]),
        np.sqrt(divide(mean_variance, by_cell(share**2))),
        np.sqrt(by_cell(share * reach[pixel] * variance)) + unseen,
    )
