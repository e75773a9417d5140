"""Spectra, scans and timelines."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from bokeh import models

from isodb.web import markup, selection
from isodb.web.displays.base import Display, Rows, Selection, different
from isodb.web.levels import JY_AT_1_UM, Kind, Level
from isodb.web.page import Page, offer, on_change
from isodb.web.plots.canvas import Canvas, colour, numbers
from isodb.web.selection import Scope

_ALL = "all"
_JY, _PER_MICRON = "Jy", "W cm-2 um-1"
_GAP = 8  # usual steps, across which a spectrum's line is not drawn
_MOST_ERROR_BARS = 600
_GREY = "#999999"


def ratio(rows: pl.DataFrame, other: pl.DataFrame) -> pl.DataFrame:
    """The valid rows, with y over that of the other rows: of the same ramp, or else interpolated within the part."""
    rows, other = (frame.filter("valid").drop_nulls(["x", "y"]) for frame in (rows, other))
    if "itk" in rows.columns:
        both = rows.join(other.select("part", "itk", below="y"), on=["part", "itk"], maintain_order="left")
    else:
        parts = [rows.clear().with_columns(below=pl.lit(None, pl.Float64))]
        for (name,), own in rows.partition_by("part", as_dict=True).items():
            if len(others := other.filter(part=name).sort("x")):
                below = np.interp(own["x"], others["x"], others["y"], left=np.nan, right=np.nan)
                parts.append(own.with_columns(below=below))
        both = pl.concat(parts)
    return both.select("x", "part", y=pl.col("y") / pl.col("below")).filter(pl.col("y").is_finite())


def _joined(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds the place of the next point, unless a gap lies before it."""
    step = pl.col("x").shift(-1) - pl.col("x")
    is_near = step <= _GAP * step.median()
    return rows.with_columns((pl.when(is_near).then(pl.col(name).shift(-1)).alias(f"next_{name}")) for name in "xy")


