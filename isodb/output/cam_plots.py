"""Plots of ISOCAM's maps, spectra and detector."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from isodb.algorithms.arrays import Floats
from isodb.output.figures import new_figure
from isodb.output.maps import grid_of, image_of, plot_maps

SIGNAL = "ADU/G/s"
_SURE = 4.0  # sigmas of a polarisation that gets a vector


def _scale(image: Floats) -> Normalize:
    """One in which a few bright cells do not hide the rest."""
    known = image[np.isfinite(image)]
    if not len(known):
        return Normalize(0, 1)
    low, high = np.percentile(known, (0.2, 99.7))
    if low > 0 and high > 20 * np.median(known):
        return LogNorm(low, high)
    return Normalize(low, high) if high > low else Normalize(known.min(), known.max())


def maps(title: str, simulated: bool, panels: Mapping[str, tuple[pl.DataFrame, str, str]]) -> Figure:
    figure = plot_maps(title, simulated, panels)
    for shown in (image for axes in figure.axes for image in axes.images):
        shown.set_norm(_scale(np.asarray(shown.get_array())))
    return figure


def arrays(title: str, simulated: bool, panels: Mapping[str, tuple[Floats, str]]) -> Figure:
    """Images in the array's own pixels, each with its unit."""
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(title, simulated, (max(4.6 * columns, 7), 0.6 + 3.9 * rows))
    for number, (heading, (image, unit)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number, xlabel="x", ylabel="y")
        bar = figure.colorbar(axes.imshow(image, origin="lower", interpolation="nearest"), ax=axes, shrink=0.85)
        bar.set_label(unit, parse_math=False)
        axes.set_title(heading, fontsize="medium", parse_math=False)
    return figure


def spectrum(
    title: str,
    simulated: bool,
    points: pl.DataFrame,
    cells: pl.DataFrame,
    heading: str,
    centre: tuple[float, float],
    radii: Sequence[float],
) -> Figure:
    """The flux in an aperture against wavelength, beside one plane that shows the aperture and its sky ring."""
    figure, grid = new_figure(title, simulated, (13, 4.8)), grid_of(cells)
    places = figure.add_gridspec(1, 2, width_ratios=(2.1, 1))
    axes = figure.add_subplot(places[0], xlabel="Wavelength (µm)", ylabel="Flux density (mJy)")
    for own in points.partition_by([name for name in ("filter", "polariser", "segment") if name in points.columns]):
        first = own.row(0, named=True)
        label = first["filter"] + "".join(
            f", {key} {first[key]:g}" for key in ("polariser", "segment") if first.get(key) is not None
        )
        wavelength, flux, error = (own[name].to_numpy() for name in ("wavelength", "flux", "flux_err"))
        axes.errorbar(
            wavelength,
            flux,
            error,
            fmt=".-",
            markersize=4 if len(own) > 1 else 10,
            linewidth=0.9,
            label=label.replace("$", r"\$"),
        )
    ring = f", minus the sky at {radii[1]:g} to {radii[2]:g}\u2033" if len(radii) > 1 else ", sky included"
    axes.set_title(f"Radius {radii[0]:g}\u2033 at {centre[0]:.5f}, {centre[1]:+.5f}{ring}", fontsize="medium")
    axes.legend(frameon=False)

    sky: Any = figure.add_subplot(places[1], projection=grid.wcs())
    sky.set(xlabel="Right ascension", ylabel="Declination")
    image = image_of(cells, "brightness")
    figure.colorbar(sky.imshow(image, origin="lower", norm=_scale(image)), ax=sky, label="MJy/sr", shrink=0.8)
    x, y = map(float, grid.locate(np.array(centre[0]), np.array(centre[1])))
    for radius, style in zip(radii, ("-", "--", "--"), strict=False):
        sky.add_patch(Circle((x, y), radius / grid.cell, fill=False, color="red", linestyle=style))
    sky.set_title(heading, fontsize="medium", parse_math=False)
    return figure


def stokes(title: str, simulated: bool, cells: pl.DataFrame) -> Figure:
    """I with the electric vectors where they are significant, and Q and U."""
    figure = maps(title, simulated, {name.upper(): (cells, name, "MJy/sr") for name in "iqu"})
    sure = cells.filter(pl.col("fraction") > _SURE * pl.col("fraction_err"))
    if len(sure):
        axes, turn = figure.axes[0], np.radians(sure["angle"].to_numpy() - cells["grid_angle"][0])
        largest = sure["fraction"].to_numpy().max()
        half = sure["fraction"].to_numpy() / largest * [-np.sin(turn), np.cos(turn)]
        x, y = (sure[name].to_numpy() + np.outer((-1, 1), along) for name, along in zip("xy", half, strict=True))
        axes.plot(x, y, color="red", linewidth=0.8, scalex=False, scaley=False)
        axes.set_title(f"I; the longest vector is {largest:.1%}", fontsize="medium")
    return figure


def history(title: str, simulated: bool, frames: pl.DataFrame) -> Figure:
    """One pixel through the observation. Glitches that leave the panel are drawn at its edge."""
    figure = new_figure(title, simulated, (12, 4.8))
    axes = figure.add_subplot(xlabel="Time (s)", ylabel=f"Signal ({SIGNAL})")
    quiet, hits = frames.filter(~pl.col("glitch")), frames.filter("glitch")
    axes.plot(quiet["time"], quiet["signal"], ".", color="0.6", markersize=4, label="Dark subtracted")
    usable = frames.filter("usable")
    axes.plot(usable["time"], usable["corrected"], ".", color="tab:blue", markersize=3, label="Corrected")
    low, high = axes.get_ylim()
    axes.plot(hits["time"], hits["signal"].clip(low, high), "x", color="tab:red", markersize=5, label="Glitch")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def jitter(title: str, simulated: bool, frames: pl.DataFrame) -> Figure:
    figure = new_figure(title, simulated, (11, 5))
    for axes, name in zip(figure.subplots(2, sharex=True), "xy", strict=True):
        shift = frames[f"jitter_{name}"].to_numpy()
        axes.plot(frames["time"], shift, ".", markersize=3)
        axes.set_ylabel(f"Along {name} (arcsec)")
        axes.set_title(f"rms {shift.std():.3f}\u2033", fontsize="medium", loc="right")
    figure.supxlabel("Time (s)", fontsize="medium")
    return figure


def transient_fits(title: str, simulated: bool, fits: pl.DataFrame) -> Figure:
    """The fitted constants against the source's signal: a trend shows where the model fails."""
    figure = new_figure(title, simulated, (13, 4.2))
    fits = fits.with_columns(
        ratio=pl.col("source") / pl.col("inverted"), ratio_err=pl.col("source_err") / pl.col("inverted")
    )
    labels = {"instant": "r", "alpha": "alpha (ADU/G)", "ratio": "Fitted over inverted signal"}
    for axes, (name, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        axes.errorbar(fits["inverted"], fits[name], fits[f"{name}_err"], fmt=".", linewidth=0.8)
        axes.set(xlabel=f"Signal on the source ({SIGNAL})", ylabel=label)
    return figure
