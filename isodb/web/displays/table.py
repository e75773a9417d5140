"""A level as a plain table, with a plot of any two of its columns."""

from collections.abc import Callable

from bokeh import models

from isodb.web import levels, markup, rows
from isodb.web.displays.base import Display, Selection
from isodb.web.page import Page
from isodb.web.plots.quick import QuickPlot

_ALONG = ("wavelength", "itk", "gpsctkey", "time")
_VALUES = ("total_flux", "flux", "flux_jy", "brightness", "photocurrent", "signal", "response", "dark")


class TableDisplay(Display):
    """Another set's rows are listed below the set's own."""

    def __init__(self, page: Page, level: levels.Level, selected: Callable[[Selection], None]) -> None:
        super().__init__(page, level, selected)
        self._plot = QuickPlot(height=280)

    def draw(self) -> list[models.UIElement]:
        """The table, and then the plot."""
        data = self.rows.data
        points = rows.plottable(data)
        filled = [name for name, kind in points.schema.items() if kind.is_numeric() and points[name].count()]
        usual = {"x": _ALONG, "y": _VALUES}
        wish = {axis: name for axis, names in usual.items() for name in reversed(names) if name in filled}
        wish.setdefault("y", next((name for name in filled if name.endswith("dsw1")), ""))  # LWS's read-outs
        if "detector" in points.columns:
            wish["colour"] = "detector"
        self._plot.show(points, data.units, "", wish)
        limit = levels.most_rows(self.level.table)
        html = rows.as_table(self.page, data, limit)
        if self.other:
            html += f"<h3>{markup.text(self.other.name)}</h3>" + rows.as_table(self.page, self.other.data, limit)
        return [markup.block(html, rows_height=220), self._plot.layout]