class SeriesDisplay(Display):
    """A colour for each detector; invalid points are grey crosses, and glitches red rings."""

    def __init__(self, page: Page, level: Level, selected: Callable[[Selection], None]) -> None:
        super().__init__(page, level, selected)
        self._is_spectral = level.kind is not Kind.TIMELINE
        self._choice = models.Select(title="Part", width=130)
        self._part = models.Select(title="Detector", width=110)
        self._unit = models.Select(title="Unit", options=[_JY, _PER_MICRON], value=_JY, visible=self._is_spectral)
        self.menus.children = [self._choice, self._part, self._unit]
        on_change(self._choose, self._choice)
        on_change(self.redraw, self._part, self._unit)

    def fill_menus(self) -> None:
        """A timeline starts with one detector, since their signals differ too much for one scale."""
        data = self.rows.data.polars()
        offer(self._choice, different(data, "choice"))
        parts = different(data.filter(choice=self._choice.value), "part")
        offer(self._part, [_ALL, *parts], _ALL if self._is_spectral or not parts else parts[0])
        self.scopes = (Scope.DRAGGED,) if "itk" in data.columns else ()
        if self.scopes and "scan" in data.columns:
            self.scopes += (Scope.SCANS,)
        if self.scopes and not self._is_spectral:
            self.scopes += (Scope.DETECTORS,)

    def _choose(self) -> None:
        if not self._is_filling:
            self.canvases = []  # another part has another view
            self.show(self.rows, self.other)

    def _shown(self, rows: Rows) -> pl.DataFrame:
        shown = rows.data.polars().filter(choice=self._choice.value)
        if self._part.value != _ALL:
            shown = shown.filter(part=self._part.value)
        if self._is_spectral and self._unit.value == _PER_MICRON:
            shown = shown.with_columns(pl.col("y", "error") * JY_AT_1_UM / pl.col("x") ** 2)
        return shown

    def draw(self) -> list[models.UIElement]:
        """The series, its ratio to the other, and its lines."""
        shown = self._shown(self.rows)
        other = self._shown(self.other).filter("valid") if self.other else None
        valid = shown.filter("valid")
        x_label = "Wavelength (um)" if self._is_spectral else "Time key"
        y_label = f"Flux density ({self._unit.value})" if self._is_spectral else self.level.quantity
        extent = pl.concat([valid if len(valid) else shown, shown.clear() if other is None else other])
        canvas = Canvas(extent, x_label, y_label, name="level", height=360 if self.other else 440)
        self.canvases.append(canvas)
        if self.other and other is not None:
            canvas.points(other, self.other.name, marker="circle", size=5, fill_color=None, line_color="#555555")
        drawn = self._draw_parts(canvas, valid)
        if len(invalid := shown.filter(~pl.col("valid")).drop_nulls("y")):
            drawn.append(canvas.points(invalid, "not valid", marker="x", color=_GREY, size=6))
        self._mark(canvas, shown)
        titles = {"part": "detector", "x": x_label, "y": y_label, "error": "error", "problems": "problems"}
        titles |= {"itk": "time key"} if self._is_spectral else {}
        canvas.under_pointer(drawn, shown, {name: title for name, title in titles.items() if name in shown.columns})
        if self.scopes:
            canvas.on_drag(lambda box: self.selected(partial(selection.of_series, shown, box)))
        parts: list[models.UIElement] = [canvas.figure]
        if self.other and other is not None:
            parts.append(self._draw_ratio(canvas, ratio(shown, other), x_label, self.other.name))
        return parts + self._draw_lines(canvas)

    def _colours(self) -> dict[str, str]:
        return {part: colour(number) for number, part in enumerate(self._part.options[1:])}

    def _draw_parts(self, canvas: Canvas, valid: pl.DataFrame) -> list[models.GlyphRenderer]:
        drawn = []
        for name, shade in self._colours().items():
            if not len(own := valid.filter(part=name)):
                continue
            is_joined = self.level.kind is Kind.SPECTRUM
            own = _joined(own) if is_joined else own
            if len(valid) <= _MOST_ERROR_BARS:
                bars = own.select("x", "y", low=pl.col("y") - pl.col("error"), high=pl.col("y") + pl.col("error"))
                canvas.figure.segment("x", "low", "x", "high", source=canvas.source(bars), color=shade, alpha=0.5)
            drawn.append(canvas.points(own, name, color=shade, size=2 if is_joined else 3.5))
            if is_joined:
                canvas.figure.segment("x", "y", "next_x", "next_y", source=drawn[-1].data_source, color=shade)
        return drawn

    def _mark(self, canvas: Canvas, shown: pl.DataFrame) -> None:
        """Glitches and problems get a mark at the plot's edge, where no zoom hides them."""
        signs = {"glitch": pl.col("glitch"), "problems": pl.col("problems").is_not_null()}
        canvas.figure.extra_y_ranges = {"edge": models.Range1d(0, 1, bounds=(0, 1), min_interval=1)}
        for name, shade in (("glitch", "#d62728"), ("problems", "#d9a400")):
            if name in shown.columns and len(marked := shown.filter(signs[name])):
                places = marked.select("x", y=pl.lit(0.015)).unique()
                canvas.points(places, name, marker="triangle", size=7, color=shade, y_range_name="edge")

    def _draw_ratio(self, above: Canvas, ratios: pl.DataFrame, x_label: str, other: str) -> models.UIElement:
        canvas = Canvas(ratios, x_label, f"Ratio to {other}", name="ratio", height=190)
        canvas.figure.x_range = above.figure.x_range
        canvas.figure.toolbar_location = None
        drawn = [
            canvas.points(ratios.filter(part=name), color=shade, size=3) for name, shade in self._colours().items()
        ]
        canvas.under_pointer(drawn, ratios, {"part": "detector", "x": x_label, "y": "ratio"})
        return canvas.figure

    def _draw_lines(self, canvas: Canvas) -> list[models.UIElement]:
        if not self.rows.marks:
            return []
        lines = self.rows.marks.polars().filter(choice=self._choice.value).drop("choice")
        places = models.ColumnDataSource({"x": numbers(lines, "wavelength"), "name": lines["species"].to_list()})
        canvas.figure.vspan("x", source=places, line_color=_GREY, line_dash="dotted", level="underlay")
        style = {"text_font_size": "11px", "text_align": "right", "angle": np.pi / 2, "y_range_name": "edge"}
        canvas.figure.text("x", 0.98, "name", source=places, **style)
        listing = markup.table(lines.iter_rows(named=True), lines.columns, self.rows.marks.units)
        return [markup.block("<h3>Detected lines</h3>" + listing, rows_height=240)]
