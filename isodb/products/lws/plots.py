"""The plots of an LWS observation's results."""

import math

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from isodb.errors import UsageError
from isodb.output import lines as line_panels
from isodb.output.figures import FLUX_LABEL, WAVELENGTH_LABEL, figure_of, new_figure, panels
from isodb.output.lines import Line
from isodb.output.map_plots import plot_maps
from isodb.products.lws import inspection
from isodb.products.lws.colours import COLOURS
from isodb.products.lws.mosaic import map_cells
from isodb.products.lws.raster import raster_image, raster_shape
from isodb.products.subject import Option, Plots, Product, Subject
from isodb.queries import scripts

_MOST_PANELS = 25
_SPAN_FOR_LOG = 30
_RASTER = ("raster_line", "raster_point")
_PART = (*_RASTER, "mode", "detector", "direction")
_GAP = pl.col("wavelength").diff().fill_null(0) > 5 * pl.col("resolution")
_RISING = "raster_line, raster_point, wavelength"


def _few(subject: Subject, rows: pl.DataFrame, most: int) -> pl.DataFrame:
    if (n := rows.n_unique(_RASTER)) > most:
        raise UsageError(f"observation {subject.tdt} has {n} raster positions; choose one with --raster")
    return rows


def _panel(axes: Axes, points: pl.DataFrame) -> None:
    for (detector,), own in points.sort("wavelength").group_by("detector", maintain_order=True):
        colour = COLOURS[detector]
        axes.plot(own["wavelength"], own["flux"], ".", color=colour, markersize=2, alpha=0.35, rasterized=True)
        # Repeated scans return to the same commanded positions.
        medians = own.group_by("position").agg(pl.col("wavelength", "flux").median()).sort("wavelength")
        step = medians["wavelength"].diff()
        for _, part in medians.group_by((step > 5 * (step.median() or 0)).fill_null(False).cum_sum()):  # type: ignore[operator]
            axes.plot(part["wavelength"], part["flux"], "-" if len(part) > 1 else "o", color=colour, linewidth=0.9)


def _draw_spectrum(points: pl.DataFrame, title: str) -> Figure:
    """Every ramp as a dot and the median over scans as a line, with a panel for each raster position."""
    panels = points.sort("raster_line", "raster_point").partition_by("raster_line", "raster_point")
    columns = math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    size = (11.0, 5.0) if len(panels) == 1 else (3 + 3.6 * columns, 1 + 2.6 * rows)
    figure = new_figure(title, points["simulated"].any(), size)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, own in zip(grid, panels, strict=False):
        _panel(axes, own)
        if len(panels) > 1:
            axes.set_title(f"point {own['raster_point'][0]}, line {own['raster_line'][0]}", fontsize=9)
    for axes in grid[len(panels) :]:
        axes.set_axis_off()
    low, high = (points["flux"].quantile(share) or 0 for share in (0.01, 0.99))
    if low > 0 and high > _SPAN_FOR_LOG * low:
        grid[0].set_yscale("log")
        grid[0].set_ylim(bottom=low / 2)
    figure.supxlabel(WAVELENGTH_LABEL, fontsize="medium")
    figure.supylabel(FLUX_LABEL, fontsize="medium")
    present = set(points["detector"])
    handles = [Line2D([], [], color=colour, label=name) for name, colour in COLOURS.items() if name in present]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure


def spectrum(subject: Subject) -> Figure:
    """Every valid ramp of a grating spectrum; or the averaged spectrum, where there are no such ramps."""
    has_ramps = len(subject.rows("SELECT 1 FROM lws_aar WHERE cal_set = $cal_set AND tdt = $tdt LIMIT 1"))
    if subject.observation["aot"] in ("L03", "L04") or not has_ramps:
        return averaged(subject)
    points = subject.chosen(subject.rows(scripts.folder("reports")["spectrum"].sql), "valid LWS spectrum")
    return _draw_spectrum(_few(subject, points, _MOST_PANELS), subject.title)


def _curves(axes: Axes, points: pl.DataFrame, grey: bool = False) -> None:
    for (detector, direction), own in points.group_by("detector", "direction", maintain_order=True):
        colour, label = ("0.75", "before corrections") if grey else (COLOURS.get(detector, "C0"), detector)
        for _, run in own.group_by(_GAP.cum_sum()):
            x, flux, error = (run[name].to_numpy() for name in ("wavelength", "flux", "flux_err"))
            style = "." if len(run) == 1 else "--" if direction == 1 else "-"
            axes.plot(x, flux, style, color=colour, linewidth=0.8, label=label)
            if not grey:
                axes.fill_between(x, flux - error, flux + error, color=colour, alpha=0.3, linewidth=0)


