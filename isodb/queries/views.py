"""The views and macros of an archive. Each is defined only when a query names it, since that takes time."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from isodb.queries import scripts
from isodb.queries.scripts import Parameter
from isodb.queries.stored import StoredTables
from isodb.schema import DERIVED, problems, raw, results, spectra, studies, views
from isodb.schema.calibration import KINDS
from isodb.schema.cam import tables as cam
from isodb.schema.catalogue import HEADER_FACTS
from isodb.schema.columns import Table
from isodb.schema.lws.instrument import REVOLUTION_HOURS
from isodb.store.catalogue import Catalogue
from isodb.store.sql import identifier, literal, view_statement

STUDIES = {table.name: table for table in studies.TABLES}
_CONSTANTS = {"$revolution_hours": REVOLUTION_HOURS, "$bin_width": spectra.BIN}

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
_MARK = "isodb_rows"  # in the SQL of each of our views, to tell it from a user's of the same name
_ASKS_FOR_ALL = re.compile(r"information_schema|duckdb_\w+|sqlite_\w+|pg_\w+|pragma\w*|show|query|query_table")


@dataclass(frozen=True)
class View:
    """A view's declared columns, and a function that makes its query once it is needed."""

    table: Table
    query: Callable[[], str]  # has at least the table's columns


def words(text: str) -> set[str]:
    """The words of a query in lower case, among which are the names of the views that it uses."""
    return set(re.findall(r"\w+", text.lower()))


def belongs_to_sets(table: Table) -> bool:
    """Whether a view's column `cal_set` names our sets. An ingested file may have one of its own."""
    return "cal_set" in table.names and not table.name.startswith(("raw_", "catalog_"))


def _named(sql: str) -> set[str]:
    """The words of the package's own SQL that can name a view or a macro."""
    return words(re.sub(r"--.*|'[^']*'|catalogue\.\w+", "", sql))


def _scripts() -> dict[str, scripts.Script]:
    return scripts.folder("studies") | scripts.folder("macros")


def _scripts_under(sql: str) -> dict[str, scripts.Script]:
    """The studies and macros that a query stands on, however indirectly."""
    known = _scripts()
    found = {}
    pending = sorted(_named(sql))
    while pending:
        if (name := pending.pop(0)) in known and name not in found:
            found[name] = known[name]
            pending += sorted(_named(known[name].sql))
    return found


def macros_under(sql: str) -> list[scripts.Script]:
    """The scripts other than studies that a query uses, directly or not."""
    return [script for name, script in _scripts_under(sql).items() if name not in STUDIES]


def parameters_under(sql: str) -> dict[str, Parameter]:
    """The parameters of all scripts that a query uses, directly or not."""
    return {name: given for script in _scripts_under(sql).values() for name, given in script.parameters.items()}


def _with_defaults(sql: str, name: str) -> str:
    """Variables that fall back on the script's defaults, in whichever DuckDB session reads the view."""

    def variable(match: re.Match[str]) -> str:
        scripts_ = _scripts_under(name).values()  # its own comes first
        default = next(script.parameters[match[1]].default for script in scripts_ if match[1] in script.parameters)
        return match[0] if default is None else f"coalesce({match[0]}::VARCHAR, {literal(default)})"

    return re.sub(r"getvariable\('(\w+)'\)", variable, sql) if name in _scripts() else sql


def _problem_names() -> str:
    rows = (", ".join(map(literal, (name.value, *texts))) for name, texts in problems.MEANINGS.items())
    return f"FROM (VALUES ({'), ('.join(rows)})) AS t({', '.join(results.PROBLEM_NAMES.names)})"


