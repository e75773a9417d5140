"""The structure of a text table: its separator, its block of data, and the header beside that block.

The block is found by its shape. Only a line of its width just above it can be its header, and known names merely
choose among such lines. Every line that is not taken is accounted for.
"""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.errors import InputError
from isodb.files import limits
from isodb.files.records import BLANKS, SEPARATORS, WHOLE_LINE, WIDE_GAPS, Record, cells_of, plain_rows, records
from isodb.files.sources import printable
from isodb.files.text import decimal_mark, is_missing, is_numeric, name_and_unit

_SAMPLE = 400  # lines, besides comments, that show the structure
_SAMPLE_CELLS = 1_600  # fewer lines do, if they are wide
_DECIMAL_SAMPLE = 20_000  # rows that decide the decimal mark; a later one that disagrees is refused
_MOST_TITLES = 20  # lines among which a table of words alone has its header
_MOST_LIKE_DATA = 2  # lines of a preamble that may look like rows, as "version,2" does
_PROSE = re.compile(
    r"(?i)and|or|of|in|on|at|to|by|as|is|are|was|the|an|for|from|with|per|vs\.?|versus|against|[-=:/&]|.*[:,]"
)


class Cells(NamedTuple):
    """A text table, split but not yet interpreted."""

    names: list[str] | None  # None without a header
    units: list[str]  # from a line of their own under the header; else empty
    header_is_comment: bool  # so it may be mere words
    columns: list[pl.Series]  # of text, with NULL for empty cells
    lines: np.ndarray  # of the rows
    decimal: str  # see `text.decimal_mark`
    remarks: list[str]  # the comments and other lines above the data
    notes: list[str]  # on the lines that were passed over


class _Header(NamedTuple):
    line: int
    names: list[str]
    units: list[str]
    last_line: int  # that of the units, if there are any
    is_comment: bool


class _Score(NamedTuple):
    """Each field counts only where those before it are equal. Two known names outweigh all; one may be chance."""

    is_table: bool
    has_named_rows: bool
    is_all_numbers: bool
    known: int
    is_whole: bool  # every row fits
    has_numbers: bool


def _has_blanks(separator: str) -> bool:
    return separator in (BLANKS, WIDE_GAPS)


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_numeric(cell))


def _with_units_attached(text: str) -> str:
    """So that splitting at blanks leaves a unit with the heading before it."""
    return re.sub(r"(?<=[^\s\])])\s*([\[(][^\])]*[\])])", lambda match: match[1].replace(" ", "\u00a0"), text)


def _sample(lines: Sequence[str], separator: str) -> list[Record]:
    """The first rows. Raises InputError if one has too many cells."""
    rows: list[Record] = []
    cells = 0
    for record in records(lines, separator):
        limits.check(len(record.cells), limits.COLUMNS, f"line {record.line} has more columns than {{}}")
        rows += [record] * bool(record.cells)
        cells += len(record.cells)
        if len(rows) == _SAMPLE or (cells > _SAMPLE_CELLS and len(rows) > 2 * _MOST_TITLES):
            break
    return rows


