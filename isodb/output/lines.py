"""Panels of fitted lines, for the spectra of any instrument."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from isodb.algorithms.binning import from_jansky
from isodb.algorithms.spectra.profiles import voigt
from isodb.output.figures import FLUX_LABEL, WAVELENGTH_LABEL, figure_of, panels

MOST_LINES = 25

Line = Mapping[str, Any]  # a row of a table of lines


def _draw(axes: Axes, line: Line, points: pl.DataFrame, lorentzian: float, part: str | None) -> None:
    points = points.filter((pl.col("wavelength") - line["wavelength"]).abs() < 4 * line["fwhm"])
    wavelength, flux, error = (points[name].to_numpy() for name in ("wavelength", "flux", "flux_err"))
    axes.errorbar(wavelength, flux, np.nan_to_num(error), fmt=".", markersize=3, linewidth=0.5, color="0.4")
    offset = np.linspace(-2.5, 2.5, 101) * line["fwhm"]
    continuum = line["continuum"] + line["continuum_slope"] * offset
    seen = line["flux"] * (1 - (line.get("memory_loss") or 0))
    model = continuum + seen * voigt(offset, line["fwhm"], lorentzian)
    axes.plot(line["wavelength"] + offset, model, color="C3", linewidth=1)
    heading = "{species} {rest_wavelength:.3f}".format(**line) + (f", {part}" if part else "")
    axes.set_title(heading, fontsize="small", parse_math=False, loc="right")
    velocity = "" if line["velocity"] is None else "{velocity:.1f} km/s\n".format(**line)
    found = "{flux:.3g} W cm$^{{-2}}$\n".format(**line) + velocity + (line["problems"] or "")
    axes.text(0.02, 0.95, found, transform=axes.transAxes, va="top", fontsize="x-small")
    axes.ticklabel_format(useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(4))


def plot_lines(
    title: str, lines: pl.DataFrame, part: str, spectrum_of: Callable[[Line], tuple[pl.DataFrame, float]]
) -> Figure:
    """The strongest of these detected lines. `part` is the column that tells in which sub-spectrum each was fitted.

    `spectrum_of` gives its `wavelength` (um), `flux` and `flux_err` (W cm-2 um-1), and the width (um) of
    the Lorentzian in the line's profile.
    """
    strongest = lines.top_k(MOST_LINES, by=pl.col("flux").abs() / pl.col("flux_err")).sort("rest_wavelength", part)
    grid = panels(title, lines["simulated"].any(), len(strongest), (WAVELENGTH_LABEL, FLUX_LABEL))
    for axes, line in zip(grid, strongest.iter_rows(named=True), strict=True):
        _draw(axes, line, *spectrum_of(line), line[part])
    return figure_of(grid)


def plot_gaussian_lines(title: str, lines: pl.DataFrame, points: pl.DataFrame, part: str) -> Figure:
    """As `plot_lines`, for points with `flux_jy` and `flux_err_jy`."""
    per_jansky = from_jansky(np.ones(len(points)), points["wavelength"].to_numpy())
    points = points.with_columns(flux=pl.col("flux_jy") * per_jansky, flux_err=pl.col("flux_err_jy") * per_jansky)

    def spectrum_of(line: Line) -> tuple[pl.DataFrame, float]:
        return points.filter(pl.col(part).eq_missing(line[part])), 0.0

    return plot_lines(title, lines, part, spectrum_of)
