"""The views and macros of an archive. Each is defined only when a query names it, since that takes time."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import duckdb
import pyarrow as pa

from isodb.queries import definitions, scripts
from isodb.queries.definitions import ARCHIVE
from isodb.queries.scripts import Parameter
from isodb.queries.stored import StoredTables
from isodb.schema import DERIVED, problems, raw, results, spectra, studies, views
from isodb.schema.calibration import KINDS
from isodb.schema.cam import tables as cam
from isodb.schema.catalogue import HEADER_FACTS, PUBLISHED, RECOMMENDED
from isodb.schema.columns import Table
from isodb.schema.lws.instrument import REVOLUTION_HOURS
from isodb.store.catalogue import Catalogue
from isodb.store.sql import identifier, is_among, literal, view_statement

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
_SCHEMAS = ("main", "memory", "temp", "system", "information_schema", "pg_catalog", "catalogue")
_LISTS_OF_SETS = ("cal_sets", "cal_members", "cal_derivations")
_RESERVED = ("raw_", "cal_", "catalog_", "own_", "headers_", "isodb_")
ALL_SHOWN = "FROM catalogue.set_results UNION ALL BY NAME FROM catalogue.defined_results"
_NARROWED = "getvariable('isodb_tdts')"
_SHOWN = "getvariable('isodb_set')"
_ASKS_FOR_ALL = re.compile(r"information_schema|duckdb_\w+|sqlite_\w+|pg_\w+|pragma\w*|show|query|query_table")


@dataclass(frozen=True)
class View:
    """A view's declared columns, and a function that makes its query once it is needed."""

    table: Table
    query: Callable[[], str]  # has at least the table's columns, but perhaps not `problems`
    result: Table | None = None  # for a view of results, the table as it is declared


def words(text: str) -> set[str]:
    """The words of a query in lower case, among which are the names of the views that it uses."""
    return set(re.findall(r"\w+", text.lower()))


def belongs_to_sets(table: Table) -> bool:
    """Whether a view's column `cal_set` names our sets. An ingested file may have one of its own."""
    return "cal_set" in table.names and not table.name.startswith(("raw_", "catalog_", "own_"))


def is_schema_name(name: str, others: Iterable[str]) -> bool:
    """Whether a set of this name can be a schema beside the other sets. SQL's names have no letter case."""
    return name.lower() not in {*_SCHEMAS, *(other.lower() for other in others if other != name)}


