"""A user's table in memory, whatever its format was, and the units that users write."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any

import pyarrow as pa

from isodb.errors import InputError
from isodb.files import text
from isodb.schema import columns as types
from isodb.schema.columns import Column, is_simulated, unit_of

_SPELLINGS = {
    "microns?|micromet(?:er|re)s?|mum|[u\u00b5\u03bc]m": "um",
    "nanomet(?:er|re)s?": "nm",
    "angstroe?ms?|ang": "Angstrom",
    "janskys?|jy": "Jy",
    "degrees?": "deg",
    "hours?|hrs?": "h",
    "ergs": "erg",
    "watts?": "W",
    "flam": "erg s-1 cm-2 Angstrom-1",
    "fnu": "erg s-1 cm-2 Hz-1",
    "photlam": "ph s-1 cm-2 Angstrom-1",
}
# Old FITS files write these in capitals. MJY is not among them: it may be mJy or MJy.
_IN_CAPITALS = {name.upper(): name for name in ("cm", "m", "s", "sr", "erg", "Hz", "GHz", "nm", "deg", "arcsec")}
_TRUE = {"true", "t", "yes", "y", "1"}
_FALSE = {"false", "f", "no", "n", "0"}


@dataclass
class UserTable:
    """Columns as the file has them, under names in lower case. `values` gives them a type."""

    columns: dict[str, list[Any]]
    units: dict[str, str] = field(default_factory=dict)
    lines: list[int] | None = None  # of each row in a text file
    decimal: str = "."
    simulated: bool = False
    meta: dict[str, Any] = field(default_factory=dict)  # header keywords, or a VOTable's parameters
    name: str = ""  # of the table within its file
    has_names: bool = True  # else its columns are column1, column2, ...
    header_is_comment: bool = False  # so its names may be mere words
    descriptions: dict[str, str] = field(default_factory=dict)  # of columns, with their UCDs and coordinate systems
    remarks: list[str] = field(default_factory=list)  # the comments above a text table
    notes: list[str] = field(default_factory=list)  # for the user, on what was passed over
    repeated: set[str] = field(default_factory=set)  # names that several columns had; the later ones got a number

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), []))

    def place(self, row: int) -> str:
        """Where a row, counted from 0, stands in the file, in words for a message."""
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"

    def take(self, rows: Sequence[int]) -> "UserTable":
        """The table with only these rows."""
        columns = {name: [values[row] for row in rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines and [self.lines[row] for row in rows])

    def values(self, column: Column) -> list[Any]:
        """The column in its declared type and unit, with None for missing values."""
        if column.name not in self.columns:
            if column.optional:
                return [None] * len(self)
            raise InputError(f"has no column '{column.name}'; its columns are {', '.join(self.columns)}")
        if column.name in self.repeated:
            raise InputError(f"has two columns named '{column.name}'")
        scale = _scale(self.units.get(column.name, ""), column)
        cells, result = self.columns[column.name], []
        if scale == 1 and _need_no_conversion(cells, column):
            return list(cells)
        for row, cell in enumerate(cells):
            try:
                value = self._convert(cell, column)
            except ValueError as error:
                raise InputError(f"{self.place(row)}: {column.name} {cell!r} {error}") from None
            if value is None and not column.optional:
                raise InputError(f"{self.place(row)}: {column.name} is empty")
            result.append(value if value is None or scale == 1 else value * scale)
        return result

    def _convert(self, cell: Any, column: Column) -> Any:
        if cell is None or (isinstance(cell, float) and math.isnan(cell)):
            return None
        if column.name in ("tdt", "other_tdt"):  # spreadsheets take it for a number and drop its leading zeros
            value = self._convert(cell, Column("", types.LONG, ""))
            return None if value is None else f"{value:08d}"
        if column.type == types.TEXT:
            return str(cell).strip() or None
        if column.type == types.BOOL:
            word = str(cell).strip().lower()
            if word not in _TRUE | _FALSE and not text.is_missing(word):
                raise ValueError("is neither true nor false")
            return None if text.is_missing(word) else word in _TRUE
        if isinstance(cell, bool) or not isinstance(cell, str | Real | Decimal):
            raise ValueError("is not a number")
        number = text.number(cell, self.decimal) if isinstance(cell, str) else float(cell)
        if number is not None and not math.isfinite(number):
            raise ValueError("is not finite")
        if number is None or column.type not in (types.INT, types.LONG):
            return number
        if number != int(number) or abs(number) >= (2**31 if column.type == types.INT else 2**53):
            raise ValueError("is not a whole number of a usable size")
        return int(number)


def _need_no_conversion(cells: list[Any], column: Column) -> bool:
    """A quick test that spares `_convert` the 35,000 rows of a spectral response, or the pixels of a flat."""
    found = set(map(type, cells))
    if column.name in ("tdt", "other_tdt"):
        return False
    if found == {float} and column.type in (types.DOUBLE, types.REAL):
        return math.isfinite(sum(cells))
    if found == {int} and column.type in (types.INT, types.LONG):
        return bool(max(map(abs, cells)) < 2**31)
    return found == {str} and column.type == types.TEXT and all(cell and cell == cell.strip() for cell in set(cells))


@lru_cache(maxsize=1024)
def parse_unit(given: str) -> Any:
    """The astropy unit that a user's spelling means. Raises InputError if it is none."""
    from astropy import units

    spelled = given.replace("\u00a0", " ").replace("\u00b2", "2")
    if spelled.isupper() and len(spelled) > 1:
        spelled = re.sub("[A-Z]+", lambda word: _IN_CAPITALS.get(word[0], word[0]), spelled.replace("MJY/SR", "MJy/sr"))
    for pattern, unit in _SPELLINGS.items():
        spelled = re.sub(rf"(?i)(?<![a-z])({pattern})(?![a-z])", unit, spelled)
    with warnings.catch_warnings(action="ignore"):
        for form in ("generic", "cds", "vounit", "ogip"):
            with suppress(ValueError, TypeError, OverflowError):
                return units.Unit(spelled.replace("{", "").replace("}", ""), format=form)
    raise InputError(f"'{given}' is not a known unit")


