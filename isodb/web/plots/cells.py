"""Cells of a map, coloured by their values."""

import numpy as np
import polars as pl
from bokeh import models
from bokeh.palettes import Viridis256

from isodb.web.plots.canvas import Canvas, numbers


def draw_cells(
    canvas: Canvas, cells: pl.DataFrame, quantity: str, sides: tuple[float, float], angle: float = 0.0
) -> models.GlyphRenderer:
    """Rectangles at x and y, turned by `angle` radians on the screen, with a bar of the colours of `value`."""
    values = numbers(cells, "value")
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.8]) if len(finite) else (0.0, 1.0)
    colours = models.LinearColorMapper(
        Viridis256, low=low, high=max(high, np.nextafter(low, np.inf)), nan_color="#dddddd"
    )
    shade = {"field": "value", "transform": colours}
    source = canvas.source(cells, is_thinned=False)
    drawn = canvas.figure.rect("x", "y", *sides, angle=angle, source=source, fill_color=shade, line_color=shade)
    drawn.nonselection_glyph = None
    canvas.figure.add_layout(models.ColorBar(color_mapper=colours, title=quantity, width=12, padding=4), "right")
    canvas.figure.grid.visible = False
    return drawn
