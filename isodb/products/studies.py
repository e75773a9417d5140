"""Plots of studies."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output.figures import add_warning, new_figure
from isodb.products.lws.colours import COLOURS
from isodb.queries.running import run
from isodb.queries.scripts import Script
from isodb.queries.views import Views
from isodb.schema.columns import unit_of
from isodb.schema.lws.instrument import DETECTORS, REVOLUTION_HOURS
from isodb.schema.problems import Problem

_MOST_PANELS = 25
_MOST_IN_LEGEND = 12


def _plain(text: object) -> str:
    return str(text).replace("$", r"\$")


def _points(axes: Axes, x: Any, y: Any, error: Any = None, **style: Any) -> None:
    """Error bars would hide a crowd of points."""
    crowded = len(x) > 400
    style = {"fmt": "o", "markersize": 1.5 if crowded else 3.5, "elinewidth": 0.7, "rasterized": crowded, **style}
    axes.errorbar(x, y, None if crowded or error is None else np.abs(np.asarray(error, float)), **style)


def _logarithmic(axes: Axes, name: str) -> None:
    """matplotlib's own labels collide where an axis spans about one decade."""
    axes.set(**{f"{name}scale": "log"})
    axis = getattr(axes, f"{name}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _grid(figure: Figure, n: int, most_across: int = 5) -> list[Axes]:
    columns = min(n, most_across)
    grid = list(figure.subplots(math.ceil(n / columns), columns, squeeze=False).ravel())
    for axes in grid[n:]:
        axes.set_axis_off()
    for axes in grid[:n]:
        axes.ticklabel_format(useOffset=False)
        if columns > 2:  # in narrow panels, labels of four digits or more would collide
            axes.xaxis.set_major_locator(ticker.MaxNLocator(3, min_n_ticks=2))
    return grid[:n]


def _legend(figure: Figure) -> None:
    handles = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if 0 < len(handles) <= _MOST_IN_LEGEND:
        figure.legend(handles.values(), handles.keys(), loc="outside right center", frameon=False)


def _values(rows: pl.DataFrame, column: str | None) -> list[Any]:
    """A column's different values, detectors in their usual order; one None if there is no column."""
    if column is None:
        return [None]
    values = rows[column].unique().sort().to_list()
    return sorted(values, key=lambda value: DETECTORS.index(value) if value in DETECTORS else len(DETECTORS))


def _where(rows: pl.DataFrame, column: str | None, value: Any) -> pl.DataFrame:
    return rows if column is None else rows.filter(pl.col(column).eq_missing(value))


def _draw_columns(title: str, table: pa.Table, **chosen: str) -> Figure:
    """One column against another; by default the first two of numbers. The error of `y` is `y_err`, if there is one."""
    rows = pl.DataFrame(table).with_columns(pl.col(pl.Decimal).cast(pl.Float64))
    numbers = [name for name, kind in rows.schema.items() if kind.is_numeric()]
    if not chosen and len(numbers) < 2:
        raise UsageError("nothing to plot: add a comment line such as '-- plot: x=revolution y=dark'")
    x, y = (chosen["x"], chosen["y"]) if chosen else numbers[:2]
    error = chosen.get("error", f"{y}_err" if f"{y}_err" in numbers else None)
    colour = chosen.get("colour")
    panels = chosen.get("panels")
    if missing := [name for name in (x, y, error, colour, panels) if name and name not in rows.columns]:
        raise UsageError(f"the plot needs the column {missing[0]}, which the query does not give")
    if (
        "detector" in (x, colour, panels)
        and rows["detector"].dtype == pl.String
        and rows["detector"].n_unique() > _MOST_IN_LEGEND
    ):
        rows = _arrays(rows).with_columns(detector="array")
    if y not in numbers or len(_values(rows, panels)) > _MOST_PANELS:
        raise UsageError(f"a plot needs numbers for y, and has at most {_MOST_PANELS} panels")
    rows = rows.drop_nulls([x, y])
    if rows.is_empty():
        raise UsageError(f"no row has both {x} and {y}")

    parts = _values(rows, panels)
    size = (8.0, 4.5) if len(parts) == 1 else (4.5 + 2.0 * min(len(parts), 5), 1.2 + 2.6 * math.ceil(len(parts) / 5))
    figure = new_figure(title, "simulated" in rows.columns and bool(rows["simulated"].any()), size)
    for axes, part in zip(_grid(figure, len(parts)), parts, strict=True):
        for number, value in enumerate(_values(rows, colour)):
            own = _where(_where(rows, panels, part), colour, value)
            along = [_plain(text) for text in own[x]] if rows[x].dtype == pl.String else own[x].to_numpy()
            style = {"color": COLOURS.get(value, f"C{number % 10}"), "label": colour and _plain(f"{colour} {value}")}
            if len(own):
                _points(axes, along, own[y].to_numpy(), own[error] if error else None, **style)
        axes.set_title(_plain(part) if panels else "", fontsize=9)
        for axis, name in (("x", x), ("y", y)):
            if axis in chosen.get("log", "") and name in numbers and (rows[name] > 0).any():
                _logarithmic(axes, axis)
        if rows[x].dtype == pl.String:
            axes.tick_params("x", rotation=30)
    for label, name in ((figure.supxlabel, x), (figure.supylabel, y)):
        unit = unit_of(table.schema.field(name))
        label(_plain(f"{name} ({unit})" if unit else name), fontsize="medium")
    _legend(figure)
    return figure


def _arrays(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds `array`: the pixels of one, C100-1 to C100-9, share a panel."""
    return rows.with_columns(array=pl.col("detector").str.replace(r"-\d+$", ""))


def _lines(axes: Axes, rows: pl.DataFrame, x: str, y: str, **style: Any) -> None:
    """One for each detector."""
    corners = rows.sort(x).group_by("detector").agg(pl.col(x, y).cast(float).append(math.nan)).explode(x, y)
    axes.plot(corners[x], corners[y], **style)


def _draw_dark_trend(title: str, trends: pl.DataFrame, points: pl.DataFrame) -> Figure:
    """Each detector against revolution and, with that trend removed, against orbital phase."""
    panels = _arrays(trends).partition_by("instrument", "array")
    across = min(len(panels), 5)
    n_rows = math.ceil(len(panels) / across)
    figure = new_figure(title, trends["simulated"].any(), (max(2.8 * across, 7), 1 + 4.4 * n_rows))
    grid = _grid(figure, 2 * n_rows * across, across)
    for unused in (*grid[len(panels) : n_rows * across], *grid[n_rows * across + len(panels) :]):
        unused.set_axis_off()
    for fits, by_revolution, by_phase in zip(panels, grid, grid[n_rows * across :], strict=False):
        trend = fits.row(0, named=True)
        scale, unit = (1e16, "$10^{-16}$ A") if trend["unit"] == "A" else (1, trend["unit"])
        change = pl.col("slope_per_revolution").fill_null(0) * (pl.col("revolution") - pl.col("revolution_fit"))
        is_later = (pl.col("revolution") >= pl.col("step_revolution")).cast(float)
        change += (pl.col("step") * (is_later - pl.col("share_after_step"))).fill_null(0)
        own = points.join(fits, on=["instrument", "detector"], suffix="_fit").with_columns(
            line=(pl.col("dark_fit") + change) * scale, y=pl.col("dark") * scale, error=pl.col("dark_err") * scale
        )
        good = own.filter(~pl.col("outlier"))
        bad = own.filter("outlier")
        _points(by_revolution, good["revolution"], good["y"], good["error"], color="C0", label="measured")
        width = 1 if len(fits) < 10 else 0.2
        _lines(by_revolution, good, "revolution", "line", color="k", linewidth=width, label="trend", zorder=3)
        if trend["fixed_dark"] is not None:
            fixed = trend["fixed_dark"] * scale
            error = trend["fixed_dark_err"] * scale
            by_revolution.axhspan(fixed - error, fixed + error, color="C2", alpha=0.15, label="fixed dark")
        if len(bad):  # at the edge of the frame, so that they do not set its scale
            low, high = by_revolution.get_ylim()
            by_revolution.plot(bad["revolution"], bad["y"].clip(low, high), "x", color="C3", label="outlier")
        _points(by_phase, good["orbit_phase"], good["y"] - good["line"], good["error"], color="C0")
        by_phase.axhline(0, color="k", linewidth=1)
        by_revolution.set(title=f"{trend['array']} ({unit})", xlabel="Revolution")
        by_phase.set(title=f"{trend['array']} less its trend", xlabel="Orbital phase", xlim=(0, 1))
    figure.supylabel("Dark signal", fontsize="medium")
    _legend(figure)
    return figure


def _draw_illuminator_drift(title: str, lines: pl.DataFrame, flashes: pl.DataFrame, means: pl.DataFrame) -> Figure:
    """Each detector's response through the orbit, with the line of every half revolution and the mission's mean."""
    detectors = _values(_arrays(lines), "array")
    flashes = _arrays(flashes)
    size = (max(2.8 * min(len(detectors), 5), 7), 1 + 2.5 * max(math.ceil(len(detectors) / 5), 1.4))
    figure = new_figure(title, lines["simulated"].any(), size)

    def draw(axes: Axes, fits: pl.DataFrame, own: pl.DataFrame, keys: list[str], **style: Any) -> None:
        spans = own.group_by(keys).agg(start=pl.col("phase").min(), end=pl.col("phase").max()).join(fits, on=keys)
        x = spans.select("start", "end", gap=math.nan).to_numpy()
        centre, level, slope = (
            spans[name].to_numpy()[:, None] for name in ("orbit_phase", "response", "slope_per_hour")
        )
        axes.plot(x.ravel(), (level + slope * (x - centre) * REVOLUTION_HOURS).ravel(), **style)

    for axes, detector in zip(_grid(figure, len(detectors)), detectors, strict=True):
        own = flashes.filter(array=detector)
        _points(axes, own["phase"], own["response"], own["response_err"], color="C0", label="flash or FCS")
        draw(axes, lines, own, ["detector", "revolution", "half"], color="C1", linewidth=0.7, label="half revolution")
        draw(axes, means, own, ["detector", "half"], color="k", linewidth=1.5, label="mission mean", zorder=3)
        axes.set(title=detector, xlim=(0, 1))
    figure.supxlabel("Orbital phase", fontsize="medium")
    figure.supylabel("Relative response", fontsize="medium")
    _legend(figure)
    return figure


def _draw_iras_comparison(title: str, matches: pl.DataFrame, ratios: pl.DataFrame) -> Figure:
    """Each band's ratios against the IRAS flux density, with their means."""
    # ISOPHOT has panels of its own; spectra share theirs.
    prefix = pl.when(pl.col("instrument").eq_missing("PHT") & pl.col("cal_set").is_not_null()).then(pl.lit("PHT "))
    matches, ratios = (
        rows.with_columns(band=prefix.otherwise(pl.lit("")) + pl.col("band")) for rows in (matches, ratios)
    )
    bands = sorted(matches["band"].unique(), key=lambda band: (len(band), band))
    size = (3 + 4.5 * min(len(bands), 3), 0.5 + 4 * math.ceil(len(bands) / 3))
    figure = new_figure(title, matches["simulated"].any(), size)
    for axes, band in zip(_grid(figure, len(bands), 3), bands, strict=True):
        for number, name in enumerate(_values(matches, "class")):
            own = _where(matches.filter(band=band), "class", name)
            _points(
                axes,
                own["iras_jy"],
                own["ratio"],
                own["ratio_err"],
                color=f"C{number % 10}",
                label=_plain(name or "source"),
            )
        bins = ratios.filter(band=band, sample="flux")
        _points(
            axes,
            bins["iras_jy"],
            bins["ratio"],
            bins["ratio_err"],
            color="k",
            fmt="s",
            markersize=6,
            label="mean by flux",
            zorder=3,
        )
        axes.axhline(1, color="grey", linewidth=1)
        summaries = []
        for overall in ratios.filter(band=band, sample="all").iter_rows(named=True):
            axes.axhline(overall["ratio"], color="k", linestyle="--", linewidth=1, label="mean")
            error = f" ± {overall['ratio_err']:.3f}" if overall["ratio_err"] else ""
            summaries.append(f"{overall['ratio']:.3f}{error}, n = {overall['n']}")
        axes.set(title=f"{band}: {'; '.join(summaries)}", xlabel="IRAS flux density (Jy)", ylabel="ISO / IRAS")
        _logarithmic(axes, "x")
    _legend(figure)
    return figure


# How each main study is drawn, and the further rows that this takes.
_MAIN: dict[str, tuple[Callable[..., Figure], tuple[str, ...]]] = {
    "dark_trend": (_draw_dark_trend, ("FROM dark_points",)),
    "illuminator_drift": (_draw_illuminator_drift, ("FROM flash_responses()", "FROM illuminator_mean")),
    "iras_comparison": (_draw_iras_comparison, ("FROM iras_ratios",)),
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
        figure = draw(title, rows, *(pl.DataFrame(run(views, query).read_all()) for query in queries))
    else:
        figure = _draw_columns(title, table, **script.plot)
    if "problems" in rows.columns and rows["problems"].cast(pl.String).str.contains(Problem.OUTDATED).any():
        add_warning(figure, Problem.OUTDATED)
    return figure
