"""Fetching what the plots of an LWS observation's results show."""

import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output import lws_results
from isodb.output.maps import plot_maps
from isodb.output.spectrum import MOST_PANELS, plot_spectrum
from isodb.queries import scripts
from isodb.queries.lws.mosaic import map_cells
from isodb.queries.subject import Subject

_RASTER = ["raster_point", "raster_line"]
_RISING = "raster_line, raster_point, wavelength"


def _few(subject: Subject, rows: pl.DataFrame, most: int) -> pl.DataFrame:
    if (n := rows.n_unique(_RASTER)) > most:
        raise UsageError(f"observation {subject.tdt} has {n} raster positions; choose one with --raster")
    return rows


def spectrum(subject: Subject) -> Figure:
    if subject.observation["aot"] in ("L03", "L04"):
        return averaged(subject)
    points = subject.chosen(subject.rows(scripts.folder("reports")["spectrum"].sql), "valid LWS spectrum")
    return plot_spectrum(_few(subject, points, MOST_PANELS), subject.title)


def averaged(subject: Subject) -> Figure:
    points = subject.chosen(subject.table("lws_spectra", _RISING), "averaged spectrum")
    points = _few(subject, points, MOST_PANELS if points["mode"][0] == "grating" else 1)
    return lws_results.plot_averaged(subject.title, points, subject.table("lws_averaged", _RISING))


def lines(subject: Subject) -> Figure:
    found = _few(
        subject, subject.chosen(subject.table("lws_lines", "rest_wavelength").filter("detected"), "detected line"), 1
    )
    return lws_results.plot_lines(subject.title, found, subject.table("lws_spectra", _RISING))


def line_maps(subject: Subject) -> Figure:
    return lws_results.plot_line_maps(subject.title, subject.table("lws_line_maps", "rest_wavelength"))


def maps(subject: Subject) -> Figure:
    cells, sources = map_cells(subject)
    panels = {
        f"{detector}, {wavelength:.1f} µm": (own, "brightness", "MJy/sr")
        for (detector, wavelength), own in cells.group_by("detector", "wavelength", maintain_order=True)
    }
    title = subject.title + (f", mosaic of {len(dict(sources))} observations" if sources else "")
    return plot_maps(title, subject.observation["simulated"], panels)
