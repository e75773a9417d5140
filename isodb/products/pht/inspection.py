"""Plots of an ISOPHOT observation's levels against time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from isodb.output.figures import new_figure
from isodb.products.pht.choice import Choice, chosen
from isodb.products.pht.drawing import draw_points, legend, panels
from isodb.products.subject import Subject
from isodb.schema import DERIVED
from isodb.schema.pht.instrument import ITK_PER_SECOND, PIXELS, Status
from isodb.settings import with_settings

_BEAMS = {"sky": "C0", "fcs1": "C1", "fcs2": "C5", "dark": "C7", "difference": "C2"}
_REJECTED = {
    Status.OFF_TARGET: ("off target", "C8"),
    Status.UNSTABLE: ("before the stable part", "C9"),
    Status.SIGNAL_GLITCH | Status.MASKED: ("glitch or masked", "C3"),
}
_S_PIXELS = (16, 48, 80, 112)  # shown unless one is chosen


@dataclass(frozen=True)
class _Window(Choice):
    start: float = 0.0  # s from the first time shown
    seconds: float = 0.0  # 0 for all


def _in_window(subject: Subject, rows: pl.DataFrame, what: str, usual: _Window) -> pl.DataFrame:
    """The chosen rows, with `seconds`."""
    window = with_settings(usual, subject.settings, "the plot")
    rows = chosen(subject, rows, what, window)
    if not window.pixel:
        rows = rows.filter((pl.col("detector") != "S") | pl.col("pixel").is_in(_S_PIXELS))
    rows = rows.with_columns(seconds=(pl.col("itk") - pl.col("itk").min()) / ITK_PER_SECOND)
    end = window.start + (window.seconds or float("inf"))
    return subject.chosen(rows.filter(pl.col("seconds").is_between(window.start, end)), f"{what} in that time")


def _draw_level(title: str, rows: pl.DataFrame, column: str, label: str) -> Figure:
    """A column against `seconds`, with a panel for each pixel."""
    parts = rows.sort("detector", "pixel", maintain_order=True).partition_by("detector", "pixel")
    figure, grid = panels(title, rows["simulated"].any(), len(parts), "Time (s)", label)
    for axes, own in zip(grid, parts, strict=True):
        for beam, colour in _BEAMS.items():
            draw_points(axes, own.filter("valid", beam=beam), "seconds", column, colour, beam)
        limits = axes.get_ylim()
        left = own.filter(~pl.col("valid"))
        for flags, (name, colour) in _REJECTED.items():
            chosen = pl.col("status") & int(flags) != 0
            draw_points(axes, left.filter(chosen).select("seconds", column), "seconds", column, colour, name)
            left = left.filter(~chosen)
        if own["valid"].any():  # what is rejected does not set the scale
            axes.set_ylim(limits)
        axes.set_title(f"{own['detector'][0]}, pixel {own['pixel'][0]}", fontsize="medium")
    return legend(figure)


def level(table: str, column: str, label: str) -> Callable[[Subject], Figure]:
    """The plot of one column of a level's table against time, with a panel for each pixel."""

    def plot(subject: Subject) -> Figure:
        rows = _in_window(subject, subject.table(table, "itk"), f"{table} rows", _Window())
        return _draw_level(subject.title, rows, column, f"{label} ({DERIVED[table][column].unit})")

    return plot


def readouts(subject: Subject) -> Figure:
    """The first seconds of read-outs, in V."""
    decoded = subject.rows("SELECT 1 FROM pht_readouts WHERE tdt = $tdt AND cal_set = $cal_set LIMIT 1")
    source = "pht_readouts WHERE cal_set = $cal_set AND" if len(decoded) else "raw_phtv WHERE"
    rows = subject.rows(f"FROM {source} tdt = $tdt ORDER BY itk")
    volts = pl.col("volts").cast(pl.List(pl.Float64)) if rows["volts"].dtype.is_nested() else pl.list("volts")
    beam = pl.col("beam").replace("", "sky").fill_null("sky") if "beam" in rows.columns else pl.lit("sky")
    place = [name for name in ("raster_point", "raster_line") if name in rows.columns]
    n_pixels = pl.col("detector").replace_strict(PIXELS, default=1)
    rows = rows.select(
        "itk",
        "measurement",
        "detector",
        "simulated",
        *place,
        volts.list.head(n_pixels),
        beam=beam,
        valid=True,
        status=0,
    )
    rows = rows.with_columns(pixel=pl.int_ranges(1, pl.col("volts").list.len() + 1)).explode("volts", "pixel")
    rows = _in_window(subject, rows, "read-outs", _Window(seconds=8.0))
    return _draw_level(subject.title, rows, "volts", "Read-out (V)")


