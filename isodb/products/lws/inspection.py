"""Plots of an LWS observation's earlier levels, with a panel for each detector: those of LIA (section 8.2.3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from isodb.errors import UsageError
from isodb.output.figures import FLUX_LABEL, WAVELENGTH_LABEL, figure_of, panels
from isodb.products.subject import Subject
from isodb.queries import scripts
from isodb.schema.lws.instrument import DETECTORS, GLITCH, ITK_PER_SECOND
from isodb.schema.lws.parallel import UTK_PER_SECOND
from isodb.settings import with_settings

_TIME, _CURRENT = "Time (s)", "Photocurrent (A)"
_DOTS = {"marker": ".", "linestyle": "", "markersize": 2.5, "rasterized": True}


class _Heading(NamedTuple):
    title: str
    simulated: bool


@dataclass(frozen=True)
class _Span:
    start: float = 0.0  # s after the first science read-out
    seconds: float = 5.0


def _heading(subject: Subject, what: str) -> _Heading:
    return _Heading(f"{subject.title}: {what}", subject.observation["simulated"])


def _signals(subject: Subject) -> pl.DataFrame:
    return subject.chosen(subject.rows(scripts.folder("reports")["lws_signals"].sql, tdts=[subject.tdt]), "valid ramps")


def _each_detector(
    heading: _Heading, rows: pl.DataFrame, labels: tuple[str, str], draw: Callable[[Axes, pl.DataFrame], None]
) -> Figure:
    names = [name for name in DETECTORS if name in set(rows["detector"])]
    grid = panels(*heading, len(names), labels, columns=2)
    for axes, name in zip(grid, names, strict=True):
        draw(axes, rows.filter(detector=name))
        axes.set_title(name, fontsize="small")
    return figure_of(grid, legend=True)


def _dots(axes: Axes, rows: pl.DataFrame, x: str, y: str, **style: object) -> None:
    axes.plot(rows[x], rows[y], **(_DOTS | style))  # type: ignore[arg-type]


def _timed(rows: pl.DataFrame, key: str = "itk", per_second: int = ITK_PER_SECOND) -> pl.DataFrame:
    return rows.with_columns(seconds=(pl.col(key) - pl.col(key).min()) / per_second)


def _draw_ramps(heading: _Heading, readouts: pl.DataFrame) -> Figure:
    def draw(axes: Axes, own: pl.DataFrame) -> None:
        _dots(axes, own.filter(pl.col("valid").fill_null(True)), "seconds", "readout", color="C0", label="read-out")
        _dots(axes, own.filter(~pl.col("valid")), "seconds", "readout", color="0.6", label="in an invalid ramp")
        _dots(axes, own.filter("glitch"), "seconds", "readout", color="C3", marker="x", markersize=7, label="glitch")

    return _each_detector(heading, readouts, (_TIME, "Read-out"), draw)


def ramps(subject: Subject) -> Figure:
    """A few seconds of raw read-outs, with their glitches."""
    span = with_settings(_Span(), subject.settings, "the plot of ramps")
    if not 0 < span.seconds <= 600:
        raise UsageError("seconds runs from 0 to 600")
    files = " UNION ALL ".join(
        f"SELECT gpsctkey AS itk, [{', '.join(f'{code}d{name}' for name in DETECTORS)}] AS words "
        f"FROM raw_{code} WHERE tdt = $tdt"
        for code in ("lger", "lser", "ller")
    )
    readouts = subject.rows(
        f"""SELECT itk, seconds, unnest($names) AS detector, unnest(words)::INTEGER & 4095 AS readout
            FROM (SELECT *, (itk - min(itk) OVER ()) / {ITK_PER_SECOND} AS seconds FROM ({files}))
            WHERE seconds BETWEEN $start AND $start + $seconds ORDER BY itk""",
        names=list(DETECTORS),
        start=span.start,
        seconds=span.seconds,
    )
    readouts = subject.chosen(readouts, "read-outs in that time")
    fitted = subject.table("lws_spd").select("itk", "detector", "valid").sort("itk")
    readouts = readouts.cast({"itk": pl.Int64}).join_asof(fitted, on="itk", by="detector", check_sortedness=False)
    glitches = subject.table("lws_glitches").select("itk", "detector", glitch=True)
    return _draw_ramps(_heading(subject, "read-outs"), readouts.join(glitches, on=["itk", "detector"], how="left"))


def _draw_photocurrents(heading: _Heading, ramps: pl.DataFrame) -> Figure:
    def draw(axes: Axes, own: pl.DataFrame) -> None:
        _dots(axes, own.filter("valid"), "seconds", "photocurrent", color="C0", label="valid")
        axes.set_ylim(*axes.get_ylim())  # glitches would hide all else
        _dots(axes, own.filter(~pl.col("valid")), "seconds", "undeglitched_photocurrent", color="0.6", label="invalid")
        glitched = own.filter(pl.col("status") & GLITCH > 0)["seconds"]
        axes.plot(
            glitched,
            np.full(len(glitched), 0.96),
            "|",
            color="C3",
            transform=axes.get_xaxis_transform(),
            label="glitch",
        )
        axes.text(
            0.01,
            0.03,
            f"{len(glitched)} glitches, {own['valid'].sum() / len(own):.0%} valid",
            transform=axes.transAxes,
            fontsize="x-small",
        )

    return _each_detector(heading, _timed(ramps), (_TIME, _CURRENT), draw)


def photocurrents(subject: Subject) -> Figure:
    """Every ramp's photocurrent against time, valid or not."""
    return _draw_photocurrents(
        _heading(subject, "photocurrents"), subject.chosen(subject.table("lws_spd", "itk"), "ramps")
    )


