"""The plots of an ISOPHOT observation's results."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output.map_plots import plot_maps
from isodb.products.pht import inspection
from isodb.products.pht.choice import ALL_OPTIONS, WHOLE_OPTIONS, chosen, sky_maps
from isodb.products.pht.drawing import draw_points, legend, panels
from isodb.products.subject import Plots, Product, Subject
from isodb.schema.pht.instrument import S_PIXELS
from isodb.schema.pht.tables import MAPS

_MOST_PANELS = 18
_PLANES = {"brightness": "", "uncorrected": ", uncorrected", "brightness_err": ", error", "coverage": ", coverage"}


def maps(subject: Subject) -> Figure:
    """Each filter's map. That of a P32 stands beside the one without the transient correction."""
    found, shown = sky_maps(subject), {}
    for name, cells in found.items():
        columns = ["brightness"]
        if cells["uncorrected"].count():
            columns.append("uncorrected")
        if len(found) == 1:
            columns += ["brightness_err", "coverage"]
        for column in columns:
            shown[name + _PLANES[column]] = (cells, column, MAPS[column].unit)
    figure = plot_maps(subject.title, subject.observation["simulated"], shown)
    images = [image for axes in figure.axes for image in axes.images]
    for image, (cells, column, _) in zip(images, shown.values(), strict=True):
        if column == "uncorrected":  # on the corrected map's scale
            brightness = cells["brightness"].to_numpy()
            image.set_clim(np.nanmin(brightness), np.nanmax(brightness))
    return figure


def _draw_spectra(title: str, spectra: Sequence[pl.DataFrame], lines: pl.DataFrame) -> Figure:
    figure, grid = panels(title, spectra[0]["simulated"].any(), len(spectra), "Wavelength (um)", "Flux density (Jy)")
    for axes, own in zip(grid, spectra, strict=True):
        place = own.select("measurement", "raster_point", "raster_line").row(0, named=True)
        for array in own.with_columns(long=pl.col("pixel") > S_PIXELS).partition_by("long"):
            draw_points(axes, array, "wavelength", "flux", "C0", "spectrum")
            axes.plot(array["wavelength"], array["model"].to_numpy(), color="C1", linewidth=1, label="with lines")
            axes.plot(array["wavelength"], array["continuum"].to_numpy(), "k--", linewidth=0.8, label="continuum")
        for centre in lines.filter(**place)["wavelength"]:
            axes.annotate(f" {centre:.2f}", (centre, 0.98), xycoords=("data", "axes fraction"), va="top", fontsize=8)
        state = "less its background" if own["subtracted"].any() else "no background subtracted"
        heading = "Measurement {measurement}, point {raster_point}, line {raster_line}".format(**place)
        axes.set_title(f"{heading}, {state}", fontsize="medium")
    return legend(figure)


def spectra(subject: Subject) -> Figure:
    """PHT-S's spectrum at each position, with its continuum and lines."""
    place = ("measurement", "raster_line", "raster_point")
    rows = chosen(subject, subject.table("pht_spectra", ", ".join((*place, "pixel"))), "spectrum")
    parts = rows.partition_by(place)
    if len(parts) > _MOST_PANELS:
        raise UsageError(f"observation {subject.tdt} has {len(parts)} spectra; choose one with --raster")
    return _draw_spectra(subject.title, parts, subject.table("pht_lines"))


def _draw_photometry(title: str, rows: pl.DataFrame) -> Figure:
    """Against the aperture's size if that alone varies, against the polariser if there is one, else by wavelength."""
    x = "wavelength"
    label = "Wavelength (um)"
    y = "flux"
    if rows["polariser"].n_unique() > 1:
        x = "polariser"
        label = "Angle of the polariser (deg)"
    elif rows["filter"].n_unique() == 1 and rows["aperture"].n_unique() > 1 and rows["aperture_flux"].count():
        x = "diameter"
        label = "Diameter of the aperture (arcsec)"
        y = "aperture_flux"
        rows = rows.with_columns(aperture_flux_err=pl.col("flux_err") * (pl.col(y) / pl.col("flux")).abs())
    quantity = "Flux density (Jy)" if y == "flux" else "Flux density in the aperture (Jy)"
    figure, (axes,) = panels(title, rows["simulated"].any(), 1, label, quantity)
    kind = pl.when(pl.col("method") == "uncorrected").then(2).otherwise(pl.col("subtracted").not_().cast(pl.Int32))
    for number, name in enumerate(("less the background", "no background subtracted", "transients not corrected")):
        draw_points(axes, rows.filter(kind == number), x, y, f"C{number}", name)
    if x == "wavelength":
        for name, at, flux in rows.sort(y).unique("filter", keep="last").select("filter", x, y).iter_rows():
            axes.annotate(f"  {name}", (at, flux), fontsize=8, va="center")
    axes.margins(0.1)
    axes.set_ylim(bottom=min(0, float(np.nanmin(rows[y].to_numpy())) * 1.1))
    return legend(figure)


def photometry(subject: Subject) -> Figure:
    """The valid fluxes, against wavelength, aperture or polariser."""
    rows = subject.table("pht_photometry").filter("valid")
    return _draw_photometry(subject.title, chosen(subject, rows, "valid photometry"))


PLOTS: Plots = {
    "map": Product(("pht_maps",), maps, WHOLE_OPTIONS),
    "spectrum": Product(("pht_spectra",), spectra, ALL_OPTIONS),
    "photometry": Product(("pht_photometry",), photometry, WHOLE_OPTIONS),
    "timeline": Product(("p32_solution",), inspection.timeline, ("settings",)),
    "aap": Product(("pht_aap",), inspection.level("pht_aap", "brightness", "Surface brightness"), ALL_OPTIONS),
    "spd": Product(("pht_spd",), inspection.level("pht_spd", "power", "In-band power"), ALL_OPTIONS),
    "scp": Product(("pht_scp",), inspection.level("pht_scp", "signal", "Signal"), ALL_OPTIONS),
    "srd": Product(("pht_srd",), inspection.level("pht_srd", "signal", "Signal"), ALL_OPTIONS),
    "erd": Product(("raw_phtv", "pht_readouts"), inspection.readouts, ALL_OPTIONS),
    "responsivity": Product(
        ("pht_responsivity",), inspection.level("pht_responsivity", "responsivity", "Responsivity"), WHOLE_OPTIONS
    ),
}