class _Shape:
    """What the first lines look like under one separator."""

    def __init__(self, lines: Sequence[str], separator: str, expected: Collection[str], is_unit: Callable[[str], bool]):
        self.separator = separator
        self._expected = expected
        self._is_unit = is_unit
        rows = _sample(lines, separator)
        last = rows[-1].line if rows else 0
        self._head = list(takewhile(lambda record: record.line <= last, records(lines, separator)))
        self.width = self._usual_width(rows)
        self._widths = {len(row.cells) for row in rows if any(map(is_numeric, row.cells))}
        self.numeric = self._numeric_columns([row for row in rows if self._is_as_wide(row)])
        self.header, self.first_line = self._find_block(rows)
        if self.header:
            self.header = self._with_unnamed(self.header, lines[self.header.line - 1])
            self.width = len(self.header.names)
        self._block = [row for row in rows if row.line >= self.first_line]

    def _with_unnamed(self, header: _Header, line: str) -> _Header:
        """With the empty headings at the end of its line, whose columns may yet hold something."""
        extra = (
            0 if not self.separator.strip(" ") else line[len(line.rstrip(self.separator + " ")) :].count(self.separator)
        )
        return header._replace(names=header.names + [""] * extra, units=header.units and header.units + [""] * extra)

    def _usual_width(self, rows: list[Record]) -> int:
        """That of the lines which hold the most numbers, or else of the most lines."""
        weights: Counter[int] = Counter()
        for row in rows:
            if len(row.cells) > 1:
                weights[len(row.cells)] += 1 + 4 * sum(map(is_numeric, row.cells))
        return max(weights, key=lambda width: (weights[width], width), default=1)

    def _is_as_wide(self, row: Record) -> bool:
        # Spreadsheets drop empty cells at the end of a line, but between blanks nobody can tell which is missing.
        return len(row.cells) == self.width if _has_blanks(self.separator) else len(row.cells) >= min(self.width, 2)

    def _numeric_columns(self, rows: list[Record]) -> set[int]:
        votes: Counter[int] = Counter()
        for row in rows:
            for column, cell in enumerate(row.cells):
                if is_numeric(cell):
                    votes[column] += 1
                elif column in votes and not is_missing(cell):  # words above the first number are headings
                    votes[column] -= 1
        return {column for column, lead in votes.items() if lead >= 0}

    def _in_numeric(self, row: Record) -> list[str]:
        return [cell for column, cell in enumerate(row.cells) if column in self.numeric]

    def _is_clean(self, row: Record) -> bool:
        """Whether a line has the shape of the data: numbers, and no words where numbers belong."""
        cells = self._in_numeric(row)
        return self._is_as_wide(row) and any(map(is_numeric, cells)) and not any(map(_is_word, cells))

    def _known(self, names: list[str]) -> int:
        return len({name_and_unit(name)[0] for name in names if not is_numeric(name)} & set(self._expected))

    def _headings(self, record: Record) -> list[str] | None:
        """A line's cells as headings, if it has one for each column and is not prose."""
        for separator in dict.fromkeys([self.separator, BLANKS, WIDE_GAPS, ","]):
            is_own = separator == self.separator and not _has_blanks(separator)
            if not (is_own or record.is_comment or _has_blanks(self.separator)):
                continue
            with contextlib.suppress(csv.Error):
                text = _with_units_attached(record.text) if separator == BLANKS else record.text
                names = record.cells if is_own and record.cells else cells_of(text, separator)
                is_prose = separator == BLANKS and any(
                    _PROSE.fullmatch(name) and name.lower() not in self._expected and name != "-" for name in names
                )
                is_wider = is_own and len(names) > self.width and (self._known(names) or len(names) in self._widths)
                if (len(names) == self.width or is_wider) and not is_prose:
                    return names
        return None

    def _as_units(self, record: Record, names: list[str]) -> list[str] | None:
        """A line's cells as the units of these headings, if they are units and cannot be a row."""
        is_short = not (record.is_comment or _has_blanks(self.separator)) and len(record.cells) <= len(names)
        cells = record.cells if is_short else self._headings(record) or []
        units = ["" if is_missing(cell) else cell.strip('[]()"') for cell in cells]
        given = {column: unit for column, unit in enumerate(units) if unit}
        if not given or any(map(is_numeric, given.values())):
            return None
        is_ruled_off = self._is_ruled_off(record)
        below = [row for row in self._head if row.line > record.line and row.cells][:10]
        wordy = {column for row in below for column, cell in enumerate(row.cells) if _is_word(cell)}
        # Short words are easily units: PN is a petanewton. So only columns of numbers have one, and angles.
        if not is_ruled_off and any(
            column not in self.numeric - wordy and ":" not in unit for column, unit in given.items()
        ):
            return None
        unknown = [unit for unit in given.values() if not self._is_unit(unit)]
        # Under known names, a plain word may stand for a unit, as "relative" does.
        is_sure = not record.is_comment and self._known(names) > self._known(cells) and 2 * len(unknown) <= len(given)
        if unknown and not (is_sure and (is_ruled_off or (all(unit.isalpha() for unit in unknown) and len(below) > 1))):
            return None
        return units + [""] * (len(names) - len(units))

    def _is_ruled_off(self, record: Record) -> bool:
        return any(other.is_rule and other.line == record.line + 1 for other in self._head)

    def _as_header(self, above: list[Record], index: int) -> _Header | None:
        """One of the lines above the data as a header, with the next as its units if that holds them."""
        record = above[index]
        if not _is_heading(names := self._headings(record) or []):
            return None
        if record.is_comment and not self._known(names):  # mere words, unless they come with units
            has_units = any(self._is_unit(unit) for _, unit in map(name_and_unit, names) if unit)
            return _Header(record.line, names, [], record.line, True) if has_units else None
        if index + 1 < len(above) and (units := self._as_units(above[index + 1], names)):
            return _Header(record.line, names, units, above[index + 1].line, record.is_comment)
        return _Header(record.line, names, [], record.line, record.is_comment)

    def _header_above(self, line: int) -> _Header | None:
        """Of the lines next to the data, the one with the most known names; of equals, the nearest that is no comment.

        Lines between it and the first clean row are then rows too. That takes known names, as do comments between.
        """
        above = [record for record in self._head if record.line < line and not record.is_rule]
        near = list(takewhile(lambda record: record.is_comment or self._may_be_in_table(record), reversed(above)))[::-1]
        found: list[tuple[tuple[int, ...], _Header]] = []
        for header in filter(None, (self._as_header(near, index) for index in range(len(near)))):
            between = [record for record in near if record.line > header.last_line]
            known = self._known(header.names)
            if header.is_comment and between and between[0].is_comment:
                continue
            is_beside = all(not record.is_comment and self._is_flawed_row(record) for record in between)
            if (is_beside or known >= min(self.width, 2)) and header.line not in [own.last_line for _, own in found]:
                # Words right above numbers are headings, where a comment may say anything.
                is_plain = not (header.is_comment or between) and bool(self.numeric)
                found.append(((min(known * (1 + is_plain), 2), not header.is_comment, known, header.line), header))
        return max(found)[1] if found else None

    def _may_be_in_table(self, row: Record) -> bool:
        return self._is_as_wide(row) or self._headings(row) is not None or not _has_blanks(self.separator)

    def _is_flawed_row(self, row: Record) -> bool:
        """Whether a line just above the clean rows is one of them, with a gap or a slip, rather than a title."""
        if all(is_numeric(cell) or is_missing(cell) for cell in row.cells):
            return len(row.cells) > 1
        if not self._is_as_wide(row) or (0 in self.numeric and row.cells[0][:1].isalpha()):
            return False
        cells = self._in_numeric(row)
        return any(map(is_numeric, cells)) or not any(map(_is_word, cells))

    def _find_block(self, rows: list[Record]) -> tuple[_Header | None, int]:
        """The header, and the line from which on all is data."""
        clean = [self._is_clean(row) for row in rows]
        starts = [index for index, is_clean in enumerate(clean) if is_clean and not (index and clean[index - 1])]
        if not starts:  # a table of words alone, or one without rows
            header = self._header_above(rows[:_MOST_TITLES][-1].line + 1) if rows else None
            if not (header and self._known(header.names)):
                header = next(filter(None, (self._header_above(row.line + 1) for row in rows[:_MOST_TITLES])), None)
            return header, header.last_line + 1 if header else 1
        for start in starts:
            passed = [row for row, is_clean in zip(rows[:start], clean, strict=False) if is_clean]
            if len(passed) > _MOST_LIKE_DATA or any(all(map(is_numeric, row.cells)) for row in passed):
                break
            header = self._header_above(rows[start].line)
            if header and self._known(header.names) > bool(passed) and not (header.is_comment and passed):
                return header, header.last_line + 1
        if header := self._header_above(rows[starts[0]].line):
            return header, header.last_line + 1
        flawed = list(takewhile(self._is_flawed_row, reversed(rows[: starts[0]])))
        return None, [rows[starts[0]], *flawed][-1].line

    def fits(self, row: Record) -> bool:
        """Whether a line has a cell for each column, and no more."""
        if _has_blanks(self.separator):
            return len(row.cells) == self.width
        return len(row.cells) <= self.width or self.header is None

    @cached_property
    def score(self) -> _Score:
        """How well the separator splits the table."""
        rows = [row for row in self._block if not self.is_footer(row)]
        full = [row for row in rows if self.fits(row) and len(row.cells) >= min(self.width, 2)]
        known = self._known(self.header.names) if self.header else 0
        if self.width == 1 and any(" " in row.cells[0] and all(map(is_numeric, row.text.split())) for row in rows):
            known = 0  # a word above several columns of numbers is their title
        numbers = [
            row for row in full if len(row.cells) == self.width and all(row.cells) and not any(map(_is_word, row.cells))
        ]
        return _Score(
            is_table=(self.width > 1 or known > 0) and 2 * len(full) >= len(rows),
            has_named_rows=known > 1 and bool(rows),
            is_all_numbers=known < 2 and 0 < len(rows) == len(numbers),
            known=known,
            is_whole=len(full) == len(rows),
            has_numbers=known < 2 and bool(self.numeric),
        )

    def is_footer(self, row: Record) -> bool:
        """Whether a line after the last row is text, and cannot be a row itself."""
        if self.width == 1 or not _is_word(row.cells[0]):
            return False
        if row.cells[0].lower().rstrip(":") in ("total", "totals", "sum"):  # as a spreadsheet adds it
            return True
        if self._starts_with_numbers:
            return len(row.cells) != self.width
        return len(row.cells) == 1 and not _has_blanks(self.separator) and row.text.strip().count(" ") > 3

    @cached_property
    def _starts_with_numbers(self) -> bool:
        firsts = [row.cells[0] for row in self._block if len(row.cells) == self.width]
        return bool(firsts) and not any(map(_is_word, firsts)) and len(self.numeric) > 1


