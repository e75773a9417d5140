"""Source lists: IRAS's catalogues as IRSA and VizieR export them, and lists by name."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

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
from isodb.ingest.user_tables import UserFile
from isodb.schema.columns import TDT
from isodb.schema.spectra import ENTRY_COLUMNS, LISTED_SOURCES, SOURCE_NAMES
from isodb.schema.values import Columns
from isodb.store.parquet import TAGS
from isodb.store.tables import conform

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
_NULLS = {"", "null", "nan", "n/a", "-", "--", "---"}  # but NA or none may be a class


@dataclass(frozen=True)
class ListOptions:
    """What the user says of a source list; see `Archive.ingest_catalog`."""

    columns: choices.Given = None
    equinox: str | None = None
    table: str | int | None = None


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


def _text(cell: Any) -> str | None:
    shown = "" if cell is None else str(cell).strip()
    return (
        None
        if shown.lower() in _NULLS
        else unicodedata.normalize("NFC", text.plain_dashes(shown).replace("\u00a0", " "))
    )


def _understood(table: UserTable, names: Chosen, chosen: Chosen, equinox: str | None, account: Account) -> Columns:
    columns: Columns = dict.fromkeys(("name", "class", "ra", "dec"))
    for role in ("name", "class"):
        if name := names[role]:
            columns[role] = pa.array(map(_text, table.columns[name]), pa.string())
            account.take(role, name)
    if pair := positions.find(table, chosen):
        columns["ra"], columns["dec"] = positions.read(table, pair, equinox, account)
    return columns | iras_columns.read(table, names, chosen, account)


def _typed(table: UserTable, name: str, is_name: bool) -> pa.Array:
    """Text that is all numbers becomes numbers, unless it is a name, or a leading zero makes it one."""
    cells = table.columns[name]
    if table.lines:
        cells = [None if cell.lower() in ("", "null") else cell for cell in cells]
        if not is_name and not any(cell and re.match(r"0\d+$", cell) for cell in cells):
            with suppress(ValueError):
                cells = [cell and text.number(cell, table.decimal) for cell in cells]
    try:
        array = pa.array(cells)
    except (pa.ArrowException, OverflowError, TypeError):  # no column that isodb does not use stops a list
        array = pa.array([None if cell is None else str(cell) for cell in cells])
    return array.cast(pa.string()) if pa.types.is_null(array.type) else array


def _as_given(table: UserTable, name_column: str | None, listed: pa.Table) -> pa.Table:
    """Every column of the file, and hidden ones by which a later entry is known to replace a row."""
    given = pa.table({hidden: listed[own] for own, hidden in ENTRY_COLUMNS.items()})
    for name in table.columns:
        array = _typed(table, name, name == name_column or name in SOURCE_NAMES)
        own = name + "_" * (name in (*TAGS, *ENTRY_COLUMNS.values()))
        given = given.append_column(pa.field(own, array.type, metadata={"unit": table.units.get(name, "")}), array)
    with suppress(InputError):  # as eight characters, so that it joins the other views
        given = given.append_column(
            TDT.name, pa.array(table.values(replace(TDT, optional="tdt" in table.columns)), pa.string())
        )
    return given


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
    columns = _understood(table, names, chosen, options.equinox, account)
    listed = conform(LISTED_SOURCES, {"catalog": [name] * len(table), "entry": None, "key": None, **columns})
    usable = listed.filter(pc.field("name").is_valid() | (pc.field("ra").is_valid() & pc.field("dec").is_valid()))
    account.leave_out(len(listed) - len(usable), "that have neither a name nor a position")
    view = "catalog_" + re.sub(r"[^a-z0-9]+", "_", name.lower())[:60]
    account.notes.append(f"the view {view} has all its rows and columns")
    stored = {LISTED_SOURCES.name: usable, view: _as_given(table, names["name"], listed)}
    return UserFile("catalog", name, source, stored, table.simulated, [account])