class Views:
    """The views of one state of an archive. Each is defined when a query first names it.

    `cal_set` and `flight_only` limit the rows of all views, if they are set before any is defined.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.cal_set: str | None = None  # show only this set's rows, and those of no set
        self._stored = StoredTables(catalogue)
        self.all = {view.table.name: view for view in self._declare(self._stored)}
        self.flight_only = False  # leave out simulated rows
        self._defined: set[str] = set()
        self._checked: set[str] = set()
        self._statements: dict[str, str] = {}

    def under(self, query: str) -> set[str]:
        """The views and macros that a query may use, however indirectly."""
        known = self.all.keys() | scripts.folder("macros").keys()
        found: set[str] = set()
        pending = words(query) & known
        while pending:
            found |= pending
            pending = {used for name in pending for used in _named(self._statement(name))} & known - found
        return found

    def define(self, query: str) -> None:
        """Define what a query may use. Raises DamageError if their files are found damaged."""
        unchecked = self.under(query) - self._checked
        self._stored.check(unchecked)
        self._checked |= unchecked
        names = words(query)
        if any(map(_ASKS_FOR_ALL.fullmatch, names)) or names == {"describe"}:
            self.define_all()
        for name in sorted(names):
            self._define(name)

    def shadowed(self) -> set[str]:
        """The names that the user has given to tables or views of their own, which may hide ours."""
        query = """SELECT lower(table_name) FROM duckdb_tables() WHERE schema_name <> 'catalogue'
                   UNION SELECT lower(view_name) FROM duckdb_views()
                   WHERE NOT internal AND schema_name <> 'catalogue' AND NOT contains(sql, ?)"""
        return set(self.catalogue.values(query, [_MARK]))

    def define_all(self) -> None:
        """Define everything, with the comments that DuckDB's own catalogue shows."""
        self._defined.clear()  # only the columns of a bound view can take comments
        for name in (*self.all, *scripts.folder("macros")):
            self._define(name, is_bound=True)
        statements = []
        for name, view in self.all.items():
            statements.append(f"COMMENT ON VIEW {identifier(name)} IS {literal('One row per ' + view.table.row)}")
            for column in view.table.columns:
                if text := (column.description + (f" [{column.unit}]" if column.unit else "")).strip():
                    statements.append(
                        f"COMMENT ON COLUMN {identifier(name)}.{identifier(column.name)} IS {literal(text)}"
                    )
        self.catalogue.connection.execute(";".join(statements))

    def _statement(self, name: str) -> str:
        if name not in self._statements:
            self._statements[name] = self.all[name].query() if name in self.all else scripts.folder("macros")[name].sql
        return self._statements[name]

    def _condition(self, table: Table) -> str:
        conditions = ["true"]
        if self.flight_only and "simulated" in table.names:
            conditions.append("NOT simulated")
        if self.cal_set is not None and belongs_to_sets(table):
            conditions.append(f"(cal_set = {literal(self.cal_set)} OR cal_set IS NULL)")
        return " AND ".join(conditions)

    def _define(self, name: str, is_bound: bool = False) -> None:
        if name in self._defined or not (name in self.all or name in scripts.folder("macros")):
            return
        self._defined.add(name)
        for used in sorted(_named(self._statement(name))):
            self._define(used, is_bound)
        statement = _with_defaults(self._statement(name), name)
        if view := self.all.get(name):
            columns = ", ".join(map(identifier, view.table.names))
            rows = f"SELECT {columns} FROM ({statement}\n) AS {_MARK} WHERE {self._condition(view.table)}"
            statement = view_statement(identifier(name), rows, is_bound=is_bound)
        else:
            statement = re.sub(r"\$\w+", lambda match: f"{_CONSTANTS[match[0]]}::DOUBLE", statement)
        self.catalogue.connection.execute(statement)

    def _declare(self, stored: StoredTables) -> Iterable[View]:
        def from_file(folder: str, table: Table) -> View:
            return View(table, lambda: scripts.folder(folder)[table.name].sql)

        yield View(views.OBSERVATIONS, lambda: _OBSERVATIONS)
        for table in DERIVED.values():
            yield View(views.derived_view(table), partial(stored.derived, table))
        yield View(views.HOUSEKEEPING, lambda: _HOUSEKEEPING)
        for table in spectra.TABLES.values():
            yield View(views.user_view(table), partial(stored.users, table))
        for table in stored.source_lists():
            yield View(views.user_view(table), partial(stored.source_list, table))
        yield from (from_file("views", table) for table in (*cam.FROM_SQL, *results.FROM_SQL))
        yield View(results.PROBLEM_NAMES, _problem_names)
        is_lws = not stored.has_any(("pht_", "cam_"))
        yield from (from_file("studies", studies.of_lws_alone(own) if is_lws else own) for own in STUDIES.values())
        yield from (from_file("views", table) for table in views.FROM_SQL)
        for table in views.FROM_CATALOGUE:
            yield View(table, partial("FROM catalogue.{}".format, table.name))
        for kind in KINDS.values():
            yield View(views.calibration_view(kind.table), partial(stored.calibration, kind.table))
        for table in (raw.HEADERS, cam.CUBES, *spectra.SURVEYS.values(), *stored.raw_tables()):
            yield View(views.ingested_view(table), partial(stored.ingested, table))
        yield View(views.COLUMN_INFO, self._column_info)

    def _column_info(self) -> str:
        rows = (
            ", ".join(
                literal(text) if text else "NULL" for text in (name, column.name, column.unit, column.description)
            )
            for name, view in self.all.items()
            for column in view.table.columns
        )
        return f"FROM (VALUES ({'), ('.join(rows)})) AS t({', '.join(views.COLUMN_INFO.names)})"
