"""SQL that reads an archive's Parquet files and keeps the rows that the catalogue shows."""

import json
from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from isodb.schema import DERIVED, WITHOUT_TDT, raw, spectra, views
from isodb.schema.columns import RESULT_ID, SIMULATED, TEXT, Column, Table
from isodb.schema.loans import LOANS
from isodb.store.catalogue import Catalogue
from isodb.store.integrity import DataFile
from isodb.store.parquet import STORED, TAGS
from isodb.store.sql import exact_paths, identifier, is_among, literal, no_rows, read_parquet


class Layout(NamedTuple):
    """What the files of one table may differ in."""

    columns: tuple[tuple[str, str, str], ...]  # name, type and unit of each
    lender: str | None  # the table that has the columns which they lack


_IRAS_CURVES = ", ".join(
    f"('IRAS{band}', {wavelength}::DOUBLE, {response}::DOUBLE, false, {band}::DOUBLE, false)"
    for band, curve in spectra.IRAS_RESPONSES.items()
    for wavelength, response in curve.items()
)


class StoredTables:
    """Makes the FROM clauses that read the archive's live Parquet files.

    SQL that `checks_itself` sums the files whenever it reads them. That is slow, and only for plain DuckDB.
    """

    def __init__(self, catalogue: Catalogue, checks_itself: bool = False) -> None:
        self._checks_itself = checks_itself
        self._catalogue = catalogue
        self._files: dict[str, dict[Layout, list[str]]] = defaultdict(dict)
        query = """SELECT table_name, layout, lender_table, list(path ORDER BY path) FROM catalogue.data_files
                   GROUP BY ALL ORDER BY ALL"""
        for name, layout, lender, paths in catalogue.connection.execute(query).fetchall():
            self._files[name][Layout(tuple(map(tuple, json.loads(layout))), lender)] = paths

    def _with_lenders(self, tables: Collection[str]) -> set[str]:
        lenders = {layout.lender for name in tables for layout in self._files.get(name, ()) if layout.lender}
        return {*tables, *(self._with_lenders(lenders) if lenders else ())}

    def check(self, tables: Collection[str], tdts: Collection[str] | None = None) -> None:
        """Raise DamageError if a file of these tables is not as the catalogue has it.

        DuckDB ignores Parquet's own checksums, so each file is summed in full. Given `tdts`, the files that hold
        only other observations are passed over.
        """
        if stored := self._files.keys() & self._with_lenders(tables):
            query = f"SELECT path, sha256 FROM catalogue.data_files WHERE {is_among('table_name', stored)}"
            if tdts is not None:
                query += f""" AND path NOT IN (SELECT path FROM catalogue.results WHERE path NOTNULL GROUP BY path
                                               HAVING bool_and(tdt NOTNULL AND NOT {is_among("tdt", tdts)}))"""
            rows = self._catalogue.connection.execute(query).fetchall()
            with ThreadPoolExecutor() as threads:  # hashlib lets go of Python's lock
                list(threads.map(DataFile.checked, (DataFile(self._catalogue.place(path), own) for path, own in rows)))

    def has_any(self, prefixes: tuple[str, ...]) -> bool:
        """Whether the name of any stored table starts with one of these."""
        return any(name.startswith(prefixes) for name in self._files)

    def raw_tables(self) -> list[Table]:
        """Those that were ingested, and empty stand-ins for the others that isodb knows."""
        names = sorted(name for name in {*raw.KNOWN, *self._files} if name.startswith("raw_"))
        known = [raw.KNOWN.get(name, Table(name, "record of the file", ())) for name in names]
        return [self._as_found(Table(table.name, table.row, (raw.RECORD, *table.columns))) for table in known]

    def source_lists(self) -> list[Table]:
        """The tables `catalog_<name>`, with the columns that their files had."""
        names = sorted(name for name in self._files if name.startswith("catalog_"))
        return [self._as_found(Table(name, "entry of the source list, with its own columns", ())) for name in names]

    def own_tables(self) -> list[Table]:
        """The tables `own_<name>`, likewise."""
        query = """SELECT table_name, layout FROM catalogue.data_files JOIN catalogue.results USING (path, table_name)
                   WHERE result_id IN (SELECT unnest(result_ids) FROM catalogue.user_tables WHERE kind = 'own')"""
        found = []
        for name, layout in self._catalogue.connection.execute(query).fetchall() if self.has_any(("own_",)) else ():
            columns = (
                Column(own.removeprefix(STORED), "", "", unit) for own, _, unit in json.loads(layout)[: -len(TAGS)]
            )
            found.append(Table(name, "row of the ingested table", tuple(columns)))
        return found

    def _as_found(self, known: Table) -> Table:
        """The columns of the stored files, with the meanings that isodb knows."""
        if known.name not in self._files:
            return known
        described = {column.name: column for column in known.columns}
        units: dict[str, set[str]] = defaultdict(set)
        for column, _, unit in (entry for layout in self._files[known.name] for entry in layout.columns):
            units[column] |= {unit} - {""}
        columns = []
        for column, given in units.items():
            is_own_tdt = column == "tdt" and "tdt_" in units and known.name.startswith("catalog_")
            if is_own_tdt or column not in (*TAGS, *spectra.ENTRY_COLUMNS.values()):
                own = described.get(column, Column(column, "", ""))
                # Where files disagree, no unit is better than a wrong one.
                unit = own.unit if not given else next(iter(given)) if len(given) == 1 else ""
                columns.append(Column(column, own.type, own.meaning, unit, own.bits))
        return Table(known.name, known.row, tuple(columns))

    def _scan(self, layout: Layout, paths: list[str], lists: Collection[str] = (), is_numbered: bool = False) -> str:
        """The rows of files. If that `is_numbered`, `isodb_row` is the place of each in its result."""
        columns = [
            f"[{identifier(name)}] AS {identifier(name)}" if name in lists and "list" not in kind else identifier(name)
            for name, kind, _ in layout.columns
        ]
        files = read_parquet(map(self._catalogue.place, paths))
        if is_numbered:
            columns += ["file_row_number - isodb_first AS isodb_row", "isodb_lender"]
            files += """ JOIN (SELECT tdt, result_id, first_row AS isodb_first, lender AS isodb_lender
                               FROM catalogue.results) USING (tdt, result_id)"""
        return f"SELECT {', '.join(columns)} FROM {files}" + f" WHERE {self._is_whole(paths)}" * self._checks_itself

    def _whole(self, table: str, layout: Layout, paths: list[str]) -> str:
        """The numbered rows of files, with the columns that they borrow."""
        own = self._scan(layout, paths, is_numbered=True)
        if not layout.lender:
            return own
        loan = LOANS[table, layout.lender]
        lacking = [name for name in loan.columns if name not in {name for name, _, _ in layout.columns}]
        reads = {read for name in lacking for read in loan.reads[name]}
        lent = " UNION ALL BY NAME ".join(
            f"SELECT tdt, result_id AS isodb_lender, isodb_row, {', '.join(sorted(reads))} "
            f"FROM ({self._whole(loan.lender, other, files)})"
            for other, files in self._files[loan.lender].items()
            if other.lender or reads <= {name for name, kind, _ in other.columns if "list" not in kind}
        )
        borrowed = ", ".join(f"({loan.columns[name]})::{DERIVED[table][name].type} AS {name}" for name in lacking)
        return f"SELECT own.*, {borrowed} FROM ({own}) own JOIN ({lent}) USING (tdt, isodb_lender, isodb_row)"

    def _rows(self, table: Table) -> str:
        """All stored rows. Columns that older files lack are NULL, and one that is a list anywhere is so everywhere."""
        layouts = self._files.get(table.name, {})
        lists = {name for layout in layouts for name, kind, _ in layout.columns if "list" in kind}
        has_own_types = layouts and table.name.startswith(("raw_", "catalog_"))
        declared = {column.name: column for column in views.ingested_view(table).columns}
        parts = [] if has_own_types else [no_rows(declared.values())]
        for layout, paths in layouts.items():
            parts.append(self._whole(table.name, layout, paths) if layout.lender else self._scan(layout, paths, lists))
        return "(" + " UNION ALL BY NAME ".join(parts) + ")"

    def _is_whole(self, paths: list[str]) -> str:
        return f"""(SELECT bool_and(if(sha256(content) IN (SELECT sha256 FROM catalogue.data_files), true,
                                       error(filename || ' is damaged; run `isodb verify`')))
                    FROM read_blob({exact_paths(map(self._catalogue.place, paths))}))"""

    def derived(self, table: Table) -> str:
        """The rows that each set shows of a derived table."""
        shown = f"""SELECT cal_set, tdt, result_id, outdated AS isodb_outdated FROM catalogue.set_results
                    WHERE table_name = {literal(table.name)}"""
        if table.name in WITHOUT_TDT or table.name not in DERIVED:  # NULL would match nothing
            return f"FROM ({shown}) JOIN (SELECT * EXCLUDE (tdt) FROM {self._rows(table)}) USING (result_id)"
        # `tdt` has to come from the left, with `cal_set`: otherwise a join of two views starts by pairing
        # all of a set's observations with each other.
        return f"FROM ({shown}) JOIN {self._rows(table)} USING (tdt, result_id)"

    def _shown_files(self, table: str, shown: str) -> dict[Layout, list[str]]:
        """Those that hold the results whose ids a query gives. The others may have columns of any other types."""
        kept = set(self._catalogue.values(f"SELECT DISTINCT path FROM catalogue.results WHERE result_id IN ({shown})"))
        files = {layout: sorted(kept.intersection(paths)) for layout, paths in self._files.get(table, {}).items()}
        return {layout: paths for layout, paths in files.items() if paths}

    def defined(self, table: Table) -> str:
        """The rows that each set shows of a table that the user has defined."""
        shown = f"FROM catalogue.defined_results WHERE table_name = {literal(table.name)}"
        tags = [tag for tag in (SIMULATED, RESULT_ID) if tag.name not in table.names]
        parts = [no_rows([*table.columns, *tags, Column("isodb_id", TEXT, "")])]
        for layout, paths in self._shown_files(table.name, f"SELECT result_id {shown}").items():
            stored = {name for name, _, _ in layout.columns}
            columns = [
                f"TRY_CAST({identifier(STORED + column.name)} AS {column.type}) AS {identifier(column.name)}"
                for column in table.columns
                if STORED + column.name in stored
            ]
            columns += [*(tag.name for tag in tags), "result_id AS isodb_id"]
            parts.append(f"SELECT {', '.join(columns)} FROM ({self._scan(layout, paths)})")
        return f"""FROM (SELECT cal_set, result_id AS isodb_id, outdated AS isodb_outdated {shown})
                   JOIN ({" UNION ALL BY NAME ".join(parts)}) USING (isodb_id)"""

    def own(self, table: Table) -> str:
        """The rows of the file that was last ingested as `own_<name>`."""
        current = "SELECT unnest(result_ids) FROM catalogue.user_tables"
        ((layout, paths),) = self._shown_files(table.name, current).items()
        columns = [f"{identifier(STORED + name)} AS {identifier(name)}" for name in table.names]
        columns += [tag.name for tag in (SIMULATED, RESULT_ID) if tag.name not in table.names]
        return f"SELECT {', '.join(columns)} FROM ({self._scan(layout, paths)}) t WHERE t.result_id IN ({current})"

    def ingested(self, table: Table) -> str:
        """The rows of an ingested table, without those of files that were replaced."""
        replaced = "SELECT unnest(result_ids) AS result_id FROM catalogue.files WHERE NOT live"
        return f"FROM {self._rows(table)} ANTI JOIN ({replaced}) USING (result_id)"

    def calibration(self, table: Table) -> str:
        """The rows of a kind, once for each set that they are in force in."""
        return f"""FROM (SELECT * EXCLUDE (simulated), result_id AS version_id FROM {self._rows(table)})
                   JOIN catalogue.cal_members USING (version_id) JOIN catalogue.cal_versions USING (version_id)"""

    def users(self, table: Table) -> str:
        """The current rows of a table that users ingest. Bands include the built-in ones."""
        current = "SELECT unnest(result_ids) AS result_id FROM catalogue.user_tables"
        query = f"FROM {self._rows(table)} SEMI JOIN ({current}) USING (result_id)"
        if table is spectra.BANDS:  # the built-in ones, unless the user's have their names
            built_in = f"(VALUES {_IRAS_CURVES}) AS t({', '.join(table.names)}, simulated)"
            return f"{query} UNION ALL BY NAME FROM {built_in} WHERE band NOT IN (SELECT band {query})"
        return query

    def entry_key(self, table: str) -> str:
        """SQL for what tells the sources of a `catalog_<name>` apart. Older files have only their own names."""
        stored = {name for layout in self._files.get(table, ()) for name, _, _ in layout.columns}
        name, ra, dec = (hidden if hidden in stored else "NULL" for hidden in spectra.ENTRY_COLUMNS.values())
        own = [f"{identifier(heading)}::VARCHAR" for heading in spectra.SOURCE_NAMES if heading in stored]
        own_key = f"name_key(coalesce({', '.join([*own, 'NULL'])}))"
        return f"coalesce(entry_key({name}::VARCHAR, {ra}::DOUBLE, {dec}::DOUBLE), {own_key})"

    def source_list(self, table: Table) -> str:
        """The rows of a list's files, less those whose source a later file has too."""
        files = """SELECT unnest(result_ids) AS result_id, sequence AS isodb_order, lower(name) AS isodb_list
                   FROM catalogue.user_tables"""
        key = self.entry_key(table.name)
        return f"""FROM {self._rows(table)} JOIN ({files}) USING (result_id)
                   QUALIFY {key} IS NULL OR isodb_order = max(isodb_order) OVER (PARTITION BY isodb_list, {key})"""
