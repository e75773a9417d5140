"""The part of an ISOPHOT observation that a plot or an export is to show."""

from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from isodb.output.maps import grid_of
from isodb.queries.subject import Subject
from isodb.settings import with_settings


@dataclass(frozen=True)
class Choice:
    measurement: int = 0  # 0 for all
    pixel: int = 0
    filter: str = ""


def chosen(subject: Subject, rows: pl.DataFrame, what: str, choice: Choice | None = None) -> pl.DataFrame:
    for name, value in asdict(choice or with_settings(Choice(), subject.settings, "it")).items():
        if value and name in asdict(Choice()):
            same = pl.col(name).cast(pl.String) == str(value).upper() if name in rows.columns else pl.lit(False)
            rows, what = rows.filter(same), f"{what} of {name} {value}"
    return subject.chosen(rows, what)


def stretched(cells: pl.DataFrame) -> tuple[Any, float]:
    """A map's WCS, and its cells' height over their width: those of P32's natural grid are not square."""
    grid = grid_of(cells)
    wcs, aspect = grid.wcs(), (cells["grid_cell_y"][0] or grid.cell) / grid.cell
    wcs.wcs.pc = wcs.wcs.pc * [1, aspect]
    return wcs, aspect


def sky_maps(subject: Subject) -> dict[str, pl.DataFrame]:
    """By a name that tells them apart."""
    cells, found = chosen(subject, subject.table("pht_maps"), "map"), {}
    for own in cells.partition_by("filter", "aperture", "polariser"):
        name, aperture, polariser = own.select("filter", "aperture", "polariser").row(0)
        name += f" aperture {aperture}" if cells["aperture"].n_unique() > 1 and aperture else ""
        found[name + ("" if polariser is None else f" polariser {polariser:g}")] = own
    return found
