"""The views of an archive. Each is defined only when a query names it, since that costs a look at its files."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from isodb.queries import sql_file
from isodb.schema import DERIVED, raw, views
from isodb.schema.calibration import KINDS
from isodb.schema.catalogue import HEADER_FACTS
from isodb.schema.columns import Column, Table
from isodb.store.catalogue import Catalogue
from isodb.store.sql import identifier, literal, no_rows, read_parquet

# A file of the instrument's own comes before a general one, such as a pointing history.
_FACTS = ", ".join(f"arg_min({fact.name}, (code[1] <> instrument[1], name)) AS {fact.name}" for fact in HEADER_FACTS)
_OBSERVATIONS = f"""
    SELECT tdt, instrument, tdt[:3]::INTEGER AS revolution, {_FACTS}, bool_or(simulated) AS simulated
    FROM catalogue.files WHERE live AND tdt IS NOT NULL AND instrument IS NOT NULL
    GROUP BY tdt, instrument
"""
_PARAMETERS = ", ".join(
    f"lwhkfr17[{byte // 2 + 1}]::INTEGER AS {name}" for name, byte in raw.HOUSEKEEPING_BYTES.items()
)
_HOUSEKEEPING = f"""
    SELECT tdt, geprtkey::BIGINT AS itk, NOT regexp_matches(geprqual::VARCHAR, '[1-9]') AS good,
           {_PARAMETERS}, simulated
    FROM raw_lwhk
