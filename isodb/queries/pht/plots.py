"""Fetching what the plots of an ISOPHOT observation show."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output import pht as draw
from isodb.output.maps import plot_maps
from isodb.queries.pht.choice import Choice, chosen, sky_maps
from isodb.queries.subject import Subject
from isodb.schema import DERIVED
from isodb.schema.pht_instrument import ITK_PER_SECOND, PIXELS
from isodb.settings import with_settings

_MOST_PANELS = 18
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
    planes = {"brightness": ("", "MJy/sr"), "brightness_err": (", error", "MJy/sr"), "coverage": (", coverage", "s")}
    found = sky_maps(subject)
    panels = {
        name + end: (cells, column, unit)
        for name, cells in found.items()
        for column, (end, unit) in planes.items()
        if len(found) == 1 or column == "brightness"
    }
    return plot_maps(subject.title, subject.observation["simulated"], panels)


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
