"""Sky maps of any instrument as arrays and FITS images, from rows with the columns of `schema.maps`."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from astropy.io import fits

from isodb.algorithms.arrays import Floats
from isodb.algorithms.projection import Grid
from isodb.output.cells import header_text
from isodb.output.fits import fits_unit
from isodb.schema.maps import CELL_HEIGHT, GRID


def grid_of(cells: pl.DataFrame) -> Grid:
    """The grid of one map, from its first cell."""
    first = cells.row(0, named=True)
    square = Grid(*(first[column.name] for column in GRID))
    return square._replace(cell_height=first.get(CELL_HEIGHT))


def image_of(cells: pl.DataFrame, column: str, empty: float = np.nan) -> Floats:
    """One map's column, by y and x."""
    grid = grid_of(cells)
    image = np.full((grid.height, grid.width), empty)
    image[cells["y"].to_numpy(), cells["x"].to_numpy()] = cells[column].cast(pl.Float64).to_numpy()
    return image


def map_hdus(cells: pl.DataFrame, planes: Mapping[str, tuple[str, str]]) -> list[fits.ImageHDU]:
    """An image with a WCS for each plane of one map. `planes` gives the column and unit for each extension name."""
    header = grid_of(cells).wcs().to_header()
    hdus = []
    for name, (column, unit) in planes.items():
        image = image_of(cells, column, 0.0 if column == "coverage" else np.nan)
        hdus.append(fits.ImageHDU(image, header.copy(), header_text(name)))
        hdus[-1].header["BUNIT"] = fits_unit(unit)
    return hdus
