"""The part of an ISOPHOT observation that a plot or an export is to show."""

from dataclasses import asdict, dataclass

import polars as pl

from isodb.products.subject import Option, Subject
from isodb.settings import with_settings

ALL_OPTIONS: tuple[Option, ...] = ("detector", "raster", "settings")
WHOLE_OPTIONS: tuple[Option, ...] = ("detector", "settings")  # of a product that spans the raster


@dataclass(frozen=True)
class Choice:
    """The settings that narrow the rows down."""

    measurement: int = 0  # 0 for all
    pixel: int = 0
    filter: str = ""


def chosen(subject: Subject, rows: pl.DataFrame, what: str, choice: Choice | None = None) -> pl.DataFrame:
    """The rows that the options and settings choose. `what` names them in the error if there are none."""
    for name, value in asdict(choice or with_settings(Choice(), subject.settings, "it")).items():
        if value and name in asdict(Choice()):
            same = pl.col(name).cast(pl.String) == str(value).upper() if name in rows.columns else pl.lit(False)
            rows = rows.filter(same)
            what = f"{what} of {name} {value}"
    return subject.chosen(rows, what)


def sky_maps(subject: Subject) -> dict[str, pl.DataFrame]:
    """By a name that tells them apart."""
    cells = chosen(subject, subject.table("pht_maps"), "map")
    found = {}
    for own in cells.partition_by("filter", "aperture", "polariser"):
        name, aperture, polariser = own.select("filter", "aperture", "polariser").row(0)
        name += f" aperture {aperture}" if cells["aperture"].n_unique() > 1 and aperture else ""
        found[name + ("" if polariser is None else f" polariser {polariser:g}")] = own
    return found