def _is_heading(names: list[str]) -> bool:
    return sum(map(_is_word, names)) > sum(map(is_numeric, names))


def _note(what: str, passed: list[Record]) -> Iterator[str]:
    if passed:
        first = f"line {passed[0].line}: {printable(passed[0].text.strip()[:50])!r}"
        yield f"passed over {len(passed)} {what} ({'from ' * (len(passed) > 1)}{first})"


def _best_shape(lines: list[str], expected: Collection[str], is_unit: Callable[[str], bool]) -> _Shape:
    text = "\n".join(lines[:5000])
    shapes, too_wide = [], []
    for separator in (separator for separator in SEPARATORS if separator.strip(" ") in text):
        try:
            shapes.append(_Shape(lines, separator, expected, is_unit))
        except InputError as error:
            too_wide.append(error)
    best = max(shapes, key=lambda shape: shape.score)
    if too_wide and not best.score.has_named_rows:
        raise too_wide[0]
    if not best.score.is_table and not any(shape.width > 1 and shape.numeric for shape in shapes):
        names = ", ".join(sorted(name for name in expected if name.isalpha())[:20])
        raise InputError(f"holds no table: no columns of numbers, and no header with any of {names}")
    if best.separator == WHOLE_LINE and not best.score.is_table:
        return max(shapes[:-1], key=lambda shape: shape.score)
    return best


