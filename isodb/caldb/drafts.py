"""Turning a table of values into checked calibration versions."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from isodb.caldb.validity import Validity
from isodb.errors import InputError
from isodb.files.tables import UserTable
from isodb.schema.calibration import MASKED_INSTRUMENTS
from isodb.schema.catalogue import VALIDITY
from isodb.schema.kinds import Kind
from isodb.schema.views import CALIBRATION_TAGS
from isodb.store import sql
from isodb.store.ids import digest
from isodb.store.tables import LABELS, conform

log = logging.getLogger(__name__)

# Headings that narrow nothing. `isodb masks` writes the last two.
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks", "reference", "id", "owner")


class EmptyTableError(InputError):
    """A table has no rows. For a kind that names observations, that can be meant: it lifts them all."""

    def __init__(self, kind: Kind) -> None:
        hint = f"; with --replace, it takes all {kind.name} out of the set" if kind.per_observation else ""
        super().__init__("has no rows" + hint)
        self.kind = kind


def _as_list(column: pa.ChunkedArray) -> list[Any]:
    """As `to_pylist`, which takes several times as long as numpy does."""
    is_plain = pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or column.type == LABELS
    return list(column.to_numpy().tolist() if is_plain and not column.null_count else column.to_pylist())


@dataclass(frozen=True)
class Origin:
    """Where a version came from: a file with its checksum, a query, or a publication."""

    source: str
    source_sha256: str | None = None
    query: str | None = None


@dataclass(frozen=True)
class Draft:
    """A version that is ready to be stored."""

    kind: Kind
    rows: pa.Table
    validity: Validity
    simulated: bool
    origin: Origin

    @cached_property
    def content(self) -> str:
        """A hash of its values alone, by which results are shared."""
        return digest(self.kind.name, {name: _as_list(self.rows[name]) for name in self.rows.column_names})

    @property
    def version_id(self) -> str:
        """A hash of its values, its validity and its origin."""
        origin = self.origin.source_sha256 or self.origin.query or self.origin.source
        validity = {name: value for name, value in asdict(self.validity).items() if name != "part" or value}
        return digest(self.content, validity, self.simulated, origin)


def _spelled(kind: Kind, name: str, values: list[Any], table: UserTable) -> list[Any]:
    """Values from a fixed list, in the list's own letter case."""
    allowed = kind.complete.get(name) or kind.choices.get(name)
    if allowed is None:
        return values
    spelling = {str(choice).lower(): choice for choice in allowed}
    spelled = {value: spelling.get(str(value).lower()) for value in set(values) - {None}}
    if None in spelled.values():
        row = next(row for row, value in enumerate(values) if value is not None and spelled[value] is None)
        raise InputError(f"{table.place(row)}: {name} {values[row]!r} is not one of {', '.join(map(str, allowed))}")
    return list(map(spelled.get, values))


@cache
def _scratch() -> sql.Connection:
    return sql.connect()


def _check_rules(kind: Kind, rows: pa.Table, table: UserTable) -> None:
    if not kind.rules:
        return
    with _scratch().cursor() as connection:
        checks = connection.from_arrow(rows).project(", ".join(f"NOT ({rule})" for rule in kind.rules)).to_arrow_table()
    for rule, broken in zip(kind.rules, checks.columns, strict=True):
        if (row := broken.index(True).as_py()) >= 0:
            raise InputError(f"{table.place(row)} breaks the rule {rule}")


def _places(values: list[Any], order: Sequence[object]) -> np.ndarray:
    """The rank of each value: None first, and then as in the `order` if there is one, or else rising."""
    known = set(values) - {None}
    ranked = sorted(known, key=order.index) if order else sorted(known)
    ranks = {None: -1} | {value: rank for rank, value in enumerate(ranked)}
    return np.array(list(map(ranks.get, values)))


def _n_distinct(columns: dict[str, list[Any]], names: Sequence[str]) -> int:
    return len(set(zip(*(columns[name] for name in names), strict=True)))


