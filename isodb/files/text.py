"""Text as people and spreadsheets save it: encodings, separators, title rows and number styles."""

import codecs
import csv
import io
import logging
import re
import shlex
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from isodb.errors import InputError, UsageError
from isodb.files.sources import Source

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 20_000  # rows that decide the decimal mark; a later one that disagrees is refused
_MISSING = {"", "nan", "null", "none", "na", "n/a", "#n/a", "-", "--"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_UNIT = re.compile(r"(.+?)\s*[\[(](.*)[\])]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NUMERIC = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(e[+-]?\d+)?", re.ASCII)


class Cells(NamedTuple):
    """A text table, split but not yet interpreted."""

    names: list[str] | None  # None without a header
    units: list[str] | None  # from a line of their own under the header
    rows: list[list[str]]
    lines: list[int]
    decimal: str  # "." or ","; "" if the table does not show which


def decode(source: Source) -> str:
    data = source.data
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"not valid {encoding} text") from error
        log.warning("%s: not UTF-8; read as Windows-1252, so check any accented text", source.name)
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("not a text table, nor FITS or Parquet")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def read_text(path: Path) -> str:
    """A file that the user named as an argument, such as a query."""
    try:
        return decode(Source(str(path), path.read_bytes()))
    except (OSError, InputError) as error:
        raise UsageError(f"{path}: {getattr(error, 'strerror', error)}") from error


def name_and_unit(heading: str) -> tuple[str, str]:
    """'Dark Err [A]' is the column dark_err, in A."""
    heading = heading.strip().lstrip("#").strip()
    name, unit = match.groups() if (match := _UNIT.fullmatch(heading)) else (heading, "")
    return re.sub(r"[\s-]+", "_", name.lower()), unit.strip()


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    if separator == " ":
        # A unit belongs to the heading before it.
        lines = (re.sub(r"\s+([\[(][^\])]*[\])])", lambda m: m[1].replace(" ", "\u00a0"), x) for x in text.split("\n"))
        rows = [
            (n, shlex.split(line) if '"' in line else re.findall(r"[^ \t]+", line)) for n, line in enumerate(lines, 1)
        ]
        rows = [(n, ["#" + cells[1], *cells[2:]] if cells[:1] == ["#"] and cells[1:] else cells) for n, cells in rows]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, cells) for cells in reader]
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in stripped if any(cells)]


