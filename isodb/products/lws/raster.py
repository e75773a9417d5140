"""One value for each position of a raster, as an image."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats

_RASTER = ("raster_line", "raster_point")


def raster_image(cells: pl.DataFrame, column: str, shape: tuple[int, int]) -> Floats:
    """One line's values by raster line and point, which count from 1."""
    image = np.full(shape, np.nan)
    line, point = (np.maximum(cells[name].to_numpy(), 1) - 1 for name in _RASTER)
    image[line, point] = cells[column].cast(pl.Float64).to_numpy()
    return image


def raster_shape(cells: pl.DataFrame) -> tuple[int, int]:
    """The number of lines, and of points in a line, of the raster that these rows are of."""
    lines, points = cells.select(pl.col(_RASTER).max().clip(1)).row(0)
    return lines, points
