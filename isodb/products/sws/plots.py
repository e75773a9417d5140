"""The plots of an SWS observation."""

import polars as pl
from matplotlib.figure import Figure

from isodb.output.figures import JANSKY_LABEL, WAVELENGTH_LABEL, figure_of, logarithmic_wavelengths, panels, with_gaps
from isodb.output.lines import plot_gaussian_lines
from isodb.products.subject import Plots, Product, Subject


def _bands(rows: pl.DataFrame) -> list[tuple[pl.DataFrame, str, str | None]]:
    """Each band's rows, colour and label."""
    bands = sorted(rows.partition_by("band"), key=lambda own: own["band"][0] or "")
    return [(own, f"C{number % 10}", own["band"][0]) for number, own in enumerate(bands)]


def spectrum(subject: Subject) -> Figure:
    """The bands in their own ranges, and faintly what they saw beyond."""
    rows = subject.table("sws_spectra", "wavelength")
    (axes,) = grid = panels(subject.title, rows["simulated"].any(), 1, (WAVELENGTH_LABEL, JANSKY_LABEL))
    for own, colour, label in _bands(rows):
        nominal = own.filter("nominal")
        axes.plot(*with_gaps(own["wavelength"], own["flux_jy"]), color=colour, linewidth=0.6, alpha=0.3)
        axes.plot(*with_gaps(nominal["wavelength"], nominal["flux_jy"]), color=colour, linewidth=0.8, label=label)
    logarithmic_wavelengths(axes)
    return figure_of(grid, legend=True)


def points(subject: Subject) -> Figure:
    """Every valid point, before averaging."""
    rows = subject.chosen(subject.table("sws_aar").filter("valid"), "valid points")
    (axes,) = grid = panels(subject.title, rows["simulated"].any(), 1, (WAVELENGTH_LABEL, JANSKY_LABEL))
    for own, colour, label in _bands(rows):
        axes.plot(own["wavelength"], own["flux_jy"], ".", color=colour, markersize=1.5, rasterized=True)
        axes.plot([], [], color=colour, label=label)  # a dot is too small for the legend
    logarithmic_wavelengths(axes)
    return figure_of(grid, legend=True)


def lines(subject: Subject) -> Figure:
    """The strongest detected lines, each with its fit."""
    found = subject.chosen(subject.table("sws_lines", "rest_wavelength").filter("detected"), "detected line")
    return plot_gaussian_lines(subject.title, found, subject.table("sws_spectra", "wavelength"), "band")


PLOTS: Plots = {
    "spectrum": Product(("sws_spectra",), spectrum),
    "lines": Product(("sws_lines",), lines),
    "points": Product(("sws_aar",), points),
}
