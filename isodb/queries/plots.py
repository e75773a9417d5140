"""Fetching what a study's plot shows."""

from collections.abc import Callable

import polars as pl
import pyarrow as pa
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output import studies
from isodb.queries import study
from isodb.queries.scripts import Script
from isodb.queries.views import Views

# How each main study is drawn, and the further rows that this takes.
_MAIN: dict[str, tuple[Callable[..., Figure], tuple[str, ...]]] = {
    "dark_trend": (studies.plot_dark_trend, ("FROM dark_points",)),
    "illuminator_drift": (studies.plot_illuminator_drift, ("FROM flash_responses()", "FROM illuminator_mean")),
    "iras_comparison": (studies.plot_iras_comparison, ("FROM iras_ratios",)),
}


def of_study(views: Views, script: Script, table: pa.Table, cal_set: str | None) -> Figure:
    """The main studies show the measurements behind them; the others follow the plot line of their file."""
    rows = pl.DataFrame(table)
    if rows.is_empty():
        raise UsageError(f"{script.name} has no rows to plot")
    title = script.title + (f", set {cal_set}" if cal_set and "cal_set" in rows.columns else "")
    if script.name in _MAIN:
        if rows["cal_set"].drop_nulls().n_unique() > 1:
            raise UsageError(f"the plot of {script.name} shows one set; choose it with --cal")
        draw, queries = _MAIN[script.name]
        return draw(title, rows, *(pl.DataFrame(study.fetch(views, query, cal_set)) for query in queries))
    return studies.plot_columns(title, table, **script.plot)