def _draw_flashes(heading: _Heading, ramps: pl.DataFrame) -> Figure:
    def draw(axes: Axes, own: pl.DataFrame) -> None:
        for (number,), flash in own.group_by("flash", maintain_order=True):
            _dots(axes, flash, "seconds", "photocurrent", color=f"C{number}", label=f"flash {number}")
            axes.plot(
                flash["seconds"], flash["dark"], "--", color=f"C{number}", linewidth=0.7, label=f"its dark ({number})"
            )

    return _each_detector(heading, ramps, ("Time since the flash began (s)", _CURRENT), draw)


def flashes(subject: Subject) -> Figure:
    """The photocurrents during each flash, with the dark that was found."""
    rows = subject.rows(
        """SELECT i.detector, flash, (i.itk - f.itk) / 16384 AS seconds, photocurrent, dark
           FROM lws_ipd i JOIN lws_flashes f USING (cal_set, tdt, detector)
           WHERE cal_set = $cal_set AND tdt = $tdt AND valid AND i.itk BETWEEN f.itk AND f.itk_end ORDER BY i.itk"""
    )
    return _draw_flashes(_heading(subject, "flashes"), subject.chosen(rows, "valid flash"))


def _draw_drift(heading: _Heading, ramps: pl.DataFrame) -> Figure:
    """Each scan's signal over that of all scans of its group at the same positions."""

    def level(signal: pl.Expr) -> pl.Expr:
        return signal / signal.mean().over("detector", "group_number", "position")

    signal = pl.col("photocurrent") - pl.col("dark")
    scans = (
        _timed(ramps)
        .with_columns(before=level(signal), after=level(signal / pl.col("drift")))
        .filter(signal >= signal.median().over("detector", "group_number"))
        .group_by("detector", "scan_start", maintain_order=True)
        .agg(pl.col("seconds", "before", "after").median())
    )

    def draw(axes: Axes, own: pl.DataFrame) -> None:
        _dots(axes, own, "seconds", "before", color="0.5", marker="o", markersize=6, fillstyle="none", label="measured")
        _dots(axes, own, "seconds", "after", color="C0", markersize=6, label="drift removed")
        axes.axhline(1, color="0.8", linewidth=0.7, zorder=0)
        axes.ticklabel_format(useOffset=False)

    return _each_detector(heading, scans, (_TIME, "Scan over its group's mean"), draw)


def drift(subject: Subject) -> Figure:
    """Each scan's level against time, before and after the drift was removed."""
    position = "grating_commanded" if subject.observation["aot"] in ("L01", "L02") else "fp_position"
    return _draw_drift(
        _heading(subject, "drift of the scans"), _signals(subject).with_columns(position=pl.col(position))
    )


def _draw_response(heading: _Heading, groups: pl.DataFrame, flashes: pl.DataFrame) -> Figure:
    columns = ("detector", "itk", "response", "response_err", "kind")
    rows = pl.concat(
        [
            flashes.with_columns(
                itk="itk_lit", kind=pl.when("used").then(pl.lit("flash")).otherwise(pl.lit("flash, unused"))
            ).select(columns),
            groups.with_columns(itk="itk_reference", kind=pl.lit("group")).select(columns),
        ]
    ).filter(pl.col("detector").is_in(set(groups["detector"])))

    def draw(axes: Axes, own: pl.DataFrame) -> None:
        for kind, style in (("flash", "oC1"), ("flash, unused", "xC3"), ("group", ".C0")):
            if len(part := own.filter(kind=kind).drop_nulls()):
                axes.errorbar(part["seconds"], part["response"], part["response_err"], fmt=style, label=kind)
        axes.ticklabel_format(useOffset=False)

    return _each_detector(heading, _timed(rows), (_TIME, "Response relative to the reference flash"), draw)


def response(subject: Subject) -> Figure:
    """The response of the flashes, and that which each group of scans got."""
    groups = subject.chosen(subject.table("lws_groups"), "groups")
    return _draw_response(_heading(subject, "response"), groups, subject.table("lws_flashes"))


