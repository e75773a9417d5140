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
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from isodb.errors import InputError
from isodb.files import limits, text
from isodb.schema import columns as types
from isodb.schema.columns import Column, is_simulated, unit_of

if TYPE_CHECKING:
    import polars as pl

_SPELLINGS = {
    "microns?|micromet(?:er|re)s?|mum|[u\u00b5\u03bc]m": "um",
    "nanomet(?:er|re)s?": "nm",
    "angstroe?ms?|ang": "Angstrom",
    "janskys?|jy": "Jy",
    "degrees?": "deg",
    "radians?": "rad",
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
_ANY_NUMBER = Column("", types.DOUBLE, "")


@dataclass
class UserTable:
    """Columns as the file has them, under names in lower case. `values` and `numbers` give them a type."""

    columns: dict[str, Any]  # polars series of a file that was read, or plain lists
    units: dict[str, str] = field(default_factory=dict)
    lines: np.ndarray | None = None  # of each row in a text file
    decimal: str = "."
    simulated: bool = False
    meta: dict[str, Any] = field(default_factory=dict)  # header keywords, or a VOTable's parameters
    name: str = ""  # of the table within its file
    has_names: bool = True  # else its columns are column1, column2, ...
    header_is_comment: bool = False  # so its names may be mere words
    headings: dict[str, str] = field(default_factory=dict)  # as they were written
    descriptions: dict[str, str] = field(default_factory=dict)  # of columns, with their UCDs and coordinate systems
    remarks: list[str] = field(default_factory=list)  # the comments above a text table
    notes: list[str] = field(default_factory=list)  # for the user, on what was passed over
    repeated: set[str] = field(default_factory=set)  # names that several columns had; the later ones got a number
    _parsed: dict[str, np.ndarray] = field(default_factory=dict, init=False)  # what `numbers` has found

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), []))

    @property
    def is_text(self) -> bool:
        """Whether the file gives its cells no types."""
        return self.lines is not None

    def place(self, row: int) -> str:
        """Where a row, counted from 0, stands in the file, in words for a message."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def cells(self, name: str) -> list[Any]:
        """A column as plain Python values."""
        cells = self.columns[name]
        return cells if isinstance(cells, list) else cells.to_list()

    def refusal(self, name: str, row: int, reason: object) -> InputError:
        """The error for a cell that cannot be read."""
        return InputError(f"{self.place(row)}: {name} {text.quoted(self.columns[name][int(row)])} {reason}")

    def _check_unique(self, name: str) -> None:
        if name in self.repeated:
            raise InputError(f"has two columns named '{name}'")

    def values(self, column: Column) -> list[Any]:
        """The column in its declared type and unit, with None for missing values."""
        if column.name not in self.columns:
            if column.optional:
                return [None] * len(self)
            raise InputError(f"has no column '{column.name}'; its columns are {', '.join(self.columns)}")
        self._check_unique(column.name)
        scale = factor(self.units.get(column.name, ""), column)
        cells, result = self.cells(column.name), []
        if scale == 1 and _need_no_conversion(cells, column):
            return list(cells)
        for row, cell in enumerate(cells):
            try:
                value = self._convert(cell, column)
            except ValueError as error:
                raise self.refusal(column.name, row, error) from None
            if value is None and not column.optional:
                raise InputError(f"{self.place(row)}: {column.name} is empty")
            result.append(value if value is None or scale == 1 else value * scale)
        return result

    def coded(self, column: Column) -> "pl.Series":
        """As `values`, for a long column with few distinct cells."""
        import polars as pl

        cells = self.columns[column.name]
        rows = cells.arg_unique().sort().to_numpy()
        lines = None if self.lines is None else self.lines[rows]
        try:
            values = replace(self, columns={column.name: cells[rows]}, lines=lines).values(column)
        except InputError:
            values = self.values(column)  # which names the right row
        kind = pl.String if column.type == types.TEXT else pl.Int64
        return cells.replace_strict(cells[rows], pl.Series(values, dtype=kind), return_dtype=kind)

    def numbers(self, name: str, cells: "pl.Series | None" = None) -> np.ndarray:
        """A column, or `cells` in its place, with NaN for what is missing, infinite or overflowed into stars."""
        self._check_unique(name)
        if cells is not None and cells is not self.columns[name]:
            return self.parse(name, cells)
        if name not in self._parsed:
            self._parsed[name] = self.parse(name, self.columns[name])
        return self._parsed[name].copy()

    def parse(self, name: str, cells: "pl.Series") -> np.ndarray:
        """As `numbers`. Polars takes the plain ones, and the rest are looked at one by one."""
        import polars as pl

        values = np.full(len(cells), np.nan)
        if cells.dtype.is_numeric() or (cells.dtype == pl.String and self.decimal in (".", "?")):
            values = cells.cast(pl.Float64, strict=False).to_numpy(writable=True)
        elif cells.dtype == pl.String:  # here a point may stand between thousands
            plain = cells.str.replace(".", " ", literal=True).str.replace(self.decimal or ".", ".", literal=True)
            values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
        rest = np.flatnonzero(np.isnan(values))
        rest = rest[cells[rest].is_not_null().to_numpy()]
        if len(rest) and cells.dtype == pl.String:
            rest = rest[~cells[rest].str.to_lowercase().is_in(text.MISSING).to_numpy()]
        for row in rest.tolist():
            try:
                values[row] = None if set(str(cells[row])) == {"*"} else self._convert(cells[row], _ANY_NUMBER)
            except ValueError as error:
                raise self.refusal(name, row, error) from None
        values[np.isinf(values)] = np.nan
        return values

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
        if column.type == types.LONG and re.fullmatch(r"[+-]?\d{1,18}", str(cell)):  # a float would lose digits
            return int(str(cell))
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


def factor(given: str, column: Column) -> float:
    """What turns values in the given unit into the column's."""
    if not given or not column.unit or given == column.unit:
        return 1.0
    from astropy.units import UnitBase

    with suppress(ValueError):
        if isinstance(unit := parse_unit(given), UnitBase):  # a logarithm is none
            return float(unit.to(parse_unit(column.unit)))
    raise InputError(f"column {column.name} is in {given}, which does not convert to {column.unit}")