def _ordered(kind: Kind, columns: dict[str, list[Any]], rows: list[int], validity: Validity) -> list[int]:
    """The rows of one version in the order of the key, which must be unique and complete."""
    if not kind.key and len(rows) > 1:
        raise InputError(f"has {len(rows)} rows for one validity range; {kind.name} has one")
    parts = {name: [columns[name][row] for row in rows] for name in chain(kind.key, kind.complete, *kind.grid)}
    if kind.key and not kind.per_observation and _n_distinct(parts, kind.key) < len(rows):
        (key, n), *_ = Counter(zip(*(parts[name] for name in kind.key), strict=True)).most_common(1)
        raise InputError(f"has {n} rows for " + ", ".join(f"{a} {b}" for a, b in zip(kind.key, key, strict=True)))
    for name, required in kind.complete.items():
        present = set(parts[name])
        if missing := [str(value) for value in required if value not in present]:
            raise InputError(f"has no row for {name} {', '.join(missing)} (validity: {validity})")
    if kind.grid:
        size = math.prod(_n_distinct(parts, axis) for axis in kind.grid)
        if size != len(rows):
            axes = " and every ".join(", ".join(axis) for axis in kind.grid)
            raise InputError(f"needs one row for every {axes}: {size} rows, not {len(rows)}")
    places = [_places(parts[name], kind.complete.get(name, ())) for name in kind.key]
    return list(np.array(rows)[np.lexsort([rows, *reversed(places)])].tolist())


def _validities(table: UserTable, validity: Validity, parts: list[Any]) -> dict[Validity, list[int]]:
    """Rows by validity: validity columns, where a table has them, split it into versions."""
    present = [column for column in VALIDITY if column.name in table.columns and column.name != "bias"]
    given = {column.name: table.values(replace(column, optional=True)) for column in present}
    if "bias" in table.columns:
        given["bias"] = list(map(_bias, table.cells("bias")))
    given["part"] = [None if part is None else str(part) for part in parts]
    groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for row, values in enumerate(zip(*given.values(), strict=True)):
        groups[values].append(row)
    result: dict[Validity, list[int]] = {}
    for values, rows in groups.items():
        own = {name: value for name, value in zip(given, values, strict=True) if value is not None}
        if (span := replace(validity, **own)).overlaps(replace(validity, part=span.part)):
            result.setdefault(span.within(validity.revolutions), []).extend(rows)
    return result


def _bias(cell: Any) -> tuple[int, ...] | None:
    if isinstance(cell, str):
        cell = cell.strip("[]").replace(",", " ").split()
    try:
        return tuple(int(level) for level in cell) if cell else None
    except (TypeError, ValueError):
        raise InputError(f"bias {cell!r} is not a list of levels, one for each detector") from None


def _check_headings(kind: Kind, table: UserTable, validity: Validity, origin: Origin) -> None:
    """A missing column of scope means "all", so an unknown heading may be that column under another name."""
    known = {*kind.table.names, *(column.name for column in CALIBRATION_TAGS), *_REMARKS}
    unknown = [name for name, cells in table.columns.items() if name not in known and not _is_empty(cells)]
    scope = [
        column.name for column in kind.columns if column.optional and (kind.per_observation or column.name in kind.key)
    ]
    if not kind.per_observation and validity.revolutions == (None, None):
        scope += ["first_revolution", "last_revolution"]
    names = ", ".join(kind.table.names)
    # A mask may also be narrowed by the columns of another kind of mask.
    if unknown and (kind.name in MASKED_INSTRUMENTS or not table.columns.keys() >= set(scope)):
        raise InputError(
            f"has the unknown columns {', '.join(unknown)}, without which its rows may hold more widely than is meant; "
            f"rename or remove them. {kind.name} has {', '.join(dict.fromkeys([*kind.table.names, *scope]))}, comment"
        )
    if unknown:
        log.warning("%s: ignored the columns %s; %s has %s", origin.source, ", ".join(unknown), kind.name, names)


def _is_empty(cells: Iterable[object]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def make_drafts(kind: Kind, table: UserTable, validity: Validity, origin: Origin) -> list[Draft]:
    """One version for each validity range of the table, within `validity`."""
    if not len(table):
        raise EmptyTableError(kind)
    columns = {column.name: _spelled(kind, column.name, table.values(column), table) for column in kind.columns}
    _check_headings(kind, table, validity, origin)
    rows = conform(kind.table, columns)
    _check_rules(kind, rows, table)
    drafts = [
        Draft(kind, rows.take(_ordered(kind, columns, chosen, span)), span, table.simulated, origin)
        for span, chosen in _validities(table, validity, columns.get(kind.part, [None] * len(table))).items()
    ]
    if not drafts:
        raise InputError(f"has no rows for {validity}")
    return drafts
