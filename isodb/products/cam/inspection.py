"""Plots of ISOCAM's frames, and of what was found out about its arrays."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output.figures import new_figure
from isodb.products.cam.arrays import as_images
from isodb.products.cam.choice import Choice, heading_of, narrowed
from isodb.products.cam.drawing import MOST_PANELS, draw_arrays, some_of, title_of
from isodb.products.subject import Subject
from isodb.schema.cam.instrument import SIDE
from isodb.settings import with_settings

_SIGNAL = "ADU/G/s"


@dataclass(frozen=True)
class _Pixel:
    x: int = -1  # by default the brightest
    y: int = -1


def _draw_history(title: str, simulated: bool, frames: pl.DataFrame) -> Figure:
    """One pixel through the observation. Glitches that leave the panel are drawn at its edge."""
    figure = new_figure(title, simulated, (12, 4.8))
    axes = figure.add_subplot(xlabel="Time (s)", ylabel=f"Signal ({_SIGNAL})")
    quiet = frames.filter(~pl.col("glitch"))
    hits = frames.filter("glitch")
    axes.plot(quiet["time"], quiet["signal"], ".", color="0.6", markersize=4, label="Dark subtracted")
    usable = frames.filter("usable")
    axes.plot(usable["time"], usable["corrected"], ".", color="tab:blue", markersize=3, label="Corrected")
    low, high = axes.get_ylim()
    axes.plot(hits["time"], hits["signal"].clip(low, high), "x", color="tab:red", markersize=5, label="Glitch")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def pixel(subject: Subject) -> Figure:
    """One pixel's signal against time, with its glitches. By default it is the brightest."""
    choice = with_settings(_Pixel(), subject.settings, "a pixel")
    index = choice.y * SIDE + choice.x
    if choice == _Pixel():
        means = subject.chosen(subject.table("cam_configurations", "configuration").filter("usable"), "frames")
        index = int(np.nan_to_num(as_images(means["signal"]), nan=-np.inf).max(axis=0).argmax())
    elif not (0 <= choice.x < SIDE and 0 <= choice.y < SIDE):
        raise UsageError("x and y run from 0 to 31, and both are needed")
    rows = subject.rows(
        """SELECT "time", detector, usable, signal[$pixel + 1] AS signal, corrected[$pixel + 1] AS corrected,
                  list_contains(glitches, $pixel) AS glitch
           FROM cam_frames WHERE tdt = $tdt AND cal_set = $cal_set ORDER BY frame""",
        pixel=index,
    )
    title = f"{subject.title}, pixel {index % SIDE}, {index // SIDE}"
    return _draw_history(title, subject.observation["simulated"], subject.chosen(rows, "frames"))


def flat(subject: Subject) -> Figure:
    """The flat that each optical setup got, and the areas of the pixels."""
    choice = with_settings(Choice(), subject.settings, "a flat")
    rows = narrowed(subject, subject.table("cam_flats", "setup"), choice)
    panels = {
        f"{heading_of(own.row(0, named=True))}: {own['method'][0]}": (as_images(own["flat"])[0], "flat")
        for own in some_of(rows.partition_by("setup"))[: MOST_PANELS - 1]
    }
    panels["Area flat (eq. 25)"] = (as_images(rows["area_flat"])[0], "central pixel / pixel")
    return draw_arrays(*title_of(subject, rows), panels)


def _per_readout(subject: Subject, rows: pl.DataFrame, column: str, heading: str) -> Figure:
    panels = {
        heading.format(**own.row(0, named=True)): (as_images(own[column])[0], _SIGNAL)
        for own in some_of(list(subject.chosen(rows, column).iter_slices(1)))
    }
    return draw_arrays(*title_of(subject, rows), panels)


def stripes(subject: Subject) -> Figure:
    """The residual dark pattern that was removed, for each filter and integration time."""
    heading = "{filter} {integration_time:g} s, {method}: rms {rms_before:.3g} to {rms_after:.3g}"
    rows = subject.table("cam_stripes", 'detector, integration_time, "filter", pfov')
    rows = rows.with_columns(pl.coalesce("filter", "detector"))  # the first release had one pattern for all filters
    return _per_readout(subject, rows, "pattern", heading)


def dark(subject: Subject) -> Figure:
    """The mean image of each dark configuration."""
    heading = "{detector} {integration_time:g} s, configuration {configuration}"
    return _per_readout(subject, subject.table("cam_dark_images", "configuration"), "dark", heading)


def _draw_jitter(title: str, simulated: bool, frames: pl.DataFrame) -> Figure:
    figure = new_figure(title, simulated, (11, 5))
    for axes, name in zip(figure.subplots(2, sharex=True), "xy", strict=True):
        shift = frames[f"jitter_{name}"].to_numpy()
        axes.plot(frames["time"], shift, ".", markersize=3)
        axes.set_ylabel(f"Along {name} (arcsec)")
        axes.set_title(f"rms {shift.std():.3f}\u2033", fontsize="medium", loc="right")
    figure.supxlabel("Time (s)", fontsize="medium")
    return figure


def jitter(subject: Subject) -> Figure:
    """The measured pointing jitter along both axes, against time."""
    rows = subject.rows("""SELECT "time", detector, jitter_x, jitter_y FROM cam_frames
                           WHERE tdt = $tdt AND cal_set = $cal_set AND jitter_x IS NOT NULL ORDER BY frame""")
    rows = subject.chosen(rows, "bright source, in a beam wider than the pixels, that shows the jitter")
    return _draw_jitter(subject.title, subject.observation["simulated"], rows)


def _draw_transient_fits(title: str, simulated: bool, fits: pl.DataFrame) -> Figure:
    """The fitted constants against the source's signal: a trend shows where the model fails."""
    figure = new_figure(title, simulated, (13, 4.2))
    fits = fits.with_columns(
        ratio=pl.col("source") / pl.col("inverted"), ratio_err=pl.col("source_err") / pl.col("inverted")
    )
    labels = {"instant": "r", "alpha": "alpha (ADU/G)", "ratio": "Fitted over inverted signal"}
    for axes, (name, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        axes.errorbar(fits["inverted"], fits[name], fits[f"{name}_err"], fmt=".", linewidth=0.8)
        axes.set(xlabel=f"Signal on the source ({_SIGNAL})", ylabel=label)
    return figure


def transient_fits(subject: Subject) -> Figure:
    """The constants of the transient model that passages over sources give."""
    rows = subject.table("cam_transient_fits").drop_nulls("source")
    return _draw_transient_fits(*title_of(subject, rows), subject.chosen(rows, "successful fit"))