def _decimal_mark(rows: pl.DataFrame, separator: str) -> str:
    """From some cells of each column that may show it, which 1,234 does not."""
    cell = pl.all()
    is_telling = cell.str.contains("^[^a-zA-Z:]*[.,]") & ~cell.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    telling = rows.head(_DECIMAL_SAMPLE).select(cell.filter(is_telling).head(50).implode())
    return decimal_mark((cell for column in telling.row(0) for cell in column), separator)


def _rows(lines: list[str], shape: _Shape) -> tuple[pl.DataFrame, list[Record]]:
    """The plain rows as `plain_rows` has them, and every other line's record.

    The first and last lines, and any that starts as the header does, need a closer look and are among the records.
    """
    every = pl.Series(lines, dtype=pl.String)
    plain = plain_rows(every, shape.separator, shape.width)
    is_plain = pl.col("line").is_between(shape.first_line, len(lines) - _MOST_TITLES)
    for cells in (shape.header.names, shape.header.units) if shape.header else ():
        for column, cell in [(column, cell) for column, cell in enumerate(cells) if cell][:1]:
            is_plain &= pl.col(str(column)).ne_missing(cell)
    plain = plain.filter(is_plain)
    is_other = np.ones(len(lines), bool)
    is_other[plain["line"].to_numpy() - 1] = False
    others = list(records(lines, shape.separator, np.flatnonzero(is_other).tolist()))
    within_cells = [line for record in others for line in range(record.line + 1, record.line + record.length)]
    return plain.filter(~pl.col("line").is_in(within_cells)), [record for record in others if not record.is_rule]


