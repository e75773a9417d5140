"""Fetching what the plots of an LWS observation show."""

from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output.spectrum import MOST_PANELS, plot_spectrum
from isodb.queries import scripts
from isodb.queries.subject import Subject


def spectrum(subject: Subject) -> Figure:
    points = subject.chosen(subject.rows(scripts.folder("reports")["spectrum"].sql), "valid LWS spectrum")
    if (n := points.n_unique(["raster_point", "raster_line"])) > MOST_PANELS:
        raise UsageError(f"observation {subject.tdt} has {n} raster positions; choose one with --raster")
    return plot_spectrum(points, subject.title)