def is_free_name(name: str) -> bool:
    """Whether a user's table may have this name, which no view or macro of ours has or may get."""
    declared = (*cam.FROM_SQL, *results.FROM_SQL, *views.FROM_SQL, *views.FROM_CATALOGUE, *spectra.SURVEYS.values())
    single = (views.OBSERVATIONS, views.HOUSEKEEPING, views.COLUMN_INFO, results.PROBLEM_NAMES, raw.HEADERS, cam.CUBES)
    taken = {*DERIVED, *STUDIES, *spectra.TABLES, *scripts.folder("macros"), *(t.name for t in declared + single)}
    return name not in taken and not name.startswith(_RESERVED) and not _ASKS_FOR_ALL.fullmatch(name)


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

    They hold every set's rows until `show` or `limit` names one. Each set is also a schema, which holds its own.
    `flight_only`, `is_narrowable` and `shown_sql` count only if they are set before any view is defined.
    """

    def __init__(self, catalogue: Catalogue, *, checks_itself: bool = False) -> None:
        self.catalogue = catalogue
        self.cal_set: str | None = None  # the one that --cal names
        self.shown: str | None = None
        self.shown_sql = _SHOWN  # gives the set to show, or NULL for all
        self._stored = StoredTables(catalogue, checks_itself)
        self.definitions = definitions.stored(catalogue)
        self.computed = DERIVED.keys() | self.definitions.keys()  # the tables that `process` makes
        self.all = {view.table.name: view for view in self._declare(self._stored)}
        self.flight_only = False  # leave out simulated rows
        self.is_narrowable = False
        self.refuses_outdated = False  # for an answer that will be stored, and can carry no problem
        self._defined: set[tuple[str | None, str]] = set()
        self._checked: dict[object, set[str]] = defaultdict(set)  # for some observations, or for all
        self.warned: set[str] = set()  # a plot or a report runs many queries
        self._statements: dict[str, str] = {}

    def show(self, cal_set: str | None) -> None:
        """From the next query on, show only this set's rows and those of no set; or, for None, all rows."""
        self.shown = cal_set
        self.catalogue.connection.execute("SET VARIABLE isodb_set = ?::VARCHAR", [cal_set])

    def narrow(self, tdts: Collection[str] | None) -> None:
        """From the next query on, leave out the rows of all other observations; or, for None, of none."""
        listed = None if tdts is None else " ".join(tdts)
        self.catalogue.connection.execute("SET VARIABLE isodb_tdts = string_split(?::VARCHAR, ' ')", [listed])

    def limit(self, cal_set: str) -> None:
        """Show one set, whatever a query asks for."""
        self.cal_set = cal_set
        self.show(cal_set)

    @cached_property
    def schemas(self) -> list[str]:
        """The sets that are schemas. The built-in ones are so before they are used."""
        names = self.catalogue.values("SELECT cal_set FROM catalogue.cal_sets ORDER BY created, cal_set")
        names = list(dict.fromkeys([PUBLISHED, *names, RECOMMENDED]))
        return [name for number, name in enumerate(names) if is_schema_name(name, names[:number])]

    def holds_sets(self, name: str) -> bool:
        """Whether a view or a macro has rows once for each set."""
        if name in self.all:
            return belongs_to_sets(self.all[name].table) and name not in _LISTS_OF_SETS
        return name in scripts.folder("macros") and any(map(self.holds_sets, self.under(name) & self.all.keys()))

    def reads_results(self, query: str) -> bool:
        """Whether a query may read what `process` makes."""
        return not self.under(query).isdisjoint([*self.computed, views.PROVENANCE.name])

    def under(self, query: str) -> set[str]:
        """The views and macros that a query may use, however indirectly."""
        known = self.all.keys() | scripts.folder("macros").keys()
        found: set[str] = set()
        pending = words(query) & known
        while pending:
            found |= pending
            pending = {used for name in pending for used in _named(self._statement(name))} & known - found
        return found

    @property
    def used(self) -> set[str]:
        """The views and macros that the queries so far may have used."""
        return set().union(*self._checked.values())

    def check(self, query: str, tdts: Collection[str] | None = None) -> None:
        """Raise DamageError if a file that a query may read is damaged. `tdts` says that it keeps to those."""
        whose = None if tdts is None else frozenset(tdts)
        unchecked = self.under(query) - self._checked[None] - self._checked[whose]
        self._stored.check(unchecked, tdts)
        self._checked[whose] |= unchecked

    def batches(self, query: str, size: int) -> Iterator[pa.RecordBatch]:
        """The rows of a query whose views are defined, so many at a time."""
        try:
            yield from self.catalogue.connection.sql(query).to_arrow_reader(size)
        except OSError as error:  # as which Arrow passes DuckDB's errors on
            raise duckdb.Error(str(error)) from error

    def define(self, query: str, tdts: Collection[str] | None = None) -> None:
        """Check and define what a query may use."""
        self.check(query, tdts)
        names = words(query)
        if any(map(_ASKS_FOR_ALL.fullmatch, names)) or names == {"describe"}:
            self.define_all()
        for schema in (None, *self.schemas_in(query)):
            for name in sorted(names):
                self._define(name, schema)

    def schemas_in(self, query: str) -> list[str]:
        """The sets that a query may name as schemas."""
        names = self.schemas_named(query)
        return [schema for schema in self.schemas if schema.lower() in names] if names else []

    @staticmethod
    def schemas_named(query: str) -> set[str]:
        """The words that stand where a schema's name would, in lower case."""
        found = re.findall(r'(?i)("(?:[^"]|"")+"|\w+)\s*\.\s*["a-z]', query)
        found += re.findall(r"""(?i)\b(?:use|schema\s*=)\s*("(?:[^"]|"")+"|'[^']+'|\w+)""", query)
        return {(name[1:-1].replace('""', '"') if name[0] in "'\"" else name).lower() for name in found}

    def users_own(self) -> dict[str, str]:
        """The SQL of the views and macros that the user has made, which may hide ours. A table has none."""
        query = """SELECT lower(table_name), '' FROM duckdb_tables() WHERE schema_name <> 'catalogue'
                   UNION ALL SELECT lower(view_name), sql FROM duckdb_views()
                   WHERE NOT internal AND schema_name <> 'catalogue' AND NOT contains(sql, $mark)
                   UNION ALL SELECT lower(function_name), macro_definition FROM duckdb_functions()
                   WHERE NOT internal AND macro_definition NOTNULL AND NOT list_contains($ours, function_name)"""
        values = {"mark": _MARK, "ours": list(scripts.folder("macros"))}
        return dict(self.catalogue.connection.execute(query, values).fetchall())

    def define_schemas(self) -> None:
        """Define every view in the schema of every set."""
        for schema in self.schemas:
            for name in self.all:
                self._define(name, schema)

    def define_all(self) -> None:
        """Define everything outside the sets' schemas, with the comments that DuckDB's own catalogue shows."""
        self._defined.clear()  # only the columns of a bound view can take comments
        for name in (*self.all, *scripts.folder("macros")):
            self._define(name, is_bound=True)
        statements = []
        for name, view in self.all.items():
            own = f"main.{identifier(name)}"
            statements.append(f"COMMENT ON VIEW {own} IS {literal('One row per ' + view.table.row)}")
            for column in view.table.columns:
                if text := (column.description + (f" [{column.unit}]" if column.unit else "")).strip():
                    statements.append(f"COMMENT ON COLUMN {own}.{identifier(column.name)} IS {literal(text)}")
        self.catalogue.connection.execute(";".join(statements))

    def _statement(self, name: str) -> str:
        if name not in self._statements:
            self._statements[name] = self.all[name].query() if name in self.all else scripts.folder("macros")[name].sql
        return self._statements[name]

    def _is_by_observation(self, table: Table) -> bool:
        """Whether each observation has its own part of a view, as against a table that merely names observations."""
        defined = self.definitions.get(table.name)
        is_shared = table.name.startswith(("cal_", "catalog_", "own_")) or (defined and defined.scope == ARCHIVE)
        return "tdt" in table.names and not is_shared

    def _condition(self, table: Table, schema: str | None) -> str:
        conditions = ["true"]
        if self.flight_only and "simulated" in table.names:
            conditions.append("NOT simulated")
        if self.is_narrowable and self._is_by_observation(table):
            conditions.append(f"({_NARROWED} IS NULL OR tdt IS NULL OR list_contains({_NARROWED}, tdt))")
        only = schema or (self.cal_set if table.name in _LISTS_OF_SETS else None)
        if only is not None and belongs_to_sets(table):
            conditions.append(f"(cal_set = {literal(only)} OR cal_set IS NULL)")
        elif self.holds_sets(table.name):
            conditions.append(f"({self.shown_sql} IS NULL OR cal_set = {self.shown_sql} OR cal_set IS NULL)")
        return " AND ".join(conditions)

    @cached_property
    def _outdated_tables(self) -> set[str]:
        return set(self.catalogue.values(f"SELECT DISTINCT table_name FROM ({ALL_SHOWN}) WHERE outdated"))

    def _problems(self, declared: Table) -> str:
        """A row is outdated with its stored result; or with any that it may be made from, as far as its columns say."""
        own = "problems" if "problems" in declared.names else "NULL::VARCHAR"
        stale = self._outdated_tables
        if stale and declared.name != "quality_summary":  # which speaks for all of an observation's results
            stale = stale & self.under(declared.name)
        if not stale:
            return own
        is_outdated = "isodb_outdated"
        if declared.name not in self.computed:
            keys = ", ".join(name for name in ("cal_set", "tdt", "instrument") if name in declared.names)
            is_outdated = f"""concat_ws(' ', {keys}) IN (SELECT concat_ws(' ', {keys}) FROM catalogue.set_results
                                                         WHERE outdated AND {is_among("table_name", stale)})"""
        name = literal(problems.Problem.OUTDATED)
        self._define("joined_problems")
        return f"""CASE WHEN NOT ({is_outdated}) THEN {own} WHEN {own} IS NULL THEN {name}
                        ELSE joined_problems([{own}, {name}]) END"""

    def _define(self, name: str, schema: str | None = None, is_bound: bool = False) -> None:
        """A view finds what it names in its own schema first, and so do the macros that it calls."""
        if (schema, name) in self._defined or not (name in self.all or name in scripts.folder("macros")):
            return
        self._defined.add((schema, name))
        statement = _with_defaults(self._statement(name), name)
        for used in sorted(_named(self._statement(name))):
            self._define(used, schema, is_bound)
        for used in re.findall(rf"\b{PUBLISHED}\.(\w+)", statement):
            self._define(used, PUBLISHED)
        if view := self.all.get(name):
            columns = (
                f"{self._problems(view.result)} AS problems" if view.result and own == "problems" else identifier(own)
                for own in view.table.names
            )
            rows = f"SELECT {', '.join(columns)} FROM ({statement}\n) AS {_MARK}"
            rows += f" WHERE {self._condition(view.table, schema)}"
            place = identifier(schema or "main")
            statement = view_statement(f"{place}.{identifier(name)}", rows, is_bound=is_bound)
            statement = f"CREATE SCHEMA IF NOT EXISTS {place}; {statement}" if schema else statement
        else:
            statement = re.sub(r"\$\w+", lambda match: f"{_CONSTANTS[match[0]]}::DOUBLE", statement)
        self.catalogue.connection.execute(statement)

    def _declare(self, stored: StoredTables) -> Iterable[View]:
        def from_file(folder: str, table: Table) -> View:
            return View(views.with_problems(table), lambda: scripts.folder(folder)[table.name].sql, table)

        yield View(views.OBSERVATIONS, lambda: _OBSERVATIONS)
        for table in DERIVED.values():
            yield View(views.derived_view(table), partial(stored.derived, table), table)
        for own in self.definitions.values():
            if own.query:
                yield View(views.defined_view(own.table), partial(stored.defined, own.table), own.table)
            else:
                yield View(views.derived_view(own.table), partial(stored.derived, own.table), own.table)
        for table in stored.own_tables():
            yield View(views.user_view(table), partial(stored.own, table))
        yield View(views.HOUSEKEEPING, lambda: _HOUSEKEEPING)
        for table in spectra.TABLES.values():
            yield View(views.user_view(table), partial(stored.users, table))
        for table in stored.source_lists():
            yield View(views.user_view(table), partial(stored.source_list, table))
        yield from (from_file("views", table) for table in (*cam.FROM_SQL, *results.FROM_SQL))
        yield View(results.PROBLEM_NAMES, _problem_names)
        is_lws = not stored.has_any(("pht_", "cam_"))
        yield from (from_file("studies", studies.of_lws_alone(own) if is_lws else own) for own in STUDIES.values())
        for table in views.FROM_SQL:
            yield View(table, partial(str, scripts.folder("views")[table.name].sql))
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
