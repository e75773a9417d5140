"""What ISOPHOT's plots share."""

import math

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from isodb.output.figures import new_figure

_CROWD = 400  # points, from which error bars hide them


def panels(title: str, simulated: bool, n: int, xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """A new figure and its n panels: up to four under each other, and more in three columns."""
    across = 1 if n <= 4 else 3
    down = math.ceil(n / across)
    figure = new_figure(title, simulated, (11 if across == 1 else 14, 2.2 + 2.1 * down))
    grid = list(figure.subplots(down, across, squeeze=False).ravel())
    for axes in grid[n:]:
        axes.set_axis_off()
    figure.supxlabel(xlabel, fontsize="medium")
    figure.supylabel(ylabel, fontsize="medium")
    return figure, grid[:n]


def legend(figure: Figure) -> Figure:
    """The figure, with one legend for all its panels."""
    found = {name: mark for axes in figure.axes for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    if found:
        figure.legend(found.values(), found.keys(), loc="outside right center", frameon=False, markerscale=1.5)
    return figure


def draw_points(axes: Axes, rows: pl.DataFrame, x: str, y: str, colour: str, label: str | None) -> None:
    """The column `y` against `x`, with the error bars of `<y>_err` unless the points are too many."""
    if len(rows):
        crowded = len(rows) > _CROWD
        error = rows[f"{y}_err"].to_numpy() if f"{y}_err" in rows.columns and not crowded else None
        style = {"markersize": 1.5 if crowded else 3.5, "elinewidth": 0.6, "rasterized": crowded}
        axes.errorbar(rows[x], rows[y].to_numpy(), error, fmt="o", color=colour, label=label, **style)  # type: ignore[arg-type]
