"""Plots of averaged LWS spectra, of their lines, and of those lines across a raster."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from isodb.algorithms.arrays import Floats
from isodb.algorithms.lws.profiles import line_shape
from isodb.output.figures import COLOURS, FLUX_LABEL, WAVELENGTH_LABEL, figure_of, panels
from isodb.output.spectrum import MOST_PANELS

_RASTER = ("raster_line", "raster_point")
_PART = (*_RASTER, "mode", "detector", "direction")
_GAP = pl.col("wavelength").diff().fill_null(0) > 5 * pl.col("resolution")


def _curves(axes: Axes, points: pl.DataFrame, grey: bool = False) -> None:
    for (detector, direction), own in points.group_by("detector", "direction", maintain_order=True):
        colour, label = ("0.75", "before corrections") if grey else (COLOURS[detector], detector)
        for _, run in own.group_by(_GAP.cum_sum()):
            x, flux, error = (run[name].to_numpy() for name in ("wavelength", "flux", "flux_err"))
            style = "." if len(run) == 1 else "--" if direction == 1 else "-"
            axes.plot(x, flux, style, color=colour, linewidth=0.8, label=label)
            if not grey:
                axes.fill_between(x, flux - error, flux + error, color=colour, alpha=0.3, linewidth=0)


def plot_averaged(title: str, points: pl.DataFrame, before: pl.DataFrame) -> Figure:
    """The grating gets a panel for each raster position, and a Fabry-Perot one for each stretch that it scanned."""
    is_grating = points["mode"][0] == "grating"
    is_corrected = not points["flux"].is_in(before["flux"].implode()).all()
    parts = (
        points.partition_by(_RASTER)
        if is_grating
        else [run for _, run in points.group_by(_GAP.cum_sum(), maintain_order=True)]
    )
    if len(parts) > MOST_PANELS:
        parts, title = parts[:MOST_PANELS], f"{title}, the first {MOST_PANELS} of {len(parts)} stretches"
    grid = panels(title, points["simulated"].any(), len(parts), (WAVELENGTH_LABEL, FLUX_LABEL))
    for axes, part in zip(grid, parts, strict=True):
        if is_corrected:
            own = before.join(
                part.select(_PART).unique(), on=_PART, how="semi", nulls_equal=True, maintain_order="left"
            )
            _curves(
                axes,
                own.filter(pl.col("wavelength").is_between(part["wavelength"].min(), part["wavelength"].max())),
                True,
            )
        _curves(axes, part)
        low, high = np.quantile(part["flux"].to_numpy(), [0.01, 0.99])
        if is_grating and low > 0 and high > 30 * low:
            axes.set_yscale("log")
            axes.set_ylim(bottom=low / 2)
        if not is_grating:
            axes.ticklabel_format(useOffset=False)
            axes.xaxis.set_major_locator(MaxNLocator(4))
        elif len(parts) > 1:
            axes.set_title(f"point {part['raster_point'][0]}, line {part['raster_line'][0]}", fontsize="small")
    return figure_of(grid, legend=True)


def plot_lines(title: str, lines: pl.DataFrame, points: pl.DataFrame) -> Figure:
    strongest = lines.top_k(MOST_PANELS, by=pl.col("flux").abs() / pl.col("flux_err")).sort(
        "rest_wavelength", "detector"
    )
    grid = panels(title, points["simulated"].any(), len(strongest), (WAVELENGTH_LABEL, FLUX_LABEL))
    for axes, line in zip(grid, strongest.iter_rows(named=True), strict=True):
        own = points.filter(*(pl.col(name).eq_missing(line[name]) for name in _PART))
        own = own.filter((pl.col("wavelength") - line["wavelength"]).abs() < 4 * line["fwhm"])
        axes.errorbar(
            own["wavelength"], own["flux"], own["flux_err"], fmt=".", markersize=3, linewidth=0.5, color="0.4"
        )
        if len(own):
            offset = np.linspace(-2.5, 2.5, 101) * line["fwhm"]
            profile = line_shape(own["resolution"][0], line["mode"] == "grating").profile(offset, line["fwhm"])
            axes.plot(
                line["wavelength"] + offset,
                line["continuum"] + line["continuum_slope"] * offset + line["flux"] * profile,
                color="C3",
                linewidth=1,
            )
        axes.set_title(
            "{species} {rest_wavelength:.3f}, {detector}".format(**line),
            fontsize="small",
            parse_math=False,
            loc="right",
        )
        found = "{flux:.3g} W cm$^{{-2}}$\n{velocity:.1f} km/s".format(**line)
        axes.text(0.02, 0.95, found, transform=axes.transAxes, va="top", fontsize="x-small")
        axes.ticklabel_format(useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    return figure_of(grid)


def raster_image(cells: pl.DataFrame, column: str, shape: tuple[int, int]) -> Floats:
    """One line's values by raster line and point, which count from 1."""
    image = np.full(shape, np.nan)
    line, point = (np.maximum(cells[name].to_numpy(), 1) - 1 for name in _RASTER)
    image[line, point] = cells[column].cast(pl.Float64).to_numpy()
    return image


def raster_shape(cells: pl.DataFrame) -> tuple[int, int]:
    lines, points = cells.select(pl.col(_RASTER).max().clip(1)).row(0)
    return lines, points


def plot_line_maps(title: str, cells: pl.DataFrame) -> Figure:
    lines, shape = cells.partition_by("rest_wavelength", "mode")[:MOST_PANELS], raster_shape(cells)
    grid = panels(title, cells["simulated"].any(), len(lines), ("Raster point", "Raster line"))
    for axes, own in zip(grid, lines, strict=True):
        shown = axes.imshow(
            raster_image(own, "flux", shape), origin="lower", extent=(0.5, shape[1] + 0.5, 0.5, shape[0] + 0.5)
        )
        axes.figure.colorbar(shown, ax=axes, label="W cm$^{-2}$")
        missed = own.filter(~pl.col("detected"))
        axes.plot(missed["raster_point"], missed["raster_line"], "x", color="C3", label="not detected")
        axes.set_title(f"{own['species'][0]} {own['rest_wavelength'][0]:.3f}", fontsize="small", parse_math=False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure_of(grid, legend=True)
