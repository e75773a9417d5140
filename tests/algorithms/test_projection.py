import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from reproject import reproject_exact

from isodb.algorithms.projection import (
    Grid,
    cell_columns,
    coadd,
    covering,
    overlaps,
    pixel_corners,
    plane_overlaps,
    sky_positions,
)
from isodb.errors import InputError

pytestmark = pytest.mark.xdist_group("cam")


def array_corners(ra, dec, roll, size=6.0, n=12):
    y, x = (np.indices((n, n)) - (n - 1) / 2) * size
    return pixel_corners(ra, dec, roll, x, y, size, size)


@pytest.mark.parametrize(("ra", "dec"), [(150.0, 2.0), (0.001, -60.0), (33.0, 89.99)])
def test_offsets_have_the_position_angles_of_the_roll(ra, dec):
    centre = SkyCoord(ra * u.deg, dec * u.deg)
    for x, y, angle in ((0, 90, 25), (90, 0, 295)):
        point = SkyCoord(*sky_positions(ra, dec, 25.0, x, y), unit="deg")
        assert centre.separation(point).arcsec == pytest.approx(90, abs=1e-4)
        assert centre.position_angle(point).deg == pytest.approx(angle, abs=1e-6)
        assert Grid(ra, dec, 3.0, 25.0, 5, 7).locate(point.ra.deg, point.dec.deg) == pytest.approx(
            (2 + x / 3, 3 + y / 3), abs=1e-6
        )


def test_north_is_up_and_east_is_left():
    cells = cell_columns(Grid(10.0, 0.0, 36.0, 0.0, 3, 5), np.ones((5, 3), bool))
    ra = cells["ra"].reshape(5, 3)
    dec = cells["dec"].reshape(5, 3)
    assert ra[2] == pytest.approx([10.01, 10, 9.99])
    assert dec[:, 1] == pytest.approx([-0.02, -0.01, 0, 0.01, 0.02])


@pytest.mark.parametrize(("ra", "dec", "cell"), [(150.0, 2.0, 2.0), (0.001, -60.0, 6.0), (33.0, 89.99, 15.0)])
def test_agrees_with_reproject(ra, dec, cell):
    image = np.random.default_rng(1).uniform(1, 10, (12, 12))
    corners = array_corners(ra, dec, 37.0)
    grid = covering(*corners, cell, angle=-10.0)
    found = coadd(grid, overlaps(grid, *corners), image, 1.0)
    own = Grid(ra, dec, 6.0, 37.0, 12, 12).wcs()
    expected, footprint = reproject_exact((image, own), grid.wcs(), (grid.height, grid.width))
    assert found.coverage == pytest.approx(footprint, abs=1e-4)
    assert found.brightness[footprint > 0.05] == pytest.approx(expected[footprint > 0.05], rel=1e-3)
    assert np.nansum(found.brightness * found.coverage) * cell**2 == pytest.approx(image.sum() * 36, rel=1e-6)


def test_a_grid_in_line_with_the_array_gives_the_image_back():
    image = np.arange(144.0).reshape(12, 12)
    corners = array_corners(359.999, 45.0, 120.0)
    grid = covering(*corners, 6.0, 120.0)
    assert (grid.width, grid.height) == (12, 12)
    assert coadd(grid, overlaps(grid, *corners), image, 1.0).brightness == pytest.approx(image, abs=1e-4)


def test_areas_worked_by_hand():
    # A diamond about the corner of four cells, either way round; one half off the grid; one with a NaN.
    x = np.array([[0.5, 1.5, 0.5, -0.5], [-0.5, 0.5, 1.5, 0.5], [-1, 0, 0, -1], [0, 1, 1, np.nan]])
    y = np.array([[-0.5, 0.5, 1.5, 0.5], [0.5, 1.5, 0.5, -0.5], [0.5, 0.5, 1.5, 1.5], [0, 0, 1, 1]])
    found = plane_overlaps(x, y, 2, 2)
    assert found.pixel.tolist() == [0] * 4 + [1] * 4 + [2]
    assert found.cell.tolist() == [0, 1, 2, 3, 0, 1, 2, 3, 2]
    assert found.area == pytest.approx([0.5] * 9)


def test_weights_errors_and_empty_cells_worked_by_hand():
    grid = Grid(0.0, 0.0, 1.0, 0.0, 2, 1)
    x, y = np.tile([-0.5, 0.5, 0.5, -0.5], (3, 1)), np.tile([-0.5, -0.5, 0.5, 0.5], (3, 1))
    found = coadd(
        grid, plane_overlaps(x, y, 2, 1), np.array([10, 20, np.nan]), np.array([4, 1, 1]), np.array([1, 3, 1]), 5.0
    )
    assert found.brightness[0] == pytest.approx([17.5, np.nan], nan_ok=True)
    assert found.error[0] == pytest.approx([1.25, np.nan], nan_ok=True)
    assert found.rms[0] == pytest.approx([2.5**0.5, np.nan], nan_ok=True)
    assert found.coverage[0].tolist() == [10, 0]


def test_errors_match_the_scatter_of_cells_and_of_sums():
    random = np.random.default_rng(2)
    corners = array_corners(np.array([20.0, 20.002])[:, None, None], 10.0, np.array([0.0, 30.0])[:, None, None], n=6)
    grid = covering(*corners, 3.0)
    shared, error = overlaps(grid, *corners), random.uniform(1, 2, (2, 6, 6))
    maps = [coadd(grid, shared, random.normal(0, error), error, 1 / error) for _ in range(1500)]
    values = np.array([found.brightness for found in maps])
    assert np.nanmean(values.std(axis=0) / maps[0].error) == pytest.approx(1, abs=0.02)
    assert np.nansum(values, axis=(1, 2)).std() == pytest.approx(np.nansum(maps[0].sum_error ** 2) ** 0.5, rel=0.06)


@pytest.mark.parametrize("ra", [[10.0, 60.0], [10.0, 190.0], [np.nan, np.nan]])
def test_impossible_maps_are_refused(ra):
    with pytest.raises(InputError, match=r"too far apart|no position"):
        covering(np.array(ra), np.array([0.0, 20.0]), 3.0)