def _series(values: Any) -> "pl.Series":
    """Numbers in their widest type, with NULL for NaN, and text as text, however it was coded."""
    import polars as pl

    cells = pl.Series(values)
    if isinstance(cells.dtype, pl.Array):
        cells = cells.arr.to_list()
    if cells.dtype.is_float():
        return cells.cast(pl.Float64).fill_nan(None)
    if cells.dtype.is_integer() and cells.dtype != pl.UInt64:
        return cells.cast(pl.Int64)
    if isinstance(cells.dtype, pl.List) and cells.dtype.inner.is_float():
        return cells.cast(pl.List(pl.Float64)).list.eval(pl.element().fill_nan(None))
    return cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum, pl.Null) else cells


def assemble(headings: Sequence[str], columns: Sequence[Any], units: Sequence[str]) -> UserTable:
    """A table from each column's heading, array of values and unit. A unit may also stand in the heading."""
    import polars as pl

    table = UserTable({})
    limits.check_shape(len(columns[0]) if len(columns) else 0, len(columns))
    for number, (heading, values, unit) in enumerate(zip(headings, columns, units, strict=True), 1):
        name, own_unit = text.name_and_unit(heading)
        cells = _series(values)
        if cells.dtype == pl.String:
            longest: Any = cells.str.len_bytes().max()
            limits.check(longest or 0, limits.CELL_BYTES, f"column {number} has a cell longer than {{}} bytes")
        if name in table.columns:
            table.repeated.add(name)
            name = f"{name}_{number}"
        if name or cells.count():
            name = name or f"column{number}"
            table.columns[name] = cells
            table.units[name] = unit or own_unit
            table.headings[name] = heading
    if "simulated" in table.columns:
        table.simulated = any(str(cell).strip().lower() in _TRUE for cell in table.columns["simulated"].unique())
    return table


def from_arrow(table: pa.Table) -> UserTable:
    """A user's table from an Arrow table, with its units, its keywords and its mark of simulated data."""
    result = assemble(table.column_names, table.columns, [unit_of(column) for column in table.schema])
    keywords = (table.schema.metadata or {}).items()
    result.meta = {key.decode(errors="replace").upper(): value.decode(errors="replace") for key, value in keywords}
    result.simulated |= is_simulated(table.schema)
    return result
