"""Fetching what ISOCAM's plots show."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output import cam_plots
from isodb.output.cam_arrays import as_images
from isodb.output.cam_plots import SIGNAL
from isodb.queries.cam import planes
from isodb.queries.subject import Subject
from isodb.schema.cam import SIDE
from isodb.settings import with_settings

_MOST_PANELS = 9


@dataclass(frozen=True)
class _Shown(planes.Choice):
    show: str = "brightness"


@dataclass(frozen=True)
class _Pixel:
    x: int = -1  # by default the brightest
    y: int = -1


_UNITS = {"brightness": "MJy/sr", "brightness_err": "MJy/sr", "flux": "mJy", "coverage": "s"}


def _some(parts: list[pl.DataFrame]) -> list[pl.DataFrame]:
    return [parts[n] for n in np.linspace(0, len(parts) - 1, min(len(parts), _MOST_PANELS)).round().astype(int)]


def _label(subject: Subject, rows: pl.DataFrame) -> tuple[str, bool]:
    title = subject.title if "cal_set" in rows.columns else subject.title.removesuffix(f", set {subject.cal_set}")
    return title, subject.observation["simulated"]


def mosaic(subject: Subject) -> Figure:
    choice = with_settings(_Shown(), subject.settings, "a map")
    rows = planes.narrowed(subject, planes.cells(subject), choice)
    if choice.show not in (known := [name for name in _UNITS if name in rows.columns]):
        raise UsageError(f"show must be one of {', '.join(known)}")
    parts = _some(rows.partition_by("plane"))
    panels = {planes.heading(own.row(0, named=True)): (own, choice.show, _UNITS[choice.show]) for own in parts}
    return cam_plots.maps(*_label(subject, rows), panels)


def spectrum(subject: Subject) -> Figure:
    aperture, rows, found = planes.photometry(subject)
    middle = aperture.wavelength or found["wavelength"][len(found) // 2]
    shown = planes.narrowed(subject, rows, planes.Choice(wavelength=middle)).partition_by("plane")[0]
    if "segment" in rows.columns:
        found = found.join(rows.select("plane", "segment").unique(), "plane", maintain_order="left")
    radii = [radius for radius in (aperture.radius, aperture.sky_inner, aperture.sky_outer) if radius]
    heading = planes.heading(shown.row(0, named=True))
    return cam_plots.spectrum(*_label(subject, rows), found, shown, heading, (aperture.ra, aperture.dec), radii)


def stokes(subject: Subject) -> Figure:
    choice = with_settings(planes.Choice(), subject.settings, "a map")
    rows = planes.narrowed(subject, subject.table("cam_stokes", "plane, y, x"), choice).partition_by("plane")[0]
    return cam_plots.stokes(f"{subject.title}, {planes.heading(rows.row(0, named=True))}", rows["simulated"][0], rows)


def pixel(subject: Subject) -> Figure:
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
    return cam_plots.history(title, subject.observation["simulated"], subject.chosen(rows, "frames"))


def flat(subject: Subject) -> Figure:
    choice = with_settings(planes.Choice(), subject.settings, "a flat")
    rows = planes.narrowed(subject, subject.table("cam_flats", "setup"), choice)
    panels = {
        f"{planes.heading(own.row(0, named=True))}: {own['method'][0]}": (as_images(own["flat"])[0], "flat")
        for own in _some(rows.partition_by("setup"))[: _MOST_PANELS - 1]
    }
    panels["Area flat (eq. 25)"] = (as_images(rows["area_flat"])[0], "central pixel / pixel")
    return cam_plots.arrays(*_label(subject, rows), panels)


def _per_readout(subject: Subject, rows: pl.DataFrame, column: str, heading: str) -> Figure:
    panels = {
        heading.format(**own.row(0, named=True)): (as_images(own[column])[0], SIGNAL)
        for own in _some(list(subject.chosen(rows, column).iter_slices(1)))
    }
    return cam_plots.arrays(*_label(subject, rows), panels)


def stripes(subject: Subject) -> Figure:
    heading = "{detector} {integration_time:g} s, {method}: rms {rms_before:.3g} to {rms_after:.3g}"
    return _per_readout(subject, subject.table("cam_stripes", "detector, integration_time"), "pattern", heading)


def dark(subject: Subject) -> Figure:
    heading = "{detector} {integration_time:g} s, configuration {configuration}"
    return _per_readout(subject, subject.table("cam_dark_images", "configuration"), "dark", heading)


def jitter(subject: Subject) -> Figure:
    rows = subject.rows("""SELECT "time", detector, jitter_x, jitter_y FROM cam_frames
                           WHERE tdt = $tdt AND cal_set = $cal_set AND jitter_x IS NOT NULL ORDER BY frame""")
    rows = subject.chosen(rows, "bright source, in a beam wider than the pixels, that shows the jitter")
    return cam_plots.jitter(subject.title, subject.observation["simulated"], rows)


def transient_fits(subject: Subject) -> Figure:
    rows = subject.table("cam_transient_fits").drop_nulls("source")
    return cam_plots.transient_fits(*_label(subject, rows), subject.chosen(rows, "successful fit"))


def esa(subject: Subject) -> Figure:
    rows = planes.esa_image(subject)
    first, height = rows.row(0, named=True), rows["y"][-1] + 1
    shown = {"FLUX": ("flux", "unit"), "FLUX_ERR": ("flux_err", "unit"), "EXPOSURE": ("exposure", "exposure_unit")}
    panels = {
        name: (rows[column].to_numpy().reshape(height, -1), first[unit] or "") for name, (column, unit) in shown.items()
    }
    return cam_plots.arrays(f"{subject.title}, {first['product']} {first['image']}", first["simulated"], panels)
