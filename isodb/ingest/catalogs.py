"""Source lists: IRAS's catalogues as IRSA and VizieR export them, and lists by name."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from isodb.errors import InputError, UsageError
from isodb.files import text
from isodb.files.account import Account
from isodb.files.formats import read_tables
from isodb.files.sources import Source
from isodb.files.tables import UserTable
from isodb.ingest import choices, iras_columns, positions
from isodb.ingest.choices import Chosen, NoSuchColumnsError
from isodb.ingest.list_files import as_arrow, as_listed
from isodb.ingest.user_tables import UserFile
from isodb.schema.columns import TDT
from isodb.schema.spectra import ENTRY_COLUMNS, LISTED_SOURCES, SOURCE_NAMES
from isodb.schema.values import Columns
from isodb.store.parquet import TAGS

# In order of preference: a list may have several.
_PATTERNS = {
    "name": [
        *SOURCE_NAMES,
        "(object|obj|source|src|target|star|gal|galaxy|fsc|ssc)_?name",
        "main_id|ident(ifier)?|star|galaxy|id",
    ],
    "class": ["class", "object_class", "(\\w+_)?class(ification|ifier)?", "otype|object_type|type"],
    **iras_columns.PATTERNS,
}
_ROLES = ("name", "class", *positions.ROLES, *iras_columns.PATTERNS)
_NAMES = {*SOURCE_NAMES, "object_name", "source_name", "galname", "class", *positions.NAMES, *iras_columns.NAMES}
_NULL = "^(?i)(|null|nan|n/a|-{1,3})$"  # but NA or none may be a class


@dataclass(frozen=True)
class ListOptions:
    """What the user says of a source list; see `Archive.ingest_catalog`."""

    columns: choices.Given = None
    equinox: str | None = None
    table: str | int | None = None
    flux_unit: str | None = None


def _roles(table: UserTable, wished: dict[str, str]) -> tuple[Chosen, Chosen]:
    """The column of each role but the position's, and those that the user chose."""
    chosen = choices.resolve(table, wished)
    names: Chosen = {}
    for role, patterns in _PATTERNS.items():
        found = [name for name in choices.best_match(table, patterns) if name not in chosen.values()]
        if role not in chosen and len(found) > 1 and re.fullmatch(r"fnu_\d+", role):
            raise UsageError(f"{role} could be {' or '.join(found)}; choose with --columns {role}=NAME")
        names[role] = chosen.get(role, next(iter(found), None))
    if not names["name"] and not positions.find(table, chosen):
        raise NoSuchColumnsError(
            f"has neither names nor positions among {', '.join(table.columns)}; "
            "give them as --columns name=NAME,ra=NAME,dec=NAME"
        )
    return names, chosen


def _text(cells: pl.Series) -> pl.Series:
    shown = (
        pl.Series(list(map(str, cells.to_list()))) if cells.dtype.is_nested() else cells.cast(pl.String)
    ).str.strip_chars()
    if (shown.str.len_bytes() > shown.str.len_chars()).any():
        shown = shown.str.replace_all(f"[{text.DASHES}]", "-").str.replace_all("\u00a0", " ").str.normalize("NFC")
    return shown.set(shown.str.contains(_NULL).fill_null(False), None)


def _understood(table: UserTable, names: Chosen, chosen: Chosen, options: ListOptions, account: Account) -> Columns:
    columns: Columns = dict.fromkeys(("name", "class", "ra", "dec"))
    for role in ("name", "class"):
        if name := names[role]:
            columns[role] = _text(table.columns[name]).to_arrow()
            account.take(role, name)
    if pair := positions.find(table, chosen):
        columns["ra"], columns["dec"] = positions.read(table, pair, options.equinox, account)
    if TDT.name in table.columns:
        with suppress(InputError):  # as eight characters, so that it joins the other views
            columns[TDT.name] = table.coded(replace(TDT, optional=True)).to_arrow().cast(pa.string())
    return columns | iras_columns.read(table, names, chosen, options.flux_unit, account)


def typed(table: UserTable, name: str, is_name: bool) -> pl.Series:
    """Text that is all numbers or truth values becomes those, unless it is a name, or a leading zero makes it one.

    Digits that no type of number holds stay text.
    """
    cells: pl.Series = table.columns[name]
    if not table.is_text:
        return cells
    try:
        table.parse(name, cells.head(20))  # which spares most columns of words the rest
        numbers = pl.Series(
            table.parse(name, cells) if name in table.repeated else table.numbers(name), nan_to_null=True
        )
    except InputError:
        numbers = pl.Series(dtype=pl.Float64)
    if numbers.count() and not is_name:
        is_exact = (numbers.abs() < 2**53).all()
        if is_exact and (numbers != numbers.floor()).any():
            return numbers
        if not cells.str.contains("^0[0-9]+$").any():
            whole = cells.cast(pl.Int64, strict=False)
            if whole.count() == numbers.count() and not cells.str.starts_with("-0").any():
                return whole
            if is_exact or not cells.str.contains("^[+-]?[0-9]{16,}$").any():
                return numbers
    cells = cells.set(cells.str.contains("^(?i)null$").fill_null(False), None)
    if not is_name and cells.count() and cells.str.contains("^(?i)(true|false)$").all():
        return cells.str.to_lowercase() == "true"
    return cells


def _as_given(table: UserTable, name_column: str | None, listed: pa.Table) -> pa.Table:
    """Every column of the file, and hidden ones by which a later entry is known to be of the same source."""
    own = {name + "_" * (name in (*TAGS, *ENTRY_COLUMNS.values())): name for name in table.columns}
    columns = {new: typed(table, name, name == name_column or name in SOURCE_NAMES) for new, name in own.items()}
    given = as_arrow(pl.DataFrame(columns), {new: table.units.get(name, "") for new, name in own.items()})
    for name, hidden in ENTRY_COLUMNS.items():
        given = given.append_column(hidden, listed[name])
    return given.append_column(TDT.name, listed[TDT.name]) if TDT.name in listed.column_names else given


def read_catalog(source: Source, name: str, options: ListOptions) -> UserFile:
    """A source list, with its own columns and with those that isodb understands."""
    wished = choices.wishes(options.columns, _ROLES)
    tables = read_tables(source, _NAMES | choices.headings(wished))
    try:
        found, notes = choices.usable(tables, options.table, lambda table: _roles(table, wished))
    except NoSuchColumnsError as error:
        if wished:
            raise
        raise InputError(str(error)) from None
    table, (names, chosen) = choices.only_one(
        tables, {n: own for n, own in found.items() if len(tables[n - 1])} or found
    )
    if not len(table):
        raise InputError("has no rows")
    account = Account(source.name, table, notes=notes)
    columns = _understood(table, names, chosen, options, account)
    listed = as_listed(name, len(table), columns)
    usable = (
        listed.filter(pc.or_(listed["name"].is_valid(), listed["ra"].is_valid()))
        if listed["name"].null_count
        else listed
    )
    account.leave_out(len(listed) - len(usable), "that have neither a name nor a position")
    view = "catalog_" + re.sub(r"[^a-z0-9]+", "_", name.lower())[:60]
    account.notes.append(f"the view {view} has all its rows and columns")
    reading = [name.lower(), account.roles, account.notes, [own is table for own in tables], source.encoding]
    stored = {LISTED_SOURCES.name: usable, view: _as_given(table, names["name"], listed)}
    return UserFile("catalog", name, source, stored, table.simulated, [account], reading)