@lru_cache(maxsize=1024)
def is_unit(given: str) -> bool:
    """Whether a word is a unit, or the form of a sexagesimal angle."""
    try:
        return bool(re.fullmatch(r"[hd]+:m+(:s+)?", given)) or parse_unit(given) is not None
    except InputError:
        return False


def _scale(given: str, column: Column) -> float:
    if not given or not column.unit or given == column.unit:
        return 1.0
    try:
        return float(parse_unit(given).to(parse_unit(column.unit)))
    except ValueError:
        raise InputError(f"column {column.name} is in {given}, which does not convert to {column.unit}") from None


def assemble(headings: Sequence[str], cells: Sequence[list[Any]], units: Sequence[str]) -> UserTable:
    """A table from each column's heading, values and unit. A unit may also stand in the heading."""
    table = UserTable({})
    for number, (heading, values, unit) in enumerate(zip(headings, cells, units, strict=True), 1):
        name, own_unit = text.name_and_unit(heading)
        if name in table.columns:
            table.repeated.add(name)
            name = f"{name}_{number}"
        if name or any(value not in (None, "") for value in values):
            name = name or f"column{number}"
            table.columns[name] = values
            table.units[name] = unit or own_unit
    table.simulated = any(str(cell).strip().lower() in _TRUE for cell in table.columns.get("simulated", ()))
    return table


def from_arrow(table: pa.Table) -> UserTable:
    """A user's table from an Arrow table, with its units and its mark of simulated data."""
    units = [unit_of(column) for column in table.schema]
    result = assemble(table.column_names, [column.to_pylist() for column in table.columns], units)
    result.simulated |= is_simulated(table.schema)
    return result
