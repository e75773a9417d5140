"""The plots of an ISOCAM observation's results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from isodb.algorithms.arrays import Floats
from isodb.errors import UsageError
from isodb.output.figures import new_figure
from isodb.output.map_plots import plot_maps
from isodb.output.maps import grid_of, image_of
from isodb.products.cam import inspection
from isodb.products.cam.choice import Choice, esa_image, heading_of, map_cells, narrowed, photometry
from isodb.products.cam.drawing import draw_arrays, some_of, title_of
from isodb.products.subject import Plots, Product, Subject
from isodb.settings import with_settings

_SURE = 4.0  # sigmas of a polarisation that gets a vector
_UNITS = {"brightness": "MJy/sr", "brightness_err": "MJy/sr", "flux": "mJy", "coverage": "s"}


@dataclass(frozen=True)
class _Shown(Choice):
    show: str = "brightness"


def _scale(image: Floats) -> Normalize:
    """One in which a few bright cells do not hide the rest."""
    known = image[np.isfinite(image)]
    if not len(known):
        return Normalize(0, 1)
    low, high = np.percentile(known, (0.2, 99.7))
    if low > 0 and high > 20 * np.median(known):
        return LogNorm(low, high)
    return Normalize(low, high) if high > low else Normalize(known.min(), known.max())


def _draw_maps(title: str, simulated: bool, panels: Mapping[str, tuple[pl.DataFrame, str, str]]) -> Figure:
    figure = plot_maps(title, simulated, panels)
    for shown in (image for axes in figure.axes for image in axes.images):
        shown.set_norm(_scale(np.asarray(shown.get_array())))
    return figure


def mosaic(subject: Subject) -> Figure:
    """The observation's maps, or some planes of its cube."""
    choice = with_settings(_Shown(), subject.settings, "a map")
    rows = narrowed(subject, map_cells(subject), choice)
    if choice.show not in (known := [name for name in _UNITS if name in rows.columns]):
        raise UsageError(f"show must be one of {', '.join(known)}")
    parts = some_of(rows.partition_by("plane"))
    panels = {heading_of(own.row(0, named=True)): (own, choice.show, _UNITS[choice.show]) for own in parts}
    return _draw_maps(*title_of(subject, rows), panels)


def _draw_spectrum(
    title: str,
    simulated: bool,
    points: pl.DataFrame,
    cells: pl.DataFrame,
    heading: str,
    centre: tuple[float, float],
    radii: Sequence[float],
) -> Figure:
    """The flux in an aperture against wavelength, beside one plane that shows the aperture and its sky ring."""
    figure = new_figure(title, simulated, (13, 4.8))
    grid = grid_of(cells)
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


def spectrum(subject: Subject) -> Figure:
    """The flux in an aperture against wavelength, beside a plane that shows the aperture."""
    aperture, rows, found = photometry(subject)
    middle = aperture.wavelength or found["wavelength"][len(found) // 2]
    shown = narrowed(subject, rows, Choice(wavelength=middle)).partition_by("plane")[0]
    if "segment" in rows.columns:
        found = found.join(rows.select("plane", "segment").unique(), "plane", maintain_order="left")
    radii = [radius for radius in (aperture.radius, aperture.sky_inner, aperture.sky_outer) if radius]
    heading = heading_of(shown.row(0, named=True))
    return _draw_spectrum(*title_of(subject, rows), found, shown, heading, (aperture.ra, aperture.dec), radii)


def _draw_stokes(title: str, simulated: bool, cells: pl.DataFrame) -> Figure:
    """I with the electric vectors where they are significant, and Q and U."""
    figure = _draw_maps(title, simulated, {name.upper(): (cells, name, "MJy/sr") for name in "iqu"})
    sure = cells.filter(pl.col("fraction") > _SURE * pl.col("fraction_err"))
    if len(sure):
        axes = figure.axes[0]
        turn = np.radians(sure["angle"].to_numpy() - cells["grid_angle"][0])
        largest = sure["fraction"].to_numpy().max()
        half = sure["fraction"].to_numpy() / largest * [-np.sin(turn), np.cos(turn)]
        x, y = (sure[name].to_numpy() + np.outer((-1, 1), along) for name, along in zip("xy", half, strict=True))
        axes.plot(x, y, color="red", linewidth=0.8, scalex=False, scaley=False)
        axes.set_title(f"I; the longest vector is {largest:.1%}", fontsize="medium")
    return figure


def stokes(subject: Subject) -> Figure:
    """I with the polarisation's vectors, and Q and U."""
    choice = with_settings(Choice(), subject.settings, "a map")
    rows = narrowed(subject, subject.table("cam_stokes", "plane, y, x"), choice).partition_by("plane")[0]
    return _draw_stokes(f"{subject.title}, {heading_of(rows.row(0, named=True))}", rows["simulated"][0], rows)


def esa(subject: Subject) -> Figure:
    """One image of ESA's pipeline, with its error and its exposure."""
    rows = esa_image(subject)
    first = rows.row(0, named=True)
    height = rows["y"][-1] + 1
    shown = {"FLUX": ("flux", "unit"), "FLUX_ERR": ("flux_err", "unit"), "EXPOSURE": ("exposure", "exposure_unit")}
    panels = {
        name: (rows[column].to_numpy().reshape(height, -1), first[unit] or "") for name, (column, unit) in shown.items()
    }
    return draw_arrays(f"{subject.title}, {first['product']} {first['image']}", first["simulated"], panels)


PLOTS: Plots = {
    "map": Product(("cam_maps",), mosaic, ("detector", "settings")),
    "spectrum": Product(("cam_maps", "cam_cubes"), spectrum, ("detector", "settings")),
    "cube": Product(("cam_maps", "cam_cubes"), mosaic, ("detector", "settings")),
    "stokes": Product(("cam_stokes",), stokes, ("settings",)),
    "pixel": Product(("cam_frames",), inspection.pixel, ("detector", "settings")),
    "flat": Product(("cam_flats",), inspection.flat, ("detector", "settings")),
    "stripes": Product(("cam_stripes",), inspection.stripes, ("detector",)),
    "jitter": Product(("cam_frames",), inspection.jitter, ("detector",)),
    "transient_fits": Product(("cam_transient_fits",), inspection.transient_fits),
    "dark": Product(("cam_dark_images",), inspection.dark, ("detector",)),
    "esa": Product(("cam_products",), esa, ("settings",)),
}
