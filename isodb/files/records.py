"""The lines of a text table, each split into cells by one separator."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

BLANKS = " "
WIDE_GAPS = "  "  # two blanks or more, as in aligned columns whose cells hold single ones
WHOLE_LINE = ""
SEPARATORS = ("\t", ";", "|", ",", "&", BLANKS, WIDE_GAPS, WHOLE_LINE)  # of equally good ones, the first is taken

_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|[%!;\\]|//)")  # but not a spreadsheet's #DIV/0!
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


def records(lines: Sequence[str], separator: str) -> Iterator[Record]:
    """All lines that hold anything."""
    index = 0
    while index < len(lines):
        text = lines[index]
        length = 1
        mark = _COMMENT.match(text)
        if mark and mark[1] != separator:
            body = text[mark.end() :].lstrip(mark[1][0]).strip().rstrip('",;')
            yield Record(index + 1, body, [], True, not body or bool(_RULE.fullmatch(body)))
        elif _RULE.fullmatch(text):
            yield Record(index + 1, text, [], is_rule=True)
        else:
            cells, length = _joined(lines, index, separator)
            if any(cells):
                yield Record(index + 1, text, cells)
        index += length
