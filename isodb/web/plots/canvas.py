"""A plot with zoom, whose layers are thinned anew for each view."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from bokeh import events, models
from bokeh.models.text import PlainText
from bokeh.palettes import Category10_10
from bokeh.plotting import figure

from isodb.web.plots.thinning import FEW, Box, around, thin

_OPEN = """
const [index] = source.selected.indices
source.selected.indices = []
if (index !== undefined && source.data.tdt[index] !== "") {
    const names = ["tdt", "instrument"].filter((name) => name in source.data)
    const parts = names.map((name) => `&${name}=${encodeURIComponent(source.data[name][index])}`)
    window.location.href = address + parts.join("")
}
"""
_MOST_IN_LEGEND = 14


def numbers(rows: pl.DataFrame, name: str) -> np.ndarray:
    """A column as floats, with NaN for NULL."""
    return rows[name].cast(pl.Float64).to_numpy()


def label(name: str, units: Mapping[str, str]) -> str:
    """A column's name with its unit."""
    return f"{name} ({units[name]})" if units.get(name) else name


def colour(number: int) -> str:
    """The colour of a plot's n-th series."""
    return Category10_10[number % len(Category10_10)]


def _data(rows: pl.DataFrame) -> dict[str, Any]:
    return {
        name: numbers(rows, name) if kind.is_numeric() else rows[name].cast(pl.String).fill_null("").to_list()
        for name, kind in rows.schema.items()
    }


def _pointer_format(column: pl.Series) -> str:
    """Enough digits to tell time keys and positions apart."""
    if column.dtype.is_integer():
        return "{%d}"
    return "{%.7g}" if column.dtype.is_numeric() else ""


