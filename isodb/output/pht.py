"""Plots of ISOPHOT's levels."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from isodb.output.figures import new_figure
from isodb.schema.pht_instrument import S_PIXELS, Status

_CROWD = 400  # points, from which error bars hide them
_BEAMS = {"sky": "C0", "fcs1": "C1", "fcs2": "C5", "dark": "C7", "difference": "C2"}
_REJECTED = {
    Status.OFF_TARGET: ("off target", "C8"),
    Status.UNSTABLE: ("before the stable part", "C9"),
    Status.SIGNAL_GLITCH | Status.MASKED: ("glitch or masked", "C3"),
}


def panels(title: str, simulated: bool, n: int, xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    across = 1 if n <= 4 else 3
    down = math.ceil(n / across)
    figure = new_figure(title, simulated, (11 if across == 1 else 14, 2.2 + 2.1 * down))
    grid = list(figure.subplots(down, across, squeeze=False).ravel())
    for axes in grid[n:]:
        axes.set_axis_off()
    figure.supxlabel(xlabel, fontsize="medium")
    figure.supylabel(ylabel, fontsize="medium")
    return figure, grid[:n]


def legend(figure: Figure) -> Figure:
    found = {name: mark for axes in figure.axes for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    if found:
        figure.legend(found.values(), found.keys(), loc="outside right center", frameon=False, markerscale=1.5)
    return figure


def _points(axes: Axes, rows: pl.DataFrame, x: str, y: str, colour: str, label: str | None) -> None:
    if len(rows):
        crowded = len(rows) > _CROWD
        error = rows[f"{y}_err"].to_numpy() if f"{y}_err" in rows.columns and not crowded else None
        style = {"markersize": 1.5 if crowded else 3.5, "elinewidth": 0.6, "rasterized": crowded}
        axes.errorbar(rows[x], rows[y].to_numpy(), error, fmt="o", color=colour, label=label, **style)  # type: ignore[arg-type]


def plot_level(title: str, rows: pl.DataFrame, column: str, label: str) -> Figure:
    """A column against `seconds`, with a panel for each pixel."""
    parts = rows.sort("detector", "pixel", maintain_order=True).partition_by("detector", "pixel")
    figure, grid = panels(title, rows["simulated"].any(), len(parts), "Time (s)", label)
    for axes, own in zip(grid, parts, strict=True):
        for beam, colour in _BEAMS.items():
            _points(axes, own.filter("valid", beam=beam), "seconds", column, colour, beam)
        limits, left = axes.get_ylim(), own.filter(~pl.col("valid"))
        for flags, (name, colour) in _REJECTED.items():
            chosen = pl.col("status") & int(flags) != 0
            _points(axes, left.filter(chosen).select("seconds", column), "seconds", column, colour, name)
            left = left.filter(~chosen)
        if own["valid"].any():  # what is rejected does not set the scale
            axes.set_ylim(limits)
        axes.set_title(f"{own['detector'][0]}, pixel {own['pixel'][0]}", fontsize="medium")
    return legend(figure)


def plot_spectra(title: str, spectra: Sequence[pl.DataFrame], lines: pl.DataFrame) -> Figure:
    figure, grid = panels(title, spectra[0]["simulated"].any(), len(spectra), "Wavelength (um)", "Flux density (Jy)")
    for axes, own in zip(grid, spectra, strict=True):
        place = own.select("measurement", "raster_point", "raster_line").row(0, named=True)
        for array in own.with_columns(long=pl.col("pixel") > S_PIXELS).partition_by("long"):
            _points(axes, array, "wavelength", "flux", "C0", "spectrum")
            axes.plot(array["wavelength"], array["model"].to_numpy(), color="C1", linewidth=1, label="with lines")
            axes.plot(array["wavelength"], array["continuum"].to_numpy(), "k--", linewidth=0.8, label="continuum")
        for centre in lines.filter(**place)["wavelength"]:
            axes.annotate(f" {centre:.2f}", (centre, 0.98), xycoords=("data", "axes fraction"), va="top", fontsize=8)
        state = "less its background" if own["subtracted"].any() else "no background subtracted"
        heading = "Measurement {measurement}, point {raster_point}, line {raster_line}".format(**place)
        axes.set_title(f"{heading}, {state}", fontsize="medium")
    return legend(figure)


def plot_photometry(title: str, rows: pl.DataFrame) -> Figure:
    """Against the aperture's size if that alone varies, against the polariser if there is one, else by wavelength."""
    x, label, y = "wavelength", "Wavelength (um)", "flux"
    if rows["polariser"].n_unique() > 1:
        x, label = "polariser", "Angle of the polariser (deg)"
    elif rows["filter"].n_unique() == 1 and rows["aperture"].n_unique() > 1:
        x, label, y = "diameter", "Diameter of the aperture (arcsec)", "aperture_flux"
        rows = rows.with_columns(aperture_flux_err=pl.col("flux_err") * (pl.col(y) / pl.col("flux")).abs())
    quantity = "Flux density (Jy)" if y == "flux" else "Flux density in the aperture (Jy)"
    figure, (axes,) = panels(title, rows["simulated"].any(), 1, label, quantity)
    kind = pl.when(pl.col("method") == "uncorrected").then(2).otherwise(pl.col("subtracted").not_().cast(pl.Int32))
    for number, name in enumerate(("less the background", "no background subtracted", "transients not corrected")):
        _points(axes, rows.filter(kind == number), x, y, f"C{number}", name)
    if x == "wavelength":
        for name, at, flux in rows.sort(y).unique("filter", keep="last").select("filter", x, y).iter_rows():
            axes.annotate(f"  {name}", (at, flux), fontsize=8, va="center")
    axes.margins(0.1)
    axes.set_ylim(bottom=min(0, float(np.nanmin(rows[y].to_numpy())) * 1.1))
    return legend(figure)


def plot_timeline(title: str, plateaus: pl.DataFrame, samples: pl.DataFrame) -> Figure:
    """One pixel's signal, model and solved illumination, after figure 8 of Tuffs & Gabriel (2003)."""
    figure = new_figure(title, plateaus["simulated"].any(), (14, 6.5))
    axes, below = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    interval, start = plateaus["interval"][0], plateaus["seconds"].to_numpy()
    end = start + interval * plateaus["n_slots"][0]
    samples = samples.join(plateaus.select("plateau", "seconds"), on="plateau", maintain_order="left")
    samples = samples.with_columns(pl.col("seconds") + (pl.col("slot") + 0.5) * interval)
    _points(axes, samples.filter("valid"), "seconds", "signal", "C3", "signal")
    axes.plot(samples["seconds"], samples["model"].to_numpy(), color="C2", linewidth=1.2, label="model", zorder=3)
    axes.stairs(plateaus["trial"].to_numpy(), np.append(start, end[-1]), baseline=None, color="k", label="trial map")
    own = plateaus.select(pl.when("valid").then("illumination")).to_series().to_numpy()
    axes.hlines(own, start, end, color="C4", linewidth=3, label="plateau's solution")
    limits = axes.get_ylim()
    _points(axes, samples.filter(~pl.col("valid")), "seconds", "signal", "C7", "rejected")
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
    _points(below, residuals, "seconds", "left", "C3", None)
    below.axhline(0, color="k", linewidth=0.8)
    below.set(xlabel="Time (s)", ylabel="Signal less model,\nby plateau (V/s)")
    return legend(figure)
