"""Any table of the user's, stored as it is."""

import re
from dataclasses import replace

import polars as pl

from isodb.errors import InputError, UsageError
from isodb.files.account import Account
from isodb.files.formats import read_tables
from isodb.files.sources import Source
from isodb.files.tables import UserTable
from isodb.ingest import choices
from isodb.ingest.catalogs import typed
from isodb.ingest.list_files import as_arrow
from isodb.ingest.user_tables import UserFile
from isodb.schema.columns import TDT
from isodb.store.parquet import STORED


def checked_name(name: str) -> str:
    """As it stands in the view's name."""
    if not re.fullmatch(r"[a-z0-9_]{1,60}", name.lower()):
        raise UsageError(f"{name!r} cannot be part of a view's name: use up to 60 letters, digits and _")
    return name.lower()


def _column(table: UserTable, name: str) -> pl.Series:
    if name not in ("tdt", "other_tdt"):
        return typed(table, name, is_name=False)
    # As eight characters, so that it joins the other views.
    cells = table.coded(replace(TDT, name=name, optional=True))
    if (is_wrong := ~cells.str.contains("^[0-9]{8}$")).any():
        raise table.refusal(name, is_wrong.arg_true()[0], "is not a TDT, which has 8 digits")
    return cells


def read_own(source: Source, name: str, wanted: str | int | None) -> UserFile:
    """Every column, in the type that its cells have."""
    tables = read_tables(source, {TDT.name})
    found, notes = choices.usable(tables, wanted, lambda _: None)
    table, _ = choices.only_one(tables, {n: None for n in found if len(tables[n - 1])} or found)
    if not len(table):
        raise InputError("has no rows")
    account = Account(source.name, table, notes=[*notes, f"the view own_{name} has all its rows and columns"])
    frame = pl.DataFrame({STORED + column: _column(table, column) for column in table.columns})
    rows = as_arrow(frame, {STORED + column: unit for column, unit in table.units.items()})
    reading = [name, [own is table for own in tables], source.encoding]
    return UserFile("own", name, source, {f"own_{name}": rows}, table.simulated, [account], reading)