"""
_ASKS_FOR_ALL = re.compile(r"information_schema|duckdb_\w+|sqlite_\w+|pg_\w+|pragma\w*|show|query|query_table")

Layout = tuple[tuple[str, str, str], ...]  # name, type and unit of each column of a file


@dataclass(frozen=True)
class View:
    table: Table
    query: Callable[[], str]  # has at least the table's columns


def words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text.lower()))


class Views:
    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self._files: dict[str, dict[Layout, list[str]]] = defaultdict(dict)
        query = (
            "SELECT table_name, layout, list(path ORDER BY path) FROM catalogue.data_files GROUP BY ALL ORDER BY ALL"
        )
        for name, layout, paths in catalogue.connection.execute(query).fetchall():
            self._files[name][tuple(map(tuple, json.loads(layout)))] = paths
        self.all = {view.table.name: view for view in self._declare()}
        self.defined: set[str] = set()
        self.flight_only = False  # leave out simulated rows

    def define(self, query: str) -> None:
        """Define the views that a query may use."""
        names = words(query)
        if any(map(_ASKS_FOR_ALL.fullmatch, names)) or names == {"describe"}:
            self.define_all()
        for name in sorted(names & self.all.keys()):
            self._define(self.all[name])

    def define_all(self) -> None:
        """Define every view, with the comments that DuckDB's own catalogue shows."""
        statements = []
        for name, view in self.all.items():
            self._define(view)
            statements.append(f"COMMENT ON VIEW {identifier(name)} IS {literal('One row per ' + view.table.row)}")
            for column in view.table.columns:
                if text := (column.description + (f" [{column.unit}]" if column.unit else "")).strip():
                    statements.append(
                        f"COMMENT ON COLUMN {identifier(name)}.{identifier(column.name)} IS {literal(text)}"
                    )
        self.catalogue.connection.execute(";".join(statements))

    def _define(self, view: View) -> None:
        name, connection = view.table.name, self.catalogue.connection
        if name in self.defined:
            return
        self.defined.add(name)
        query = view.query()
        # Comments, strings and the catalogue's own tables name no view.
        for used in words(re.sub(r"--.*|'[^']*'|catalogue\.\w+", "", query)) & self.all.keys():
            self._define(self.all[used])
        columns = ", ".join(map(identifier, view.table.names))
        where = "WHERE NOT simulated" if self.flight_only and "simulated" in view.table.names else ""
        connection.execute(f"CREATE OR REPLACE VIEW {identifier(name)} AS SELECT {columns} FROM ({query}\n) {where}")

    def _declare(self) -> Iterable[View]:
        yield View(views.OBSERVATIONS, lambda: _OBSERVATIONS)
        for table in DERIVED.values():
            yield View(views.derived_view(table), partial(self._derived, table))
        yield View(views.HOUSEKEEPING, lambda: _HOUSEKEEPING)
        for table in views.FROM_SQL:
            yield View(table, partial(sql_file, f"views/{table.name}"))
        for table in views.FROM_CATALOGUE:
            yield View(table, partial("FROM catalogue.{}".format, table.name))
        for kind in KINDS.values():
            yield View(views.calibration_view(kind.table), partial(self._calibration, kind.table))
        ingested = [self._raw_table(name) for name in sorted({*raw.KNOWN, *self._files}) if name.startswith("raw_")]
        for table in (raw.HEADERS, *ingested):
            yield View(views.ingested_view(table), partial(self._ingested, table))
        yield View(views.COLUMN_INFO, self._column_info)

    def _raw_table(self, name: str) -> Table:
        """The columns of the ingested files, with the meanings that isodb knows."""
        known = raw.KNOWN.get(name, Table(name, "record of the file", ()))
        if name not in self._files:
            return Table(name, known.row, (raw.RECORD, *known.columns))
        described = {column.name: column for column in (raw.RECORD, *known.columns)}
        units: dict[str, set[str]] = defaultdict(set)
        for column, _, unit in (entry for layout in self._files[name] for entry in layout):
            units[column] |= {unit} - {""}
        columns = []
        for column, given in units.items():
            if column not in ("tdt", "simulated", "result_id"):
                own = described.get(column, Column(column, "", ""))
                # Where files disagree, no unit is better than a wrong one.
                unit = own.unit if not given else next(iter(given)) if len(given) == 1 else ""
                columns.append(Column(column, own.type, own.meaning, unit, own.bits))
        return Table(name, known.row, tuple(columns))

    def _stored(self, table: Table, typed: bool = True) -> str:
        """All stored rows. Columns that older files lack are NULL, and one that is a list anywhere is so everywhere."""
        layouts = self._files.get(table.name, {})
        lists = {name for layout in layouts for name, kind, _ in layout if "list" in kind}
        parts = [no_rows({column.name: column for column in views.ingested_view(table).columns}.values())]
        parts = parts if typed or not layouts else []
        for layout, paths in layouts.items():
            columns = (
                f"[{identifier(name)}] AS {identifier(name)}"
                if name in lists and "list" not in kind
                else identifier(name)
                for name, kind, _ in layout
            )
            parts.append(f"SELECT {', '.join(columns)} FROM {read_parquet(self.catalogue.root / p for p in paths)}")
        return "(" + " UNION ALL BY NAME ".join(parts) + ")"

    def _derived(self, table: Table) -> str:
        shown = f"SELECT cal_set, tdt, result_id FROM catalogue.set_results WHERE table_name = {literal(table.name)}"
        return f"FROM {self._stored(table)} JOIN ({shown}) USING (tdt, result_id)"

    def _ingested(self, table: Table) -> str:
        replaced = "SELECT unnest(result_ids) AS result_id FROM catalogue.files WHERE NOT live"
        return f"FROM {self._stored(table, typed=table is raw.HEADERS)} ANTI JOIN ({replaced}) USING (result_id)"

    def _calibration(self, table: Table) -> str:
        return f"""FROM (SELECT * EXCLUDE (simulated), result_id AS version_id FROM {self._stored(table)})
                   JOIN catalogue.cal_members USING (version_id) JOIN catalogue.cal_versions USING (version_id)"""

    def _column_info(self) -> str:
        rows = (
            ", ".join(
                literal(text) if text else "NULL" for text in (name, column.name, column.unit, column.description)
            )
            for name, view in self.all.items()
            for column in view.table.columns
        )
        return f"FROM (VALUES ({'), ('.join(rows)})) AS t({', '.join(views.COLUMN_INFO.names)})"
