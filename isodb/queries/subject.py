"""The observation that a plot or an export is of."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import polars as pl

from isodb.errors import UsageError
from isodb.queries.running import run
from isodb.queries.views import Views
from isodb.settings import Settings
from isodb.store.catalogue import Row

if TYPE_CHECKING:
    from astropy.io.fits import HDUList
    from matplotlib.figure import Figure

_T = TypeVar("_T")


@dataclass(frozen=True)
class Subject:
    views: Views
    observation: Row
    cal_set: str
    detector: str | None
    raster: tuple[int, int] | None  # point, line
    settings: Settings

    @property
    def tdt(self) -> str:
        return str(self.observation["tdt"])

    @property
    def title(self) -> str:
        target, aot = self.observation["target"] or "No name", self.observation["aot"] or "TDT"
        return f"{target}: {aot} {self.tdt}, set {self.cal_set}"

    def rows(self, query: str, **values: object) -> pl.DataFrame:
        """A query may use `$tdt`, `$cal_set` and the values given."""
        known = {"tdt": self.tdt, "cal_set": self.cal_set}
        values = {name: known[name] for name in re.findall(r"\$(\w+)", query) if name in known} | values
        return pl.DataFrame(run(self.views, query, values).read_all())

    def table(self, view: str, order: str = "ALL") -> pl.DataFrame:
        """The observation's rows of a derived view, whatever detector and position were chosen."""
        return self.rows(f"FROM {view} WHERE tdt = $tdt AND cal_set = $cal_set ORDER BY {order}")

    def chosen(self, rows: pl.DataFrame, what: str) -> pl.DataFrame:
        """The rows of the chosen detector and raster position, of which there must be some."""
        place = ""
        if self.raster and "raster_point" in rows.columns:
            rows = rows.filter(raster_point=self.raster[0], raster_line=self.raster[1])
            place += f" at raster point {self.raster[0]}, line {self.raster[1]}"
        if self.detector and "detector" in rows.columns:
            rows = rows.filter(pl.col("detector").str.to_uppercase() == self.detector.upper())
            place += f" of detector {self.detector}"
        if rows.is_empty():
            raise UsageError(f"observation {self.tdt} has no {what}{place} in set {self.cal_set!r}; see `isodb status`")
        return rows


@dataclass(frozen=True)
class Product(Generic[_T]):
    """A plot or an export. Of an instrument's products, the first whose table has rows is the default."""

    table: str  # the stored table that it shows, derived or ingested; "a|b" is the first that has rows
    make: Callable[[Subject], _T]
    options: tuple[str, ...] = ()  # which of detector, raster and settings it heeds


Plots = dict[str, Product["Figure"]]
Exports = dict[str, Product["HDUList"]]
