"""ISOCAM's frames: one of them, beside the timeline of one pixel."""

from collections.abc import Callable
from functools import partial

import polars as pl
from bokeh import models
from bokeh.layouts import row

from isodb.web import selection
from isodb.web.displays.base import Display, Selection, Subject
from isodb.web.levels import OWN, Level
from isodb.web.page import Page, on_change
from isodb.web.plots.canvas import Canvas, colour
from isodb.web.plots.cells import draw_cells
from isodb.web.selection import Scope

_SIDE = 32
_FRAME = f"""SELECT x, y, signal AS value, corrected, glitch FROM cam_frame_pixels WHERE {OWN} AND frame = $frame"""
_PIXEL = f"""SELECT frame AS x, signal[$pixel + 1] AS y, corrected[$pixel + 1] AS corrected, mode,
                    list_contains(glitches, $pixel) AS glitch
             FROM cam_frames WHERE {OWN} ORDER BY frame"""


class FramesDisplay(Display):
    """A click on the frame chooses the pixel, and one on the timeline the frame."""

    scopes = (Scope.DRAGGED, Scope.FRAMES, Scope.PIXELS)

    def __init__(self, page: Page, level: Level, selected: Callable[[Selection], None]) -> None:
        super().__init__(page, level, selected)
        self._frame = models.Spinner(title="Frame", low=0, value=None, width=90)
        self._x, self._y = (
            models.Spinner(title=f"Pixel {name}", low=0, high=_SIDE - 1, value=_SIDE // 2, width=70) for name in "xy"
        )
        self.menus.children = [self._frame, self._x, self._y]
        on_change(self.redraw, self._frame, self._x, self._y)

    def fill_menus(self) -> None:
        """It starts at the first frame on the sky."""
        frames = self.rows.data.polars()
        self._last = len(frames) - 1
        first = next(iter(frames.filter("usable", mode="OBS")["frame"]), 0)
        self._frame.update(high=self._last, value=first if self._frame.value is None else self._frame.value)

    def _choose_pixel(self, x: float, y: float) -> None:
        self._is_filling = True
        self._x.value, self._y.value = (min(max(round(value), 0), _SIDE - 1) for value in (x, y))
        self._is_filling = False
        self.redraw()

    def draw(self) -> list[models.UIElement]:
        """Both plots, side by side."""
        frame = int(self._frame.value or 0)
        pixel = (int(self._x.value or 0), int(self._y.value or 0))
        self.canvases = [self._draw_frame(frame, pixel), self._draw_timeline(frame, pixel)]
        return [row(*(canvas.figure for canvas in self.canvases), sizing_mode="stretch_width")]

    def _draw_frame(self, frame: int, pixel: tuple[int, int]) -> Canvas:
        cells = self.rows.subject.sql(_FRAME, frame=frame).polars()
        canvas = Canvas(cells, "Pixel x", "Pixel y", name="level")
        canvas.make_square(320, margin=0.5)
        drawn = draw_cells(canvas, cells, self.level.quantity, (1, 1))
        canvas.points(cells.filter("glitch"), "glitch", marker="circle", color="red", size=3)
        rejected = cells.filter(pl.col("corrected").is_null() & ~pl.col("glitch"))
        canvas.points(rejected, "left out", marker="x", color="#bbbbbb", size=6)
        canvas.figure.rect([pixel[0]], [pixel[1]], 1, 1, fill_color=None, line_color="red", line_width=2)
        canvas.under_pointer([drawn], cells, {"x": "x", "y": "y", "value": "signal", "corrected": "corrected"})
        canvas.on_click(self._choose_pixel)
        canvas.on_drag(lambda box: self.selected(partial(selection.of_frame, frame, _SIDE, box)))
        return canvas

    def _draw_timeline(self, frame: int, pixel: tuple[int, int]) -> Canvas:
        def timeline(subject: Subject) -> pl.DataFrame:
            return subject.sql(_PIXEL, pixel=_SIDE * pixel[1] + pixel[0]).polars()

        signals = timeline(self.rows.subject)
        corrected = signals.with_columns(y="corrected")
        canvas = Canvas(pl.concat([signals, corrected]), "Frame", self.level.quantity, name="timeline", height=420)
        canvas.figure.min_border_left = 55
        canvas.figure.vspan([frame], line_color="#999999", line_dash="dotted")
        if self.other and self.other.subject != self.rows.subject:
            others = timeline(self.other.subject).with_columns(y="corrected")
            canvas.points(others, self.other.name, size=6, fill_color=None, line_color="#555555")
        drawn = [
            canvas.points(signals, "signal", color="#999999"),
            canvas.points(corrected, "corrected", color=colour(0)),
        ]
        canvas.points(signals.filter("glitch"), "glitch", size=8, fill_color=None, line_color="red")
        canvas.under_pointer(drawn, signals, {"x": "frame", "y": self.level.quantity, "mode": "mode"})
        canvas.on_click(lambda x, y: self._frame.update(value=min(max(round(x), 0), self._last)))
        canvas.on_drag(lambda box: self.selected(partial(selection.of_pixel, pixel, self._last, box)))
        return canvas