def _draw_timeline(title: str, plateaus: pl.DataFrame, samples: pl.DataFrame) -> Figure:
    """One pixel's signal, model and solved illumination, after figure 8 of Tuffs & Gabriel (2003)."""
    figure = new_figure(title, plateaus["simulated"].any(), (14, 6.5))
    axes, below = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    interval = plateaus["interval"][0]
    start = plateaus["seconds"].to_numpy()
    end = start + interval * plateaus["n_slots"][0]
    samples = samples.join(plateaus.select("plateau", "seconds"), on="plateau", maintain_order="left")
    samples = samples.with_columns(pl.col("seconds") + (pl.col("slot") + 0.5) * interval)
    draw_points(axes, samples.filter("valid"), "seconds", "signal", "C3", "signal")
    axes.plot(samples["seconds"], samples["model"].to_numpy(), color="C2", linewidth=1.2, label="model", zorder=3)
    axes.stairs(plateaus["trial"].to_numpy(), np.append(start, end[-1]), baseline=None, color="k", label="trial map")
    own = plateaus.select(pl.when("valid").then("illumination")).to_series().to_numpy()
    axes.hlines(own, start, end, color="C4", linewidth=3, label="plateau's solution")
    limits = axes.get_ylim()
    draw_points(axes, samples.filter(~pl.col("valid")), "seconds", "signal", "C7", "rejected")
    slewing = np.repeat(~plateaus["on_target"].to_numpy(), 2)
    span = {"transform": axes.get_xaxis_transform(), "color": "C8", "alpha": 0.2, "linewidth": 0, "label": "slew"}
    axes.fill_between(np.column_stack([start, end]).ravel(), 0, 1, where=slewing, **span)
    axes.vlines(plateaus.filter(chopper_step=1)["seconds"], *limits, color="grey", linestyle=":", label="new sweep")
    axes.set(ylim=limits, ylabel="Signal (V/s)")
    residuals = (
        samples.filter("valid")
        .group_by("plateau")
        .agg(pl.mean("seconds"), left=(pl.col("signal") - pl.col("model")).mean())
    )
    draw_points(below, residuals, "seconds", "left", "C3", None)
    below.axhline(0, color="k", linewidth=0.8)
    below.set(xlabel="Time (s)", ylabel="Signal less model,\nby plateau (V/s)")
    return legend(figure)


def timeline(subject: Subject) -> Figure:
    """By default, the brightest pixel around its peak."""
    window = with_settings(_Window(seconds=40.0), subject.settings, "the plot")
    plateaus = subject.rows(
        """SELECT p.*, s.* EXCLUDE (cal_set, tdt, measurement, plateau, simulated, result_id), m."filter"
           FROM p32_plateaus p JOIN p32_solution s USING (cal_set, tdt, measurement, plateau)
           JOIN pht_measurements m USING (cal_set, tdt, measurement)
           WHERE tdt = $tdt AND cal_set = $cal_set ORDER BY itk"""
    )
    plateaus = chosen(subject, plateaus, "P32 timeline", window)
    peak = plateaus.sort("valid", pl.col("illumination").fill_null(0)).row(-1, named=True)
    key = {name: peak[name] for name in ("measurement", "pixel")}
    plateaus = plateaus.filter(**key).with_columns(seconds=(pl.col("itk") - pl.col("itk").min()) / ITK_PER_SECOND)
    start = window.start
    if "start" not in subject.settings and window.seconds:
        start = plateaus.filter(plateau=peak["plateau"])["seconds"][0] - window.seconds / 2
    plateaus = plateaus.filter(pl.col("seconds").is_between(start, start + (window.seconds or float("inf"))))
    samples = subject.rows(
        """SELECT plateau, slot, model, signal, valid FROM p32_model
           LEFT JOIN p32_timeline USING (cal_set, tdt, measurement, pixel, plateau, slot)
           WHERE tdt = $tdt AND cal_set = $cal_set AND measurement = $measurement AND pixel = $pixel
           ORDER BY plateau, slot""",
        **key,
    )
    title = f"{subject.title}, {peak['detector']} pixel {peak['pixel']}"
    return _draw_timeline(title, subject.chosen(plateaus, "P32 timeline in that time"), samples)
