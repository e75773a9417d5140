"""Fetching what the views of an LWS observation's earlier levels show: those of LIA (section 8.2.3)."""

from dataclasses import dataclass

import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output import lws_inspection as draw
from isodb.queries import scripts
from isodb.queries.subject import Subject
from isodb.schema.lws import DETECTORS, ITK_PER_SECOND
from isodb.settings import with_settings


@dataclass(frozen=True)
class _Span:
    start: float = 0.0  # s after the first science read-out
    seconds: float = 5.0


def _heading(subject: Subject, what: str) -> draw.Heading:
    return draw.Heading(f"{subject.title}: {what}", subject.observation["simulated"])


def _signals(subject: Subject) -> pl.DataFrame:
    return subject.chosen(subject.rows(scripts.folder("reports")["lws_signals"].sql, tdts=[subject.tdt]), "valid ramps")


def ramps(subject: Subject) -> Figure:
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
    return draw.plot_ramps(_heading(subject, "read-outs"), readouts.join(glitches, on=["itk", "detector"], how="left"))


def photocurrents(subject: Subject) -> Figure:
    return draw.plot_photocurrents(
        _heading(subject, "photocurrents"), subject.chosen(subject.table("lws_spd", "itk"), "ramps")
    )


def flashes(subject: Subject) -> Figure:
    rows = subject.rows(
        """SELECT i.detector, flash, (i.itk - f.itk) / 16384 AS seconds, photocurrent, dark
           FROM lws_ipd i JOIN lws_flashes f USING (cal_set, tdt, detector)
           WHERE cal_set = $cal_set AND tdt = $tdt AND valid AND i.itk BETWEEN f.itk AND f.itk_end ORDER BY i.itk"""
    )
    return draw.plot_flashes(_heading(subject, "flashes"), subject.chosen(rows, "valid flash"))


def drift(subject: Subject) -> Figure:
    position = "grating_commanded" if subject.observation["aot"] in ("L01", "L02") else "fp_position"
    return draw.plot_drift(
        _heading(subject, "drift of the scans"), _signals(subject).with_columns(position=pl.col(position))
    )


def response(subject: Subject) -> Figure:
    groups = subject.chosen(subject.table("lws_groups"), "groups")
    return draw.plot_response(_heading(subject, "response"), groups, subject.table("lws_flashes"))


def spectral_response(subject: Subject) -> Figure:
    points = subject.table("lws_aar").select("itk", "detector", "wavelength", "flux", "nominal").drop_nulls()
    return draw.plot_spectral_response(
        _heading(subject, "signal and RSRF"), _signals(subject).join(points, on=["itk", "detector"])
    )


def miniscans(subject: Subject) -> Figure:
    rows = subject.rows(
        """SELECT detector, group_number, raster_point, raster_line, wavelength, flux
           FROM lws_aar JOIN lws_miniscans USING (cal_set, tdt, group_number, detector)
           WHERE cal_set = $cal_set AND tdt = $tdt AND valid AND useful ORDER BY wavelength"""
    )
    return draw.plot_miniscans(_heading(subject, "useful mini-scans"), subject.chosen(rows, "useful mini-scan"))


def timeline(subject: Subject) -> Figure:
    samples = subject.chosen(subject.table("lws_parallel", "utk").filter("valid"), "valid samples")
    return draw.plot_timeline(_heading(subject, "samples"), samples)


def raster(subject: Subject) -> Figure:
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
    return draw.plot_raster(_heading(subject, "pointings"), places)
