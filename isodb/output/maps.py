"""Sky maps of any instrument as FITS images and plots, from rows with the columns of `schema.maps`."""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl
from astropy.io import fits
from matplotlib.figure import Figure

from isodb.algorithms.arrays import Floats
from isodb.algorithms.projection import Grid
from isodb.output.figures import new_figure
from isodb.output.fits import fits_unit
from isodb.output.tables import header_text
from isodb.schema.maps import GRID


def grid_of(cells: pl.DataFrame) -> Grid:
    return Grid(*cells.select(column.name for column in GRID).row(0))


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


def plot_maps(title: str, simulated: bool, panels: Mapping[str, tuple[pl.DataFrame, str, str]]) -> Figure:
    """`panels` gives one map's cells, the column to show and its unit, for each heading."""
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(title, simulated, (max(4.8 * columns, 7), 0.6 + (3.8 if len(panels) > 1 else 5) * rows))
    for number, (heading, (cells, column, unit)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number, projection=grid_of(cells).wcs())
        shown = axes.imshow(image_of(cells, column), origin="lower", interpolation="nearest")
        figure.colorbar(shown, ax=axes, label=unit, shrink=0.8)
        axes.set_title(heading, fontsize="medium", parse_math=False)
        for coordinate, label in zip(axes.coords, ("Right ascension", "Declination"), strict=True):
            coordinate.set_axislabel(label, fontsize="small")
            coordinate.set_ticklabel(fontsize="small", exclude_overlapping=True)
    return figure