def _draw_spectral_response(heading: _Heading, ramps: pl.DataFrame) -> Figure:
    """A feature that the response has too is not the source's."""

    def draw(axes: Axes, own: pl.DataFrame) -> None:
        signal = (pl.col("photocurrent") - pl.col("dark")) / pl.col("response") / pl.col("drift")
        scale = pl.col("flux").filter("nominal").median().abs()
        own = own.with_columns(signal=signal, rsrf=signal / pl.col("flux") * scale).sort("wavelength")
        _dots(axes, own, "wavelength", "signal", color="C0", label="signal")
        axes.plot(own["wavelength"], own["rsrf"], color="C1", linewidth=0.9, label="RSRF, scaled")

    return _each_detector(heading, ramps, (WAVELENGTH_LABEL, _CURRENT), draw)


def spectral_response(subject: Subject) -> Figure:
    """The signal against wavelength, beside the spectral response."""
    points = subject.table("lws_aar").select("itk", "detector", "wavelength", "flux", "nominal").drop_nulls()
    return _draw_spectral_response(
        _heading(subject, "signal and RSRF"), _signals(subject).join(points, on=["itk", "detector"])
    )


def _draw_miniscans(heading: _Heading, points: pl.DataFrame) -> Figure:
    """Stretches of a detector that lie far apart get a panel each."""
    gap = pl.col("wavelength").diff().over("detector").fill_null(1) > 0.3
    parts = points.with_columns(stretch=gap.cum_sum().over("detector")).partition_by("detector", "stretch")[:24]
    grid = panels(*heading, len(parts), (WAVELENGTH_LABEL, FLUX_LABEL))
    for axes, part in zip(grid, parts, strict=True):
        for (group,), own in part.group_by("group_number", maintain_order=True):
            _dots(axes, own, "wavelength", "flux", color=f"C{group % 10}")
        axes.set_title(part["detector"][0], fontsize="small")
        axes.ticklabel_format(useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    return figure_of(grid)


def miniscans(subject: Subject) -> Figure:
    """The useful mini-scans of a Fabry-Perot, in a colour for each setting of the grating."""
    rows = subject.rows(
        """SELECT detector, group_number, raster_point, raster_line, wavelength, flux
           FROM lws_aar JOIN lws_miniscans USING (cal_set, tdt, group_number, detector)
           WHERE cal_set = $cal_set AND tdt = $tdt AND valid AND useful ORDER BY wavelength"""
    )
    return _draw_miniscans(_heading(subject, "useful mini-scans"), subject.chosen(rows, "useful mini-scan"))


def _draw_timeline(heading: _Heading, samples: pl.DataFrame) -> Figure:
    def draw(axes: Axes, own: pl.DataFrame) -> None:
        for label, colour, chosen in (("at rest", "C0", False), ("moving", "C1", True)):
            _dots(
                axes,
                own.filter(pl.col("pointing").is_null() == chosen),
                "seconds",
                "brightness",
                color=colour,
                label=label,
            )

    return _each_detector(heading, _timed(samples, "utk", UTK_PER_SECOND), (_TIME, "Brightness (MJy/sr)"), draw)


def timeline(subject: Subject) -> Figure:
    """The samples of the parallel mode against time."""
    samples = subject.chosen(subject.table("lws_parallel", "utk").filter("valid"), "valid samples")
    return _draw_timeline(_heading(subject, "samples"), samples)


def _draw_raster(heading: _Heading, places: pl.DataFrame) -> Figure:
    """On the sky where every position is known, and else by the raster's counters."""
    if places["ra"].null_count() == 0:
        ra = places["ra"].to_numpy()
        dec = places["dec"].to_numpy()
        x = ((ra - ra[0] + 180) % 360 - 180) * np.cos(np.radians(dec)) * 3600
        y = (dec - dec[0]) * 3600
        (axes,) = panels(*heading, 1, (f"East of {ra[0]:.4f}° (arcsec)", f"North of {dec[0]:.4f}° (arcsec)"))
        axes.invert_xaxis()
    else:
        x = places["raster_point"].to_numpy()
        y = places["raster_line"].to_numpy()
        (axes,) = panels(*heading, 1, ("Raster point", "Raster line"))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.plot(x, y, "o-", markersize=4, linewidth=0.6, label="track")
    axes.plot(x[:1], y[:1], "s", color="C3", label="start")
    axes.set_aspect("equal", "datalim")
    return figure_of([axes], legend=True)


def raster(subject: Subject) -> Figure:
    """Where the observation pointed, and in which order."""
    places = subject.rows(
        """SELECT raster_point, raster_line, ra, "dec" FROM lws_parallel
           WHERE cal_set = $cal_set AND tdt = $tdt AND detector = 'SW1' ORDER BY utk"""
    )
    if places.is_empty():
        places = subject.rows(
            """SELECT DISTINCT raster_point, raster_line, ra, "dec", itk_start AS time
               FROM lws_groups LEFT JOIN cal_lws_raster USING (cal_set, tdt, raster_point, raster_line)
               WHERE cal_set = $cal_set AND tdt = $tdt ORDER BY time"""
        )
    return _draw_raster(_heading(subject, "pointings"), places)