def split(lines: list[str], expected: Collection[str], is_unit: Callable[[str], bool]) -> Cells:
    """A table's cells. `expected` are names that its header may have, and `is_unit` tells a line of units."""
    shape = _best_shape(lines, expected, is_unit)
    limits.check_shape(len(lines) - shape.first_line, shape.width)
    header = shape.header
    plain, others = _rows(lines, shape)
    above = [record for record in others if record.line < (header.line if header else shape.first_line)]
    below = [record for record in others if record.line >= shape.first_line]
    headings = [list(filter(None, cells)) for cells in (header.names, header.units)] if header else []
    repeated = [row for row in below if row.cells and list(filter(None, row.cells)) in headings]
    rows = [row for row in below if row.cells and list(filter(None, row.cells)) not in headings]
    last_plain = plain["line"][-1] if len(plain) else 0
    footer = list(takewhile(lambda row: row.line > last_plain and shape.is_footer(row), reversed(rows)))[::-1]
    rows = rows[: len(rows) - len(footer)]
    for row in above + rows:
        is_numbers = len(row.cells) > 1 and all(map(is_numeric, row.cells)) if row.line < shape.first_line else False
        if is_numbers and (header is None or len(row.cells) == shape.width):
            raise InputError(
                f"line {row.line} holds numbers, but stands apart from the rows; if it is none, start it with #"
            )
        if row.line >= shape.first_line and not shape.fits(row):
            raise InputError(f"line {row.line} has {len(row.cells)} values, not {shape.width}")
    width = max([shape.width, *(len(row.cells) for row in rows)])
    limits.check_shape(len(plain) + len(rows), width)
    schema = {"line": pl.UInt32} | {str(column): pl.String for column in range(width)}
    padded = [[row.line, *(cell or None for cell in row.cells), *[None] * (width - len(row.cells))] for row in rows]
    table = pl.concat([plain, pl.DataFrame(padded, schema, orient="row")], how="diagonal")
    table = table if table["line"].is_sorted() else table.sort("line")
    cells = table.drop("line")
    notes = [
        *_note("line(s) of text above the table", [record for record in above if record.cells]),
        *_note("comment(s) among the rows", [record for record in below if record.is_comment]),
        *_note("repeated header(s)", repeated),
        *_note("line(s) of text below the table", footer),
    ]
    if header and any(header.units):
        notes.append(f"took line {header.last_line} for the columns' units")
    if spanning := [row for row in rows if row.length > 1]:
        notes.append(f"{len(spanning)} row(s) have a quoted cell that spans lines, from line {spanning[0].line}")
    return Cells(
        header.names if header else None,
        header.units if header else [],
        bool(header and header.is_comment),
        cells.get_columns(),
        table["line"].to_numpy(),
        _decimal_mark(cells, shape.separator),
        [record.text for record in above],
        notes,
    )
