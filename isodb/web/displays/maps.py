"""Maps and cubes, with north up and east to the left."""

from collections.abc import Callable

import numpy as np
import polars as pl
from astropy.coordinates import SkyCoord
from bokeh import models
from bokeh.layouts import column, row

from isodb.web import markup
from isodb.web.displays.base import Display, Selection, different
from isodb.web.levels import Level
from isodb.web.page import Page, offer, on_change
from isodb.web.plots.canvas import Canvas, colour, numbers
from isodb.web.plots.cells import draw_cells

_SIDE = 400  # pixels of the screen
_SMALL_SIDE = 330  # beside a second plot


def _offsets(rows: pl.DataFrame, centre: SkyCoord) -> pl.DataFrame:
    """The rows with x and y as arcsec east and north of the centre."""
    east, north = centre.spherical_offsets_to(SkyCoord(numbers(rows, "ra"), numbers(rows, "dec"), unit="deg"))
    return rows.with_columns(x=east.arcsec, y=north.arcsec)


def _cell_shape(cells: pl.DataFrame) -> tuple[tuple[float, float], float]:
    """The sides of a cell in arcsec and its angle on the screen, from how x and y follow the column and the line."""
    indices = cells.select("column", "line").to_numpy()
    steps, *_ = np.linalg.lstsq(indices - indices.mean(axis=0), cells.select("x", "y").to_numpy())
    width, height = np.hypot(*steps.T)
    east, north = steps[0]
    return (width or height or 1.0, height or width or 1.0), float(np.arctan2(north, -east))


