"""The one reader of users' tables: delimited text, ECSV, IPAC, VOTable, FITS and Parquet."""

import io
import math
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from isodb.errors import InputError
from isodb.files import text
from isodb.files.sources import Source
from isodb.schema import columns as types
from isodb.schema.columns import Column, unit_of

SUFFIXES = (".csv", ".tsv", ".ecsv", ".parquet")

_SPELLINGS = {
    "microns?|micromet(?:er|re)s?|mum|[u\u00b5\u03bc]m": "um",
    "angstroms?": "Angstrom",
    "janskys?|jy": "Jy",
    "degrees?": "deg",
}
_TRUE, _FALSE = {"true", "t", "yes", "y", "1"}, {"false", "f", "no", "n", "0"}


@dataclass
class UserTable:
    """Columns as the file has them, under names in lower case. `values` gives them a type."""

    columns: dict[str, list[Any]]
    units: dict[str, str] = field(default_factory=dict)
    lines: list[int] | None = None  # of each row in a text file
    decimal: str = "."
    simulated: bool = False
    meta: dict[str, Any] = field(default_factory=dict)  # header keywords, or a VOTable's parameters

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), []))

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"

    def values(self, column: Column) -> list[Any]:
        """The column in its declared type and unit, with None for missing values."""
        if column.name not in self.columns:
            if column.optional:
                return [None] * len(self)
            raise InputError(f"has no column '{column.name}'; its columns are {', '.join(self.columns)}")
        scale = _scale(self.units.get(column.name, ""), column)
        cells, result = self.columns[column.name], []
        # A spectral response has 35,000 rows that need no conversion.
        if (
            column.type == types.DOUBLE
            and scale == 1
            and set(map(type, cells)) == {float}
            and math.isfinite(sum(cells))
        ):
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
        if isinstance(cell, list | bool):
            raise ValueError("is not a number")
        number = text.number(cell, self.decimal) if isinstance(cell, str) else float(cell)
        if number is not None and not math.isfinite(number):
            raise ValueError("is not finite")
        if number is None or column.type not in (types.INT, types.LONG):
            return number
        if number != int(number) or abs(number) >= (2**31 if column.type == types.INT else 2**53):
            raise ValueError("is not a whole number of a usable size")
        return int(number)


def parse_unit(given: str) -> Any:
    from astropy import units

    spelled = given.replace("\u00a0", " ").replace("\u00b2", "2")
    for pattern, unit in _SPELLINGS.items():
        spelled = re.sub(rf"(?i)(?<![a-z])({pattern})(?![a-z])", unit, spelled)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return units.Unit(spelled)
        except ValueError:
            raise InputError(f"'{given}' is not a known unit") from None


def _scale(given: str, column: Column) -> float:
    if not given or not column.unit or given == column.unit:
        return 1.0
    try:
        return float(parse_unit(given).to(parse_unit(column.unit)))
    except ValueError:
        raise InputError(f"column {column.name} is in {given}, which does not convert to {column.unit}") from None


def _assemble(headings: list[str], cells: list[list[Any]], units: list[str]) -> UserTable:
    table = UserTable({})
    for heading, values, unit in zip(headings, cells, units, strict=True):
        name, own_unit = text.name_and_unit(heading)
        if name in table.columns:
            raise InputError(f"has two columns named '{name}'")
        if name:
            table.columns[name], table.units[name] = values, unit or own_unit
    if "simulated" in table.columns:
        table.simulated = any(table.values(Column("simulated", types.BOOL, "", optional=True)))
    return table


def from_arrow(table: pa.Table) -> UserTable:
    units = [unit_of(column) for column in table.schema]
    result = _assemble(table.column_names, [column.to_pylist() for column in table.columns], units)
    result.simulated |= (table.schema.metadata or {}).get(b"ORIGIN") == b"SIMULATED"
    return result


def _from_astropy(content: Any, form: str) -> UserTable:
    from astropy.table import Table

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            options = {"use_names_over_ids": True} if form == "votable" else {}
            table = Table.read(content, format=form, **options)
        except Exception as error:  # its parsers raise many kinds
            raise InputError(
                f"not a readable {form.removeprefix('ascii.')} table: {' '.join(str(error).split())}"
            ) from error
    units = ["" if column.unit is None else str(column.unit) for column in table.itercols()]
    result = _assemble(table.colnames, [column.tolist() for column in table.itercols()], units)
    result.simulated |= str(table.meta.get("ORIGIN", "")).upper() == "SIMULATED"
    return result


def _from_fits(source: Source) -> UserTable:
    from isodb.files import fits

    with fits.open_fits(source) as hdus:
        hdu = next(filter(fits.is_table, hdus), None)
        if hdu is not None:
            table = from_arrow(fits.table_of(hdu))
        elif hdus[0].data is not None and hdus[0].data.ndim == 2:  # a table stored as an image
            columns = (hdus[0].data if hdus[0].data.shape[0] < hdus[0].data.shape[1] else hdus[0].data.T).tolist()
            comments = "\n".join(map(str, hdus[0].header.get("COMMENT", [])))
            named = dict(re.findall(r"(?im)^\s*column (\d+)\s*[=:]\s*(.+)$", comments))
            headings = [named.get(str(n + 1), f"column{n + 1}") for n in range(len(columns))]
            table = _assemble(headings, columns, [""] * len(columns))
        else:
            raise InputError("holds no table")
        table.meta = fits.keywords(*(hdu.header for hdu in hdus))
        table.simulated |= any(fits.is_simulated(fits.keywords(hdu.header)) for hdu in hdus)
        return table


def read_table(source: Source, expected: Collection[str]) -> UserTable:
    """`expected` column names help to find a text file's header. Without one, columns are column1, column2, ..."""
    if source.is_fits:
        return _from_fits(source)
    if source.data.startswith(b"PAR1"):
        try:
            return from_arrow(pq.ParquetFile(pa.BufferReader(source.data)).read())
        except (OSError, pa.ArrowException) as error:
            raise InputError("truncated or damaged Parquet file") from error
    content = text.decode(source)
    if content.lstrip().startswith("<") and "<VOTABLE" in content[:4000]:
        table = _from_astropy(io.BytesIO(re.sub(r"<\?xml.*?\?>", "", content, count=1).strip().encode()), "votable")
        for tag in re.findall(r"<PARAM\b[^>]*>", content):  # astropy's tables leave these out
            attributes = dict(re.findall(r'(\w+)="([^"]*)"', tag))
            table.meta[attributes.get("name", "")] = attributes.get("value")
        return table
    if re.match(r"\s*# %ECSV", content):
        return _from_astropy(content.strip().split("\n"), "ascii.ecsv")
    if re.match(
        r"(\s*\\.*\n)*\s*\|.*\|\s*\n\|.*\|\s*\n(?!\|.*\|\s*\Z)", content[:100_000]
    ) and not content.rstrip().endswith("|"):
        return _from_astropy(content.split("\n"), "ascii.ipac")
    cells = text.split(content, expected)
    headings = cells.names or [f"column{n + 1}" for n in range(len(cells.rows[0]))]
    columns = [[row[n] for row in cells.rows] for n in range(len(headings))]
    table = _assemble(headings, columns, cells.units or [""] * len(headings))
    table.lines, table.decimal = cells.lines, cells.decimal
    return table
