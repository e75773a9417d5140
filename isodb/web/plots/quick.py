"""Any table's columns against each other."""

from collections.abc import Mapping

import polars as pl
from bokeh import models
from bokeh.layouts import column, row

from isodb.web import markup
from isodb.web.page import offer, on_change
from isodb.web.plots.canvas import Canvas, colour, label

_NONE = "(none)"
_MOST_COLOURS = 12
_MOST_ERROR_BARS = 400  # more would hide their points
_KEYS = ("tdt", "instrument")
_ALSO_SHOWN = ("target", "detector", "problems")


def _ranked(values: pl.Series) -> tuple[pl.Series, list[str]]:
    """The place of each text among the different ones, and those."""
    texts = values.cast(pl.String).fill_null("NULL")
    names = texts.unique(maintain_order=True).to_list()
    return texts.replace_strict(names, range(len(names)), return_dtype=pl.Int64), names


def scatter(
    rows: pl.DataFrame, units: Mapping[str, str], x: str, y: str, by: str | None, address: str, height: int = 340
) -> Canvas:
    """The column `y` against `x`, coloured by `by`. A click on a point with a `tdt` opens `address` for it.

    Errors come from the column `<y>_err`, and a trend in revolution from `<y>_fit`.
    Rows whose `outlier` is true are crosses.
    """
    rows = rows.drop_nulls([x, y])
    if "unit" in rows.columns and rows["unit"].n_unique() == 1 and y.startswith("dark"):  # it differs by instrument
        units = {**units, y: str(rows["unit"][0])}
    is_named = not rows[x].dtype.is_numeric()
    along, names = _ranked(rows[x]) if is_named else (rows[x], [])
    kept = [name for name in (*_KEYS, *_ALSO_SHOWN) if name in rows.columns]
    has_errors = f"{y}_err" in rows.columns and rows[f"{y}_err"].dtype.is_numeric()
    points = rows.select(
        *kept,
        x=along,
        y=rows[y],
        given=rows[x],
        error=rows[f"{y}_err"] if has_errors else pl.lit(None, pl.Float64),
        group=rows[by].cast(pl.String).fill_null("NULL") if by else pl.lit(""),
        outlier=rows["outlier"].fill_null(False) if rows.schema.get("outlier") == pl.Boolean else False,
    )
    canvas = Canvas(points, label(x, units), label(y, units), name="quick", height=height)
    if is_named and len(names) <= 40:
        canvas.figure.xaxis.ticker = models.FixedTicker(ticks=list(range(len(names))))
        canvas.figure.xaxis.major_label_overrides = {n: models.PlainText(name) for n, name in enumerate(names)}
        canvas.figure.xaxis.major_label_orientation = 0.5
    if has_errors and len(points) <= _MOST_ERROR_BARS:
        bars = points.select("x", "y", low=pl.col("y") - pl.col("error"), high=pl.col("y") + pl.col("error"))
        canvas.figure.segment("x", "low", "x", "high", source=canvas.source(bars), color="#99a")
    if f"{y}_fit" in rows.columns and x == "revolution":
        line = rows.select(x=x, y=f"{y}_fit").unique().sort("x")
        canvas.figure.line("x", "y", source=canvas.source(line), color="black")
    size = 7 if len(points) < 1000 else 4
    usual = points.filter(~pl.col("outlier"))
    groups = usual.partition_by("group") if 1 < usual["group"].n_unique() <= _MOST_COLOURS else [usual]
    drawn = [
        canvas.points(group, f"{by} {group['group'][0]}" if len(groups) > 1 else None, color=colour(n), size=size)
        for n, group in enumerate(groups)
    ]
    if points["outlier"].any():
        drawn.append(canvas.points(points.filter("outlier"), "outlier", marker="x", color="red", size=12, line_width=2))
    shown = {name: name for name in kept} | {"given": label(x, units), "y": label(y, units)}
    canvas.under_pointer(drawn, points, shown | ({"error": "error"} if has_errors else {}))
    if "tdt" in kept:
        canvas.open_on_click(drawn, address)
    return canvas


class QuickPlot:
    """Menus of a table's columns, and the plot of those chosen."""

    def __init__(self, height: int = 340) -> None:
        titles = ("x", "y", "Colour", "Show")
        self._x, self._y, self._colour, self._panel = (models.Select(title=title, width=170) for title in titles)
        self._place = column(sizing_mode="stretch_width")
        self._height = height
        self._rows = pl.DataFrame()
        self._units: Mapping[str, str] = {}
        self._panels: str | None = None
        self._address = ""
        self._is_filling = False
        self.canvas: Canvas | None = None
        menus = row(self._x, self._y, self._colour, self._panel)
        self.layout = column(menus, self._place, sizing_mode="stretch_width", visible=False)
        on_change(self._draw, self._x, self._y, self._colour, self._panel)

    def show(self, rows: pl.DataFrame, units: Mapping[str, str], address: str, wish: Mapping[str, str]) -> None:
        """Plot other rows. `wish` may name the columns x, y, colour and panels, and the panel to show first."""
        numeric = [name for name, kind in rows.schema.items() if kind.is_numeric()]
        texts = [name for name, kind in rows.schema.items() if kind in (pl.String, pl.Boolean)]
        self.layout.visible = len(rows) > 0 and len(numeric) > 0 and len(numeric + texts) > 1
        if not self.layout.visible:
            return
        self._rows, self._units, self._address = rows, units, address
        self._panels = wish.get("panels")
        self._is_filling = True
        x = wish.get("x") or (numeric[0] if len(numeric) > 1 else texts[0])
        y = wish.get("y") or next((name for name in numeric if name != x), x)
        panels = _ranked(rows[self._panels])[1] if self._panels else []
        menus = (
            (self._x, numeric + texts, x),
            (self._y, numeric, y),
            (self._colour, [_NONE, *texts, *numeric], wish.get("colour")),
            (self._panel, panels, wish.get("panel")),
        )
        for menu, options, default in menus:
            menu.value = ""
            offer(menu, options, default)
        self._is_filling = False
        self._draw()

    def _draw(self) -> None:
        if self._is_filling:
            return
        rows = self._rows
        if self._panels:
            rows = rows.filter(rows[self._panels].cast(pl.String).fill_null("NULL") == self._panel.value)
        x, y, by = self._x.value, self._y.value, self._colour.value
        if rows.drop_nulls([x, y]).is_empty():
            self._place.children = [markup.block(markup.paragraph(f"No row has both {x} and {y}."))]
            return
        self.canvas = scatter(rows, self._units, x, y, None if by == _NONE else by, self._address, self._height)
        self._place.children = [self.canvas.figure]