def _draw_averaged(title: str, points: pl.DataFrame, before: pl.DataFrame) -> Figure:
    """The grating gets a panel for each raster position, and a Fabry-Perot one for each stretch that it scanned."""
    is_grating = points["mode"][0] == "grating"
    is_corrected = len(before) and not points["flux"].is_in(before["flux"].implode()).all()
    parts = (
        points.partition_by(_RASTER)
        if is_grating
        else [run for _, run in points.group_by(_GAP.cum_sum(), maintain_order=True)]
    )
    if len(parts) > _MOST_PANELS:
        parts, title = parts[:_MOST_PANELS], f"{title}, the first {_MOST_PANELS} of {len(parts)} stretches"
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


def averaged(subject: Subject) -> Figure:
    """The final spectrum with its errors, and in grey what it was before its corrections."""
    points = subject.chosen(subject.table("lws_spectra", _RISING), "averaged spectrum")
    points = _few(subject, points, _MOST_PANELS if points["mode"][0] == "grating" else 1)
    return _draw_averaged(subject.title, points, subject.table("lws_averaged", _RISING))


def _draw_lines(title: str, lines: pl.DataFrame, points: pl.DataFrame) -> Figure:
    def spectrum_of(line: Line) -> tuple[pl.DataFrame, float]:
        own = points.filter(*(pl.col(name).eq_missing(line[name]) for name in _PART))
        nearest = own.sort((pl.col("wavelength") - line["wavelength"]).abs())["resolution"]
        return own, min(nearest[0], line["fwhm"]) if len(own) and line["mode"] != "grating" else 0.0

    return line_panels.plot_lines(title, lines, "detector", spectrum_of)


def lines(subject: Subject) -> Figure:
    """The strongest detected lines, each with its fit."""
    found = _few(
        subject, subject.chosen(subject.table("lws_lines", "rest_wavelength").filter("detected"), "detected line"), 1
    )
    return _draw_lines(subject.title, found, subject.table("lws_spectra", _RISING))


def _draw_line_maps(title: str, cells: pl.DataFrame) -> Figure:
    lines = cells.partition_by("rest_wavelength", "mode")[:_MOST_PANELS]
    shape = raster_shape(cells)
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


def line_maps(subject: Subject) -> Figure:
    """Each line's flux across a raster."""
    return _draw_line_maps(subject.title, subject.table("lws_line_maps", "rest_wavelength"))


def maps(subject: Subject) -> Figure:
    """Each detector's map in parallel mode, or a mosaic of the observations around it."""
    cells, sources = map_cells(subject)
    panels = {
        f"{detector}, {wavelength:.1f} µm": (own, "brightness", "MJy/sr")
        for (detector, wavelength), own in cells.group_by("detector", "wavelength", maintain_order=True)
    }
    title = subject.title + (f", mosaic of {len(dict(sources))} observations" if sources else "")
    return plot_maps(title, subject.observation["simulated"], panels)


_CHOICES: tuple[Option, ...] = ("detector", "raster")
PLOTS: Plots = {
    "spectrum": Product(("lws_aar", "lws_spectra"), spectrum, _CHOICES),
    "averaged": Product(("lws_spectra",), averaged, _CHOICES),
    "lines": Product(("lws_lines",), lines, _CHOICES),
    "line-maps": Product(("lws_line_maps",), line_maps),
    "map": Product(("lws_maps",), maps, ("detector", "settings")),
    "timeline": Product(("lws_parallel",), inspection.timeline, _CHOICES),
    "photocurrents": Product(("lws_spd",), inspection.photocurrents, _CHOICES),
    "ramps": Product(("raw_lger", "raw_lser", "raw_ller"), inspection.ramps, ("detector", "settings")),
    "flashes": Product(("lws_flashes",), inspection.flashes, ("detector",)),
    "drift": Product(("lws_groups",), inspection.drift, _CHOICES),
    "response": Product(("lws_groups",), inspection.response, ("detector",)),
    "rsrf": Product(("lws_binned",), inspection.spectral_response, _CHOICES),
    "miniscans": Product(("lws_miniscans",), inspection.miniscans, _CHOICES),
    "raster": Product(("lws_parallel", "lws_groups"), inspection.raster),
}
