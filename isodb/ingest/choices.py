"""The user's say in how a table is read: which table of a file, and which column for which role."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from isodb.errors import UsageError
from isodb.files.tables import UserTable
from isodb.files.text import name_and_unit

_T = TypeVar("_T")
Given = Sequence[str] | Mapping[str, str] | None  # as `--columns` has them: NAME in the roles' order, or ROLE=NAME
Chosen = dict[str, str | None]  # the column of each role; None where the user wants none


class NoSuchColumnsError(UsageError):
    """A table lacks what is needed, which another table of the file may have."""


def wishes(given: Given, roles: Sequence[str], in_order: int = 0) -> dict[str, str]:
    """The name or number that the user gave for each role. The first `in_order` roles may go without saying."""
    entries = [f"{role}={name}" for role, name in given.items()] if isinstance(given, Mapping) else list(given or ())
    found = {}
    for place, entry in enumerate(map(str, entries)):
        role, mark, name = entry.partition("=")
        if not mark and place >= in_order:
            unnamed = f"up to {in_order} names or numbers, or " if in_order else ""
            raise UsageError(f"--columns takes {unnamed}ROLE=NAME, with the roles {', '.join(roles)}")
        if mark and role.strip().lower() not in roles:
            raise UsageError(f"--columns has no role {role!r}; the roles are {', '.join(roles)}")
        found[role.strip().lower() if mark else roles[place]] = name.strip() if mark else entry.strip()
    return found


def headings(wished: Mapping[str, str]) -> set[str]:
    """The column names among the user's wishes. Numbers are none."""
    return {name_and_unit(name)[0] for name in wished.values() if not name.isdecimal()}


def resolve(table: UserTable, wished: Mapping[str, str]) -> Chosen:
    """The table's column for each wish. A number counts from 1, and `none` wants no column."""
    names = list(table.columns)
    chosen: Chosen = {}
    for role, wish in wished.items():
        name = name_and_unit(wish)[0]
        if wish.isdecimal() and 1 <= int(wish) <= len(names):
            chosen[role] = names[int(wish) - 1]
            table.repeated.discard(names[int(wish) - 1])
        elif name in names or name in ("", "none"):
            chosen[role] = name if name in names else None
        else:
            raise NoSuchColumnsError(f"--columns names {wish!r}, but the columns are {', '.join(names)}")
    return chosen


def best_match(table: UserTable, patterns: Sequence[str], key: Callable[[str], str] = str) -> list[str]:
    """The columns whose names, as `key` gives them, match the first of these patterns that any does."""
    for pattern in patterns:
        if found := [name for name in table.columns if re.fullmatch(pattern, key(name))]:
            return found
    return []


def title(number: int, table: UserTable) -> str:
    """A table of a file, for a message."""
    return f"table {number}" + (f" ({table.name})" if table.name else "")


def usable(
    tables: list[UserTable], wanted: str | int | None, choose: Callable[[UserTable], _T]
) -> tuple[dict[int, _T], list[str]]:
    """What `choose` makes of each table that has the columns, by its number, and a note on each that has not.

    `wanted` is the name or number of the only table to look at.
    """
    numbered = dict(enumerate(tables, 1))
    if wanted is not None:
        numbered = {n: table for n, table in numbered.items() if str(wanted).lower() in (str(n), table.name.lower())}
        if not numbered:
            there = ", ".join(title(*pair) for pair in enumerate(tables, 1))
            raise UsageError(f"has no table {wanted!r}; it has {there}")
    found, refusals = {}, {}
    for number, table in numbered.items():
        try:
            found[number] = choose(table)
        except NoSuchColumnsError as error:
            refusals[number] = error
    if not found:
        raise next(iter(refusals.values()))
    return found, [f"{title(number, numbered[number])} is left out: {error}" for number, error in refusals.items()]


def only_one(tables: list[UserTable], found: dict[int, _T]) -> tuple[UserTable, _T]:
    """The one usable table, with what was found for it. Several are refused, by name."""
    if len(found) > 1:
        there = ", ".join(title(number, tables[number - 1]) for number in found)
        raise UsageError(f"several tables could be meant: {there}; choose one with --table")
    ((number, own),) = found.items()
    return tables[number - 1], own
