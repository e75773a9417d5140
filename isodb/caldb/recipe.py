"""What a recipe, a function that fits a calibration to the archive's observations, may look at."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from isodb.caldb.library import CalSet
from isodb.queries.running import run
from isodb.queries.views import Views
from isodb.schema.calibration import KINDS
from isodb.schema.values import Row
from isodb.settings import Settings

if TYPE_CHECKING:
    import polars as pl


@dataclass
class Measurements:
    """The results of one set for the chosen observations."""

    views: Views
    cal_set: CalSet
    observations: list[Row]
    simulated: bool = False  # something simulated has been read

    def rows(self, query: str, **values: object) -> "pl.DataFrame":
        """A query may use `$cal_set`, `$tdts` and the values given. It should select `simulated`.

        Without that column, its rows count as simulated if the views that it reads have any such.
        """
        import polars as pl

        known = {"cal_set": self.cal_set.name, "tdts": [observation["tdt"] for observation in self.observations]}
        values = {name: value for name, value in known.items() if f"${name}" in query} | values
        table = run(self.views, query, values).read_all()
        rows = pl.DataFrame(table)
        self.simulated |= rows["simulated"].any() if "simulated" in rows.columns else bool(table.schema.metadata)
        return rows

    def calibration(self, kind: str, observation: Row) -> pa.Table:
        """The version that the set gives this observation."""
        self.views.check(KINDS[kind].table.name)  # so that it counts as read
        versions = self.cal_set.versions_for(kind, observation)
        self.simulated |= any(version.simulated for version in versions)
        return pa.concat_tables(map(self.cal_set.library.rows, versions))


# Returns the kind's columns, and validity columns if it has several versions. Raises UsageError if the data do not do.
Recipe = Callable[[Measurements, Settings], dict[str, Any]]


def lazy(function: str) -> Recipe:
    """The recipe "module:name", imported only when it runs."""
    return lambda measurements, settings: pkgutil.resolve_name(function)(measurements, settings)
