"""Sky maps of any instrument as plots, from rows with the columns of `schema.maps`."""

import math
from collections.abc import Mapping

import polars as pl
from matplotlib.figure import Figure

from isodb.output.figures import new_figure
from isodb.output.maps import grid_of, image_of


def plot_maps(title: str, simulated: bool, panels: Mapping[str, tuple[pl.DataFrame, str, str]]) -> Figure:
    """`panels` gives one map's cells, the column to show and its unit, for each heading."""
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(title, simulated, (max(4.8 * columns, 7), 0.6 + (3.8 if len(panels) > 1 else 5) * rows))
    for number, (heading, (cells, column, unit)) in enumerate(panels.items(), 1):
        grid = grid_of(cells)
        axes = figure.add_subplot(rows, columns, number, projection=grid.wcs())
        shown = axes.imshow(image_of(cells, column), origin="lower", interpolation="nearest", aspect=grid.aspect)
        figure.colorbar(shown, ax=axes, label=unit, shrink=0.8)
        axes.set_title(heading, fontsize="medium", parse_math=False)
        for coordinate, label in zip(axes.coords, ("Right ascension", "Declination"), strict=True):
            coordinate.set_axislabel(label, fontsize="small")
            coordinate.set_ticklabel(fontsize="small", exclude_overlapping=True)
    return figure