class MapDisplay(Display):
    """One plane with its sources. A click on a cube gives the spectrum of that place."""

    def __init__(self, page: Page, level: Level, selected: Callable[[Selection], None]) -> None:
        super().__init__(page, level, selected)
        self._plane = models.Select(title="Plane", width=230)
        self._beside = column(sizing_mode="stretch_width", styles={"min-width": "0"})
        self._place: tuple[float, float] | None = None
        self.menus.children = [self._plane]
        on_change(lambda: self.redraw(keep_view=True), self._plane)

    def fill_menus(self) -> None:
        """Also finds where each cell lies."""
        data = self.rows.data.polars()
        offer(self._plane, different(data, "choice"))
        placed = data.drop_nulls(["ra", "dec"])
        distance = (pl.col("x") - pl.col("x").mean()) ** 2 + (pl.col("y") - pl.col("y").mean()) ** 2
        middle = placed.filter(choice=self._plane.options[0] if len(placed) else "").bottom_k(1, by=distance)
        self._centre = SkyCoord(middle["ra"][0], middle["dec"][0], unit="deg") if len(middle) else None
        self._cells = self._placed(data)
        self._others = self._placed(self.other.data.polars()) if self.other else None
        self._is_cube = data["wavelength"].drop_nulls().n_unique() > 1

    def _placed(self, data: pl.DataFrame) -> pl.DataFrame:
        cells = data.with_columns(column="x", line="y")
        return cells if self._centre is None else _offsets(cells.drop_nulls(["ra", "dec"]), self._centre)

    def _canvas(self, cells: pl.DataFrame, quantity: str, name: str, side: int) -> Canvas:
        labels = ("Column", "Line")
        if self._centre is not None:
            ra, dec = self._centre.to_string("hmsdms", precision=1).split()
            labels = (f"East of {ra} (arcsec)", f"North of {dec} (arcsec)")
        sides, angle = _cell_shape(cells)
        canvas = Canvas(cells, *labels, name=name, flip=self._centre is not None)
        canvas.make_square(side, margin=max(sides))
        drawn = draw_cells(canvas, cells, quantity, sides, angle)
        titles = {"value": quantity, "error": "error", "ra": "ra", "dec": "dec", "column": "x", "line": "y"}
        titles |= {"problems": "problems"}
        canvas.under_pointer([drawn], cells, {key: title for key, title in titles.items() if key in cells.columns})
        self.canvases.append(canvas)
        return canvas

    def draw(self) -> list[models.UIElement]:
        """The map; beside it a spectrum, or the ratio to the other map; and its sources."""
        cells = self._cells.filter(choice=self._plane.value)
        if cells.is_empty():
            return [markup.block(markup.paragraph("This map has no cell with a position."))]
        side = _SMALL_SIDE if self.other or self._is_cube else _SIDE
        canvas = self._canvas(cells, self.level.quantity, "level", side)
        if "problems" in cells.columns and 0 < len(flagged := cells.drop_nulls("problems")) < len(cells):
            canvas.points(flagged.select("x", "y"), "problems", marker="x", color="#ffb000", size=4)
        below = self._draw_sources(canvas, cells)
        self._beside.children = []
        if self._is_cube:
            self._pointer = canvas.figure.scatter([], [], marker="cross", size=16, color="red", line_width=2)
            canvas.on_click(self._draw_spectrum)
            brightest = cells.drop_nans("value").top_k(1, by="value").select("x", "y").rows()
            for place in [self._place] if self._place else brightest:
                self._draw_spectrum(*place)
        plots = [canvas.figure, *self._draw_ratio(cells, side), self._beside]
        return [row(*plots, sizing_mode="stretch_width", styles={"flex-wrap": "wrap"}), *below]

    def _draw_ratio(self, cells: pl.DataFrame, side: int) -> list[models.UIElement]:
        if self.other is None or self._others is None:
            return []
        same_place = [pl.col("x").round(1), pl.col("y").round(1)]
        others = self._others.filter(choice=self._plane.value).select(*same_place, below="value")
        both = cells.with_columns(same_place).join(others, on=["x", "y"])
        if both.is_empty():
            return [markup.block(markup.paragraph(f"In {self.other.name} this map has other cells, or none."))]
        ratios = both.with_columns(value=pl.col("value") / pl.col("below")).drop("error")
        canvas = self._canvas(ratios, f"Ratio to {self.other.name}", "ratio", side)
        canvas.figure.update(x_range=self.canvases[0].figure.x_range, y_range=self.canvases[0].figure.y_range)
        return [canvas.figure]

    def _draw_sources(self, canvas: Canvas, cells: pl.DataFrame) -> list[models.UIElement]:
        if not self.rows.marks or self._centre is None:
            return []
        sources = self.rows.marks.polars().filter(filter=cells["filter"][0])
        placed = _offsets(sources.drop_nulls(["ra", "dec"]), self._centre)
        if len(placed):
            canvas.points(placed.select("x", "y"), "source", size=18, fill_color=None, line_color="red", line_width=1.5)
        listing = markup.table(sources.iter_rows(named=True), sources.columns, self.rows.marks.units)
        return [markup.block("<h3>Sources</h3>" + listing, rows_height=200)] if len(sources) else []

    def _spectrum(self, cells: pl.DataFrame, x: float, y: float) -> pl.DataFrame:
        """Each plane's cell at a place."""
        sides, _ = _cell_shape(self._cells.filter(choice=self._plane.value))
        distance = ((pl.col("x") - x) ** 2 + (pl.col("y") - y) ** 2).sqrt()
        near = cells.filter(distance <= np.hypot(*sides) / 2).sort(distance).unique("choice", keep="first")
        return near.select("ra", "dec", "error", x="wavelength", y="value").drop_nulls("y").sort("x")

    def _draw_spectrum(self, x: float, y: float) -> None:
        self._place = (x, y)
        self._pointer.data_source.data = {"x": [x], "y": [y]}
        spectrum = self._spectrum(self._cells, x, y)
        if spectrum.is_empty():
            self._beside.children = [markup.block(markup.paragraph("Click on the map for the spectrum of that place."))]
            return
        canvas = Canvas(spectrum, "Wavelength (um)", self.level.quantity, name="spectrum", height=_SMALL_SIDE + 60)
        canvas.figure.update(min_width=380, min_border_left=55)
        if self.other and self._others is not None:
            canvas.points(self._spectrum(self._others, x, y), self.other.name, fill_color=None, line_color="#555555")
        drawn = canvas.points(spectrum, color=colour(0))
        canvas.figure.line("x", "y", source=drawn.data_source, color=colour(0))
        titles = {"x": "Wavelength (um)", "y": self.level.quantity, "error": "error", "ra": "ra", "dec": "dec"}
        canvas.under_pointer([drawn], spectrum, titles)
        self._beside.children = [canvas.figure]
