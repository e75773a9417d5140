"""Fetching what a plot shows."""

import logging

import polars as pl
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output.spectrum import MOST_PANELS, plot_spectrum
from isodb.queries import sql_file
from isodb.queries.session import run
from isodb.queries.views import Views

log = logging.getLogger(__name__)


def spectrum(views: Views, tdt: str, cal_set: str, raster: tuple[int, int] | None) -> Figure:
    points = pl.DataFrame(run(views, sql_file("reports/spectrum"), {"tdt": tdt, "cal_set": cal_set}).read_all())
    found = run(
        views, "SELECT target, aot FROM observations WHERE tdt = ? ORDER BY instrument <> 'LWS'", [tdt]
    ).read_all()
    if not len(found):
        raise UsageError(f"observation {tdt} is not in the archive")
    if raster:
        points = points.filter(raster_point=raster[0], raster_line=raster[1])
    if points.is_empty():
        place = f" at raster point {raster[0]}, line {raster[1]}" if raster else ""
        raise UsageError(f"observation {tdt} has no valid LWS spectrum{place} in set {cal_set!r}; see `isodb status`")
    if (n := points.n_unique(["raster_point", "raster_line"])) > MOST_PANELS:
        raise UsageError(f"observation {tdt} has {n} raster positions; choose one with --raster")
    observation = found.to_pylist()[0]
    return plot_spectrum(points, f"{observation['target'] or 'No name'}: {observation['aot']} {tdt}, set {cal_set}")