class Canvas:
    """A plot of the columns `x` and `y` of frames. `name` is that by which a script can find it."""

    def __init__(
        self, rows: pl.DataFrame, x_label: str, y_label: str, *, name: str, height: int = 380, flip: bool = False
    ) -> None:
        self.whole = around(numbers(rows, "x"), numbers(rows, "y"))
        x_ends = (self.whole.x1, self.whole.x0) if flip else (self.whole.x0, self.whole.x1)
        self._zoom = models.BoxZoomTool()
        wheel = models.WheelZoomTool()
        self.figure = figure(
            name=name,
            height=height,
            sizing_mode="stretch_width",
            x_range=models.Range1d(*x_ends),
            y_range=models.Range1d(self.whole.y0, self.whole.y1),
            tools=[self._zoom, models.PanTool(), wheel, models.ResetTool(), models.SaveTool()],
            active_drag=self._zoom,
            toolbar_location="above",
            min_border_left=85,
            min_border_right=20,
        )
        self.figure.toolbar.logo = None
        self.figure.xaxis.axis_label = PlainText(x_label)
        self.figure.yaxis.axis_label = PlainText(y_label)
        self.figure.axis.axis_label_text_font_style = "normal"
        self.figure.grid.grid_line_alpha = 0.5
        self.figure.xaxis.formatter = models.BasicTickFormatter(power_limit_high=11)
        self._layers: list[tuple[pl.DataFrame, np.ndarray, models.ColumnDataSource]] = []
        self._legend: models.Legend | None = None
        self._select: models.BoxSelectTool | None = None
        self._outline = models.BoxAnnotation(visible=False, fill_color="#d62728", fill_alpha=0.12, line_color="#d62728")
        self.figure.add_layout(self._outline)
        self.figure.on_event(events.RangesUpdate, lambda event: self._thin(Box(event.x0, event.x1, event.y0, event.y1)))

    def make_square(self, side: int, margin: float) -> None:
        """Give both axes one scale, in a frame of `side` pixels with `margin` around the outer points."""
        x0, x1, y0, y1 = self.whole
        half = max(x1 - x0, y1 - y0) / 2 + margin
        for axis, middle in ((self.figure.x_range, (x0 + x1) / 2), (self.figure.y_range, (y0 + y1) / 2)):
            way = np.sign(axis.end - axis.start)
            axis.update(start=middle - way * half, end=middle + way * half)
        self.figure.update(sizing_mode="fixed", width=None, height=None, frame_width=side, frame_height=side)
        self.figure.min_border_left = 50
        self._zoom.match_aspect = True

    def source(self, rows: pl.DataFrame, is_thinned: bool = True) -> models.ColumnDataSource:
        """The rows that are worth drawing, now and after each zoom."""
        if len(rows) <= FEW or not is_thinned:
            return models.ColumnDataSource(_data(rows))
        x, y = numbers(rows, "x"), numbers(rows, "y")
        overview = thin(x, y, around(x, y))
        source = models.ColumnDataSource(_data(rows[overview]))
        self._layers.append((rows, overview, source))
        return source

    def _thin(self, view: Box) -> None:
        for rows, overview, source in self._layers:
            in_view = thin(numbers(rows, "x"), numbers(rows, "y"), view)
            source.data = _data(rows[np.union1d(overview, in_view)])

    def points(self, rows: pl.DataFrame, legend: str | None = None, **style: Any) -> models.GlyphRenderer:
        """Draw the rows as markers."""
        drawn = self.figure.scatter("x", "y", source=self.source(rows), **({"size": 4} | style))
        drawn.nonselection_glyph = None
        if legend is not None:
            self._add_to_legend(legend, drawn)
        return drawn

    def _add_to_legend(self, legend: str, drawn: models.GlyphRenderer) -> None:
        if self._legend is None:
            self._legend = models.Legend(
                orientation="horizontal", border_line_color=None, padding=0, margin=2, spacing=8
            )
            self.figure.add_layout(self._legend, "below")
        self._legend.items.append(models.LegendItem(label={"value": legend}, renderers=[drawn]))
        self._legend.visible = len(self._legend.items) <= _MOST_IN_LEGEND

    def under_pointer(self, drawn: Sequence[Any], rows: pl.DataFrame, shown: Mapping[str, str]) -> None:
        """Show values under the pointer. `shown` gives the label of each column, whose name must be a plain word."""
        formats = {name: _pointer_format(rows[name]) for name in shown}
        hover = models.HoverTool(
            renderers=list(drawn),
            tooltips=[(title, f"@{name}{formats[name]}") for name, title in shown.items()],
            formatters={f"@{name}": "printf" for name, form in formats.items() if form},
            limit=1,
            visible=False,
        )
        self.figure.add_tools(hover)

    def open_on_click(self, drawn: Sequence[models.GlyphRenderer], address: str) -> None:
        """A click on a point opens the observation in its column `tdt`."""
        self.figure.add_tools(models.TapTool(renderers=list(drawn), visible=False))
        for source in (layer.data_source for layer in drawn):
            source.selected.js_on_change(
                "indices", models.CustomJS(args={"source": source, "address": address}, code=_OPEN)
            )

    def on_click(self, action: Callable[[float, float], None]) -> None:
        """Call `action` with the place of each click."""
        self.figure.on_event(events.Tap, lambda event: action(event.x, event.y))

    def on_drag(self, action: Callable[[Box], None]) -> None:
        """Call `action` with each box that is dragged while `drag_selects` is on."""
        # It selects nothing in the browser, which holds only the thinned points.
        nothing = self.figure.scatter([], [])
        self._select = models.BoxSelectTool(renderers=[nothing], description="Select data to mask")
        self.figure.add_tools(self._select)

        def selected(event: events.SelectionGeometry) -> None:
            if event.final and event.geometry and event.geometry["type"] == "rect":
                box = Box(*(event.geometry[side] for side in Box._fields))
                self._outline.update(left=box.x0, right=box.x1, bottom=box.y0, top=box.y1, visible=True)
                action(box)

        self.figure.on_event(events.SelectionGeometry, selected)

    def drag_selects(self, is_on: bool) -> None:
        """Whether dragging selects data; otherwise it zooms."""
        self.figure.toolbar.active_drag = self._select if is_on and self._select else self._zoom
        self._outline.visible = False

    def keep_view_of(self, other: "Canvas") -> None:
        """Zoom as another plot of the same quantities is zoomed. Its reset still shows everything."""
        for name in ("x_range", "y_range"):
            own, others = getattr(self.figure, name), getattr(other.figure, name)
            own.update(reset_start=own.start, reset_end=own.end, start=others.start, end=others.end)
        across, up = self.figure.x_range, self.figure.y_range
        self._thin(Box(across.start, across.end, up.start, up.end))
