"""Runs the query of a definition, confined and for one set, and stages its rows as results."""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from isodb.engine import defining
from isodb.errors import UsageError
from isodb.queries.definitions import OBSERVATION, Definition
from isodb.queries.running import sql_errors
from isodb.queries.views import Views
from isodb.schema.columns import TEXT
from isodb.schema.values import Row
from isodb.store.parquet import STORED, ResultWriter, Staged
from isodb.store.sql import identifier, is_among, literal

STEP = "define"  # as the catalogue names the step of any defined table

_PIECE = 100_000  # rows that are fetched at once
_ROUNDING = 1e-6  # by which sums may differ with the order of their terms


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_ROUNDING) or (math.isnan(one) and math.isnan(other))
    return bool(one == other)


class QueryStep:
    """`everyone` are the observations that have results of their own. All other rows belong to the TDT None.

    Raises UsageError if the query no longer fits the views, whose connection it confines.
    """

    def __init__(self, views: Views, definition: Definition, cal_set: str, everyone: Collection[str]) -> None:
        self._views = views
        self._everyone = everyone
        self._query = definition.query or ""
        views.limit(cal_set)
        views.is_narrowable = True
        self.definition = defining.bound(views, definition.table.name, self._query)
        views.catalogue.connection.execute(f"CREATE VIEW isodb_query AS {self._query}")

    def _summary(self, tdt: str, only: Collection[str] | None) -> tuple[Any, ...]:
        """Of one observation's rows. Their order, and that of a list's members, may differ from run to run."""
        figures = ["count(*)"]
        for column in self.definition.table.columns:
            name = identifier(column.name)
            figures.append(f"count({name})")
            if column.type in ("FLOAT", "DOUBLE"):
                figures.append(f"sum(cbrt(abs({name})))")
            elif column.type == TEXT:
                figures.append(f"sum(length({name}))")
            elif not column.type.startswith(("STRUCT", "MAP")) and "[" not in column.type:
                figures.append(f"sum(hash({name}))")
        self._views.narrow(only)
        query = f"SELECT {', '.join(figures)} FROM isodb_query WHERE tdt = {literal(tdt)}"
        return tuple(self._views.catalogue.connection.execute(query).fetchall()[0])

    def check_scope(self, witnesses: Collection[str]) -> None:
        """Raise UsageError unless each of these has the same rows alone as in the whole archive."""
        for tdt in sorted(witnesses):
            if not all(map(_agree, self._summary(tdt, [tdt]), self._summary(tdt, None))):
                raise UsageError(
                    f"the rows of {tdt} depend on other observations; remove `-- scope: observation`, or define "
                    "the part that is over the whole archive as a table of its own"
                )

    def _pieces(self, tdts: Collection[str | None]) -> Iterator[tuple[str | None, pa.Table]]:
        """The rows of these results, each result's in one run."""
        named = [tdt for tdt in tdts if tdt]
        only = named if len(named) < len(self._everyone) else None
        self._views.check(self._query, only)
        self._views.narrow(only)
        columns = ", ".join(
            f"{identifier(own.name)}::{own.type} AS {identifier(STORED + own.name)}"
            for own in self.definition.table.columns
        )
        query = f"SELECT {columns}, '' AS owner FROM isodb_query"
        if self.definition.scope == OBSERVATION:
            query = f"""FROM (SELECT {columns}, if({is_among("tdt", self._everyone)}, tdt, '') AS owner
                              FROM isodb_query)
                        WHERE {is_among("owner", (tdt or "" for tdt in tdts))} ORDER BY owner"""
        for batch in self._views.batches(query, _PIECE):
            rows, start = pa.table(batch).drop_columns("owner"), 0
            runs = pc.run_end_encode(batch["owner"])
            for owner, stop in zip(runs.values.to_pylist(), runs.run_ends.to_pylist(), strict=True):
                yield owner or None, rows.slice(start, stop - start)
                start = stop

    def compute(self, results: Mapping[str | None, Row], staging: Path) -> Staged:
        """Stage the results that these rows of the catalogue describe. A table may be larger than memory."""
        recipe = {"table_name": self.definition.table.name, "step": STEP, "facts": "{}", "n_rows": 0}
        recipe["parameters"] = json.dumps({"scope": self.definition.scope, "query": self._query})
        output = ResultWriter(staging)
        empty = dict(results)
        with sql_errors(self._views.catalogue.root):
            for tdt, rows in self._pieces(results):
                output.add(recipe | results[tdt], rows)
                empty.pop(tdt, None)
        output.add_all([recipe | row for row in empty.values()], pa.table({}))
        return output.finish()
