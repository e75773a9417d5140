"""The part of an ISOPHOT observation that a plot or an export is to show."""

from dataclasses import asdict, dataclass

import polars as pl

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


def sky_maps(subject: Subject) -> dict[str, pl.DataFrame]:
    """By a name that tells them apart."""
    cells, found = chosen(subject, subject.table("pht_maps"), "map"), {}
    for own in cells.partition_by("filter", "aperture", "polariser"):
        name, aperture, polariser = own.select("filter", "aperture", "polariser").row(0)
        name += f" aperture {aperture}" if cells["aperture"].n_unique() > 1 and aperture else ""
        found[name + ("" if polariser is None else f" polariser {polariser:g}")] = own
    return found
