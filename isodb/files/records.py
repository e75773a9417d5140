"""The lines of a text table, each split into cells by one separator."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

BLANKS = " "
WIDE_GAPS = "  "  # two blanks or more, as in aligned columns whose cells hold single ones
WHOLE_LINE = ""
SEPARATORS = ("\t", ";", "|", ",", "&", BLANKS, WIDE_GAPS, WHOLE_LINE)  # of equally good ones, the first is taken

_COMMENT = re.compile(r"\s*(\"?)(#(?!N/A|[A-Z/0]+[!?])|[%!;\\]|//)")  # but not a spreadsheet's #DIV/0!
_RULE = re.compile(r"[\s|,;+:]*[-=_*~]{3,}[-=_*~\s|,;+:]*|```\w*")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|([^ \t]+)')
_MOST_JOINED = 50  # lines of one quoted cell


class Record(NamedTuple):
    """A line that is not blank. A quoted cell may carry it over further lines."""

    line: int  # from 1
    text: str  # of a comment, without its mark
    cells: list[str]  # without empty ones at the end; none for a comment or a rule
    is_comment: bool = False
    is_rule: bool = False
    length: int = 1  # in lines


def cells_of(text: str, separator: str) -> list[str]:
    """One line's cells, without the empty ones at its end. Raises csv.Error if a quote does not close."""
    if separator == WHOLE_LINE:
        cells = [text.strip().strip('"')]
    elif separator == WIDE_GAPS:
        cells = re.split(r"\s{2,}|\t", text.strip())
    elif separator == BLANKS:
        bare = re.sub(r"\s#(\s.*|\D.*|)$", "", text) if "#" in text and '"' not in text else text
        return [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(bare.strip())]
    elif '"' in text:
        padded = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text)
        cells = next(csv.reader([padded], delimiter=separator, skipinitialspace=True, strict=True))
    else:
        cells = text.removesuffix("\\\\" if separator == "&" else "").split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _joined(lines: Sequence[str], start: int, separator: str) -> tuple[list[str], int]:
    """The cells of the record that starts here, and its number of lines. A quote that never closes is plain text."""
    for length in range(1, min(_MOST_JOINED, len(lines) - start) + 1):
        try:
            return cells_of("\n".join(lines[start : start + length]), separator), length
        except csv.Error:
            continue
    return [cell.strip() for cell in lines[start].split(separator)], 1


def records(lines: Sequence[str], separator: str, starts: Iterable[int] | None = None) -> Iterator[Record]:
    """All lines that hold anything; or only those among the `starts`, which count from 0."""
    stop = 0
    for index in range(len(lines)) if starts is None else starts:
        if index < stop:
            continue
        text = lines[index]
        mark = _COMMENT.match(text)
        is_marked = bool(mark and mark[2] != separator)
        cells, length = ([], 1) if mark and is_marked and not mark[1] else _joined(lines, index, separator)
        # A spreadsheet quotes a comment that has a comma, and we quote a first cell that starts as a comment does.
        if mark and is_marked and len(cells) < 2:
            body = text[mark.end() :].lstrip(mark[2][0]).strip().rstrip('",;')
            yield Record(index + 1, body, [], True, not body or bool(_RULE.fullmatch(body)))
        elif _RULE.fullmatch(text):
            yield Record(index + 1, text, [], is_rule=True)
        elif any(cells):
            yield Record(index + 1, text, cells, length=length)
            stop = index + length


def plain_rows(lines: pl.Series, separator: str, width: int) -> pl.DataFrame:
    """Most of a long table at once: the lines that are surely rows of this width, with their numbers from 1.

    The columns are `line`, and the cells under their numbers, with NULL for empty ones.
    All other lines are left to `records`.
    """
    text = pl.col("text")
    rows = lines.to_frame("text").lazy().with_row_index("line", 1)
    marks = re.escape("#%!;\\/".replace(separator or " ", ""))
    rows = rows.filter(text.str.contains(r"[\pL\d]") & ~text.str.contains(rf'^\s*"?[{marks}`]'))  # no rule or comment
    if separator in (BLANKS, WIDE_GAPS):
        gap = r"[ \t]+" if separator == BLANKS else r"\s{2,}|\t"
        rows = rows.filter(~text.str.contains('["#]')).with_columns(text.str.strip_chars().str.replace_all(gap, "\t"))
        separator = "\t"
    separator = separator or "\0"  # which no text has
    mark = f"\\x{ord(separator):02x}"
    cell = rf'(?:"(?:[^"]|"")*"|[^"\\{mark}]*)'
    found = rows.filter(text.str.contains(rf"^(?:{cell}{mark}){{{width - 1}}}{cell}$")).collect()
    schema = {str(column): pl.String for column in range(width)}
    if found.is_empty():
        return pl.DataFrame(schema={"line": pl.UInt32} | schema)
    found.select(text).write_csv(data := io.BytesIO(), include_header=False, quote_style="never")
    cells = pl.read_csv(data.getvalue(), has_header=False, separator=separator, schema=schema)
    if found["text"].str.contains(rf'(^|[{mark}"])[\s--{mark}]|[\s--{mark}]($|[{mark}"])|""').any():
        cells = cells.select(pl.all().str.strip_chars().replace("", None))
    return cells.insert_column(0, found["line"])
