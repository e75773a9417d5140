"""What the displays of all levels share."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import polars as pl
from bokeh import models
from bokeh.layouts import column, row

from isodb import Result
from isodb.archive import Archive
from isodb.web.levels import Level
from isodb.web.page import Page
from isodb.web.plots.canvas import Canvas
from isodb.web.selection import Mask, Scope

Selection = Callable[[Scope], list[Mask]]


@dataclass(frozen=True)
class Subject:
    """An observation of one instrument, in one calibration set."""

    archive: Archive
    tdt: str
    instrument: str
    cal: str

    def sql(self, query: str, **values: object) -> Result:
        """A query may use `$tdt`, `$instrument`, `$cal` and the values given."""
        known = {"tdt": self.tdt, "instrument": self.instrument, "cal": self.cal} | values
        return self.archive.sql(query, {name: known[name] for name in re.findall(r"\$(\w+)", query)}, cal=self.cal)


@dataclass(frozen=True)
class Rows:
    """A level as it is in one set, or was before an edit."""

    name: str
    subject: Subject
    data: Result
    marks: Result | None

    @staticmethod
    def of(level: Level, subject: Subject, name: str | None = None) -> "Rows":
        """Read them from the archive."""
        marks = subject.sql(level.marks) if level.marks else None
        return Rows(name or subject.cal, subject, subject.sql(level.query), marks)


class Display:
    """A level's menus and plots. It keeps the user's choices while its rows change."""

    scopes: tuple[Scope, ...] = ()  # none if the level cannot be masked

    def __init__(self, page: Page, level: Level, selected: Callable[[Selection], None]) -> None:
        self.page = page
        self.level = level
        self.selected = selected
        self.menus = row()
        self.layout = column(sizing_mode="stretch_width", styles={"min-width": "0"})
        self.canvases: list[Canvas] = []
        self._selects = False
        self._is_filling = False

    def show(self, rows: Rows, other: Rows | None) -> None:
        """Draw these rows, and others to compare them with."""
        self.rows = rows
        self.other = other
        self._is_filling = True
        self.fill_menus()
        self._is_filling = False
        self.redraw(keep_view=True)

    def redraw(self, keep_view: bool = False) -> None:
        """Draw anew, after a choice in a menu."""
        if self._is_filling:
            return
        before, self.canvases = self.canvases, []
        parts = self.draw()
        if keep_view and before and self.canvases:
            self.canvases[0].keep_view_of(before[0])
        self.drag_selects(self._selects)
        self.layout.children = parts

    def drag_selects(self, is_on: bool) -> None:
        """Whether dragging selects data; otherwise it zooms."""
        self._selects = is_on
        for canvas in self.canvases:
            canvas.drag_selects(is_on)

    def fill_menus(self) -> None:
        """Offer the choices that `rows` has."""

    def draw(self) -> list[models.UIElement]:
        """The plots and tables of the present choices. Plots are also put into `canvases`."""
        raise NotImplementedError


def different(rows: pl.DataFrame, name: str) -> list[str]:
    """A column's values, in the order in which they first come."""
    return rows[name].drop_nulls().unique(maintain_order=True).to_list()