def _plain(cell: str) -> str:
    """A number without what only dresses it: spaces, apostrophes, a typographic minus, Fortran's exponent."""
    return re.sub(r"[\s'\u2019]", "", cell).replace("\u2212", "-").lower().replace("d", "e")


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(_plain(cell)))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _is_rule(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[-=]*", cell) for cell in cells) and any(len(cell) > 2 for cell in cells)


def _is_unit_line(cells: list[str], following: list[str]) -> bool:
    """Words over numbers only, or over a rule of dashes as VizieR writes it."""
    if _is_rule(cells) or any(map(_is_numeric, cells)):
        return False
    pairs = [(cell, below) for cell, below in zip(cells, following, strict=False) if cell]
    return _is_rule(following) or all(_is_numeric(below) and not is_missing(cell) for cell, below in pairs)


def _layout(text: str, expected: Collection[str]) -> tuple[str, int | None]:
    """The separator and header line under which the most expected names, then the most numbers, appear."""
    sample = "\n".join(text.split("\n", 300)[:300])
    best: tuple[tuple[int, int], str, int | None] = ((-1, 0), ",", None)
    for separator in _SEPARATORS:
        if separator != " " and separator not in sample:
            continue
        try:
            rows = _split(sample, separator)
        except (ValueError, csv.Error):
            continue
        hits = [(len({name_and_unit(cell)[0] for cell in cells} & set(expected)), line) for line, cells in rows]
        data = [cells for _, cells in rows if not _is_comment(cells)]
        width = Counter(map(len, data)).most_common(1)[0][0] if data else 0
        # Of equally good lines, one as wide as the data is the header and the others are prose.
        fits = {line: len(cells) == width for line, cells in rows}
        named, header = max(hits, key=lambda hit: (hit[0], fits[hit[1]], -hit[1]), default=(0, 0))
        numbers = sum(_is_numeric(cell) for cells in data if len(cells) == width > 1 for cell in cells)
        if (score := (named, numbers > 0)) > best[0]:
            best = (score, separator, header if named else None)
    return best[1], best[2]


def split(text: str, expected: Collection[str]) -> Cells:
    """Split a table whose header holds some of the `expected` names. Without one, it must be all numbers."""
    separator, header = _layout(text, expected)
    try:
        rows = _split(text, separator)
    except (ValueError, csv.Error) as error:
        raise InputError(f"cannot be split into columns: {error}") from error
    names = next((cells for line, cells in rows if line == header), None)
    rows = [(line, cells) for line, cells in rows if line > (header or 0) and not _is_comment(cells) and cells != names]
    units = None
    if names and len(rows) > 1 and _is_unit_line(rows[0][1], rows[1][1]):
        units = [cell.strip('[]()"') for cell in (rows.pop(0)[1] + [""] * len(names))[: len(names)]]
    rows = [(line, cells) for line, cells in rows if not _is_rule(cells)]
    if names is None:
        numeric = (n for n, (_, cells) in enumerate(rows) if sum(map(_is_numeric, cells)) == sum(map(bool, cells)) > 1)
        start = next(numeric, None)
        if start is None:
            raise InputError(f"no header line names any of the columns {', '.join(sorted(expected)[:12])}")
        (line, above), (first_line, first) = rows[start - 1], rows[start]
        if start and line == first_line - 1 and any(map(_is_numeric, above)) and len(above) == len(first):
            start -= 1  # a row of data with a flaw, which is to be reported
        elif start and line == first_line - 1 and len(above) == len(first) and all(above):
            names = above
        rows = rows[start:]
    width = len(names or rows[0][1])
    for line, cells in rows:
        # Spreadsheets drop empty cells at the end of a line, but between blanks nobody can tell which is missing.
        if any(cells[width:]) or (len(cells) < width and separator == " "):
            raise InputError(f"line {line} has {len(cells)} values, not {width}")
    table = [(cells + [""] * width)[:width] for _, cells in rows]
    decimal = _decimal_mark((cell for cells in table[:_SAMPLE] for cell in cells), separator)
    return Cells(names, units, table, [line for line, _ in rows], decimal)


def _grouped(text: str, thousands: str, decimal: str) -> bool:
    pattern = rf"[+-]?[1-9]\d{{0,2}}({re.escape(thousands)}\d{{3}})+({re.escape(decimal)}\d*)?"
    return bool(re.fullmatch(pattern, text))


def _decimal_mark(cells: Iterable[str], separator: str) -> str:
    votes: Counter[str] = Counter()
    for text in map(_plain, cells):
        if ("," in text or "." in text) and _NUMERIC.fullmatch(text):
            for mark, other in (".,", ",."):
                if text.count(mark) > 1:
                    votes[other] += 1
                elif mark in text and not _grouped(text, mark, other):
                    votes[mark] += 1
    if votes:
        return votes.most_common(1)[0][0]
    return "" if separator == ";" else "?"


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell. Raises ValueError with the reason; never guesses what 1,234 means."""
    if is_missing(cell):
        return None
    text = _plain(cell)
    if decimal not in (".", ","):
        if _NUMERIC.fullmatch(text) and ("," in text or ("." in text and not decimal)):
            raise ValueError(
                "has a mark that could be decimal or thousands; write it without thousands marks, as 1.2340"
            )
        decimal = "."
    thousands = "," if decimal == "." else "."
    if _grouped(text, thousands, decimal):
        text = text.replace(thousands, "")
    if thousands in text or not _NUMBER.fullmatch(text := text.replace(decimal, ".")):
        raise ValueError(
            "is not a number" + (f" with the table's decimal mark '{decimal}'" if thousands in text else "")
        )
    return float(text)
