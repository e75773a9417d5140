"""The plot of an LWS spectrum."""

import math

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from isodb.output.figures import COLOURS, FLUX_LABEL, WAVELENGTH_LABEL, new_figure

MOST_PANELS = 25
_SPAN_FOR_LOG = 30


def _panel(axes: Axes, points: pl.DataFrame) -> None:
    for (detector,), own in points.sort("wavelength").group_by("detector", maintain_order=True):
        colour = COLOURS[detector]
        axes.plot(own["wavelength"], own["flux"], ".", color=colour, markersize=2, alpha=0.35, rasterized=True)
        # Repeated scans return to the same commanded positions.
        medians = own.group_by("position").agg(pl.col("wavelength", "flux").median()).sort("wavelength")
        step = medians["wavelength"].diff()
        for _, part in medians.group_by((step > 5 * (step.median() or 0)).fill_null(False).cum_sum()):  # type: ignore[operator]
            axes.plot(part["wavelength"], part["flux"], "-" if len(part) > 1 else "o", color=colour, linewidth=0.9)


def plot_spectrum(points: pl.DataFrame, title: str) -> Figure:
    """Every ramp as a dot and the median over scans as a line, with a panel for each raster position."""
    panels = points.sort("raster_line", "raster_point").partition_by("raster_line", "raster_point")
    columns = math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    size = (11.0, 5.0) if len(panels) == 1 else (3 + 3.6 * columns, 1 + 2.6 * rows)
    figure = new_figure(title, points["simulated"].any(), size)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, own in zip(grid, panels, strict=False):
        _panel(axes, own)
        if len(panels) > 1:
            axes.set_title(f"point {own['raster_point'][0]}, line {own['raster_line'][0]}", fontsize=9)
    for axes in grid[len(panels) :]:
        axes.set_axis_off()
    low, high = (points["flux"].quantile(share) or 0 for share in (0.01, 0.99))
    if low > 0 and high > _SPAN_FOR_LOG * low:
        grid[0].set_yscale("log")
        grid[0].set_ylim(bottom=low / 2)
    figure.supxlabel(WAVELENGTH_LABEL, fontsize="medium")
    figure.supylabel(FLUX_LABEL, fontsize="medium")
    present = set(points["detector"])
    handles = [Line2D([], [], color=colour, label=name) for name, colour in COLOURS.items() if name in present]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure
