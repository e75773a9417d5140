"""The page of studies."""

import shlex
from typing import NamedTuple

import polars as pl
from bokeh import models
from bokeh.layouts import column, row

from isodb import Result
from isodb.web import markup, rows
from isodb.web.page import Page, on_change
from isodb.web.plots.quick import QuickPlot

# The main studies are fits, so their plots show the measurements behind them, each of which has an observation.
_POINTS = {
    "dark_trend": ("dark_points", {"x": "revolution", "y": "dark", "panels": "detector"}),
    "illuminator_drift": ("illuminator_points", {"x": "orbit_phase", "y": "response", "panels": "detector"}),
    "iras_comparison": ("iras_comparison", {"x": "iras_jy", "y": "ratio", "colour": "band"}),
}


class _Outcome(NamedTuple):
    name: str
    table: Result
    points: Result
    wish: dict[str, str]
    command: str


def _with_first_panel(points: pl.DataFrame, wish: dict[str, str]) -> dict[str, str]:
    """The wish, with the panel to show first: that with the farthest outlier, or else the most points."""
    if "panels" not in wish or points.is_empty():
        return wish
    farthest = pl.lit(0)
    if "outlier" in points.columns:
        farthest = pl.col("sigmas").abs().filter("outlier").max().fill_null(0)
    counts = points.group_by(wish["panels"], maintain_order=True).agg(farthest=farthest, n=pl.len())
    return wish | {"panel": str(counts.sort("farthest", "n", descending=True, maintain_order=True)[0, 0])}


def _with_trend(points: pl.DataFrame, trends: pl.DataFrame) -> pl.DataFrame:
    """Adds `dark_fit` to the rows of `dark_points`: their detector's trend at their revolution."""
    lines = trends.select("instrument", "detector", "slope_per_revolution", level="dark", middle="revolution")
    fit = pl.col("level") + pl.col("slope_per_revolution") * (pl.col("revolution") - pl.col("middle"))
    return points.join(lines, on=["instrument", "detector"], how="left").select(*points.columns, dark_fit=fit)


class StudiesPage:
    """A study's parameters, its plot and its rows."""

    def __init__(self, page: Page) -> None:
        self._page = page
        titles = [(study["study"], f"{study['study']}: {study['what']}") for study in page.archive.studies().rows()]
        chosen = page.argument("study") or titles[0][0]
        self._study = models.Select(title="Study", options=titles, value=chosen, width=480)
        self._set = page.set_menu()
        self._parameters: dict[str, models.TextInput] = {}
        self._inputs = row(styles={"flex-wrap": "wrap"})
        self._about = markup.block()
        self._table = markup.block(rows_height=300)
        self._plot = QuickPlot()
        run = models.Button(label="Run", button_type="primary", align="end", width=80)
        run.on_click(self._run)
        on_change(self._choose, self._study)
        on_change(self._run, self._set)
        body = column(self._about, self._inputs, self._plot.layout, self._table, sizing_mode="stretch_width")
        page.show("Studies", row(self._study, self._set, run), body)
        self._choose()

    def _choose(self) -> None:
        if self._study.value not in dict(self._study.options):  # the API would also take a file's path
            self._page.fail(f"There is no study {self._study.value!r}.")
            return
        script = self._page.archive.describe_study(self._study.value)
        self._parameters = {
            name: models.TextInput(
                title=name,
                value=given.default or "",
                description=models.Tooltip(content=given.meaning, position="bottom"),
                width=140,
            )
            for name, given in script.parameters.items()
        }
        self._inputs.children = list(self._parameters.values())
        self._about.text = markup.paragraph(script.description)
        self._run()

    def _run(self) -> None:
        archive = self._page.archive
        name, cal = self._study.value, self._set.value
        given = {key: field.value for key, field in self._parameters.items() if field.value.strip()}
        self._table.text = markup.paragraph("Running…")
        self._plot.layout.visible = False

        def run() -> _Outcome:
            table = points = archive.study(name, cal=cal, parameters=given)
            behind, wish = _POINTS.get(name, (name, archive.describe_study(name).plot))
            if behind != name and len(table):
                known = archive.describe_study(behind).parameters
                points = archive.study(behind, cal=cal, parameters={key: given[key] for key in given if key in known})
            settings = [word for key, value in given.items() for word in ("--set", f"{key}={value}")]
            command = shlex.join(["isodb", "study", "-a", str(archive.path), name, "--cal", cal, *settings])
            return _Outcome(name, table, points, wish, command)

        self._page.in_background("study", run, self._show, lambda: self._table.update(text=""))

    def _show(self, outcome: _Outcome) -> None:
        self._table.text = rows.as_table(self._page, outcome.table) + markup.commands([outcome.command])
        points = rows.plottable(outcome.points)
        if outcome.name == "dark_trend" and len(outcome.table):
            points = _with_trend(points, outcome.table.polars())
        address = self._page.site.link("/observation", cal=self._set.value)
        self._plot.show(points, outcome.points.units, address, _with_first_panel(points, outcome.wish))
