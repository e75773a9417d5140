"""Fetching what the plots of an ISOPHOT observation show."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output import pht as draw
from isodb.output.maps import plot_maps
from isodb.queries.pht.choice import Choice, chosen, sky_maps, stretched
from isodb.queries.subject import Subject
from isodb.schema import DERIVED
from isodb.schema.pht_instrument import ITK_PER_SECOND, PIXELS
from isodb.schema.pht_tables import MAPS
from isodb.settings import with_settings

_MOST_PANELS = 18
_PLANES = {"brightness": "", "uncorrected": ", uncorrected", "brightness_err": ", error", "coverage": ", coverage"}
_S_PIXELS = (16, 48, 80, 112)  # shown unless one is chosen


@dataclass(frozen=True)
class Window(Choice):
    start: float = 0.0  # s from the first time shown
    seconds: float = 0.0  # 0 for all


def in_window(subject: Subject, rows: pl.DataFrame, what: str, usual: Window) -> pl.DataFrame:
    """The chosen rows, with `seconds`."""
    window = with_settings(usual, subject.settings, "the plot")
    rows = chosen(subject, rows, what, window)
    if not window.pixel:
        rows = rows.filter((pl.col("detector") != "S") | pl.col("pixel").is_in(_S_PIXELS))
    rows = rows.with_columns(seconds=(pl.col("itk") - pl.col("itk").min()) / ITK_PER_SECOND)
    end = window.start + (window.seconds or float("inf"))
    return subject.chosen(rows.filter(pl.col("seconds").is_between(window.start, end)), f"{what} in that time")


def level(table: str, column: str, label: str) -> Callable[[Subject], Figure]:
    def plot(subject: Subject) -> Figure:
        rows = in_window(subject, subject.table(table, "itk"), f"{table} rows", Window())
        return draw.plot_level(subject.title, rows, column, f"{label} ({DERIVED[table][column].unit})")

    return plot


def readouts(subject: Subject) -> Figure:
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
    rows = in_window(subject, rows, "read-outs", Window(seconds=8.0))
    return draw.plot_level(subject.title, rows, "volts", "Read-out (V)")


def maps(subject: Subject) -> Figure:
    found, panels = sky_maps(subject), {}
    for name, cells in found.items():
        columns = ["brightness", *["uncorrected"] * bool(cells["grid_cell_y"][0])]
        for column in columns + ["brightness_err", "coverage"] * (len(found) == 1):
            panels[name + _PLANES[column]] = (cells, column, MAPS[column].unit)
    figure = plot_maps(subject.title, subject.observation["simulated"], panels)
    images: list[Any] = [axes for axes in figure.axes if axes.images]
    for axes, (cells, column, _) in zip(images, panels.values(), strict=True):
        wcs, aspect = stretched(cells)
        if aspect != 1:
            axes.wcs.wcs.pc = wcs.wcs.pc
            axes.set_aspect(aspect)
        if column == "uncorrected":  # on the corrected map's scale
            axes.images[0].set_clim(cells["brightness"].min(), cells["brightness"].max())
    return figure


def timeline(subject: Subject) -> Figure:
    """By default, the brightest pixel around its peak."""
    window = with_settings(Window(seconds=40.0), subject.settings, "the plot")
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
    return draw.plot_timeline(title, subject.chosen(plateaus, "P32 timeline in that time"), samples)


def spectra(subject: Subject) -> Figure:
    place = ("measurement", "raster_line", "raster_point")
    rows = chosen(subject, subject.table("pht_spectra", ", ".join((*place, "pixel"))), "spectrum")
    parts = rows.partition_by(place)
    if len(parts) > _MOST_PANELS:
        raise UsageError(f"observation {subject.tdt} has {len(parts)} spectra; choose one with --raster")
    return draw.plot_spectra(subject.title, parts, subject.table("pht_lines"))


def photometry(subject: Subject) -> Figure:
    rows = subject.table("pht_photometry").filter("valid")
    return draw.plot_photometry(subject.title, chosen(subject, rows, "valid photometry"))
