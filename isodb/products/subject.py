"""The observation that a plot or an export is of."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

from isodb.errors import UsageError
from isodb.queries import problems
from isodb.queries.running import run
from isodb.queries.views import Views
from isodb.schema.problems import Problem
from isodb.schema.values import Row
from isodb.settings import Settings

if TYPE_CHECKING:
    import polars as pl
    from astropy.io.fits import HDUList
    from matplotlib.figure import Figure

_T = TypeVar("_T")
Option = Literal["detector", "raster", "settings"]


@dataclass(frozen=True)
class Subject:
    """An observation in one calibration set, with the user's choice of detector, position and settings."""

    views: Views
    observation: Row
    cal_set: str
    detector: str | None
    raster: tuple[int, int] | None  # point, line
    settings: Settings

    @property
    def tdt(self) -> str:
        """The observation's number."""
        return str(self.observation["tdt"])

    @property
    def title(self) -> str:
        """A figure's title: the target, the observation and the set."""
        target = self.observation["target"] or "No name"
        aot = self.observation["aot"] or "TDT"
        whose = "from ESA's product, " if self.origin == "product" else ""
        return f"{target}: {aot} {self.tdt}, {whose}set {self.cal_set}"

    @property
    def origin(self) -> str | None:
        """The level that the observation was processed from; None if it was not."""
        query = "SELECT origin FROM origins() WHERE cal_set = $cal_set AND tdt = $tdt AND instrument = $instrument"
        return next(iter(self.rows(query, instrument=self.observation["instrument"])["origin"]), None)

    @property
    def problems(self) -> set[Problem]:
        """What the observation's final results say against themselves."""
        return problems.of_observation(self.views, self.cal_set, self.tdt, self.observation["instrument"])

    def rows(self, query: str, **values: object) -> "pl.DataFrame":
        """A query may use `$tdt`, `$cal_set` and the values given."""
        import polars as pl  # late, since every command loads this module

        known = {"tdt": self.tdt, "cal_set": self.cal_set}
        values = {name: known[name] for name in re.findall(r"\$(\w+)", query) if name in known} | values
        return pl.DataFrame(run(self.views, query, values, tdt=self.tdt if "tdt = $tdt" in query else None).read_all())

    def table(self, view: str, order: str = "ALL") -> "pl.DataFrame":
        """The observation's rows of a derived view, whatever detector and position were chosen."""
        return self.rows(f"FROM {view} WHERE tdt = $tdt AND cal_set = $cal_set ORDER BY {order}")

    def chosen(self, rows: "pl.DataFrame", what: str) -> "pl.DataFrame":
        """The rows of the chosen detector and raster position, of which there must be some."""
        place = ""
        if self.raster and "raster_point" in rows.columns:
            rows = rows.filter(raster_point=self.raster[0], raster_line=self.raster[1])
            place += f" at raster point {self.raster[0]}, line {self.raster[1]}"
        if self.detector and "detector" in rows.columns:
            rows = rows.filter(rows["detector"].str.to_uppercase() == self.detector.upper())
            place += f" of detector {self.detector}"
        if rows.is_empty():
            raise UsageError(f"observation {self.tdt} has no {what}{place} in set {self.cal_set!r}; see `isodb status`")
        return rows


@dataclass(frozen=True)
class Product(Generic[_T]):
    """A plot or an export. Of an instrument's products, the first whose table has rows is the default."""

    tables: tuple[str, ...]  # stored tables, derived or ingested; it shows the first of them that has rows
    make: Callable[[Subject], _T]
    options: tuple[Option, ...] = ()  # those that it heeds
    is_original: bool = False  # it is an ingested file as it came, and is never the default


Plots = dict[str, Product["Figure"]]
Exports = dict[str, Product["HDUList | bytes"]]  # an ingested file comes back as its bytes
