"""The stored map of a parallel observation, or a mosaic of all that lie around it (section 5.14.3)."""

from dataclasses import dataclass

import polars as pl

from isodb.algorithms.lws import sky
from isodb.errors import InputError, UsageError
from isodb.products.subject import Subject
from isodb.queries import scripts
from isodb.settings import with_settings


@dataclass(frozen=True)
class _Mosaic:
    radius: float = 0.0  # arcmin around the map's centre; 0 for the observation's own map


def map_cells(subject: Subject) -> tuple[pl.DataFrame, list[tuple[str, str]]]:
    """The cells, and the TDT and result of each table that went into a mosaic."""
    own = subject.table("lws_maps", "wavelength, y, x")
    radius = with_settings(_Mosaic(), subject.settings, "map").radius
    if not 0 <= radius <= 1200:
        raise UsageError("radius runs from 0 to 1200 arcmin")
    if not radius:
        return subject.chosen(own, "map"), []
    ra, dec, cell = own.select("grid_ra", "grid_dec", "grid_cell").row(0)
    place = {"ra": ra, "dec": dec, "radius": 60 * radius, "simulated": subject.observation["simulated"]}
    seen = subject.chosen(subject.rows(scripts.folder("reports")["lws_footprints"].sql, **place), "data in that radius")
    try:
        return sky.make_maps(seen, cell), sorted(set(seen.select("tdt", "result_id").rows()))
    except InputError as error:
        raise UsageError(str(error)) from error
