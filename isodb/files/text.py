"""Text as people and spreadsheets save it: encodings, headings and the styles of numbers."""

import codecs
import logging
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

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
_MISSING = {"", "nan", "-nan", "null", "none", "na", "n/a", "#n/a", "-", "--", "---", "...", "indef", "\\nodata"}
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))
_UNIT = re.compile(r"(.+?)\s*[\[(](.*)[\])]")
_EQUINOX = re.compile(
    r"(?i)(?<=[\[(,\s])([BJ]?(?:1900|1950|1975|2000))(?:\.0*)?(?=[\]),\s])|(?<=[\[(])(ICRS|FK4|FK5)(?=[\])])"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NUMERIC = re.compile(r"[+-]?[.,]?\d([\d.,]*\d)?\.?(e[+-]?\d+)?", re.ASCII)


def decode(source: Source) -> str:
    """A file's text, with plain line ends. Raises InputError if it is not text."""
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
    """'Dark Err [A]' is the column dark_err, in A. An equinox is no unit: 'RA (B1950)' is ra_b1950."""
    heading = heading.replace("\u00a0", " ").strip().lstrip("#").strip()
    name, unit = match.groups() if (match := _UNIT.fullmatch(heading)) else (heading, "")
    if equinox := _EQUINOX.search(f"({unit})"):
        name += " " + (equinox[1] or equinox[2])
        unit = _EQUINOX.sub("", f"({unit})").strip("[](), ")
    return re.sub(r"[\s-]+", "_", name.lower()), unit.strip()


def plain_dashes(cell: str) -> str:
    """With a hyphen for each typographic minus or dash."""
    return cell if cell.isascii() else cell.translate(_DASHES)


def _plain(cell: str) -> str:
    """A number without what only dresses it: marks between thousands, a typographic minus, Fortran's exponent."""
    bare = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))|(?<=^[+-])\s+", "", plain_dashes(cell.strip()))
    return bare.lower().replace("d", "e")


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, with whichever decimal mark."""
    return bool(_NUMERIC.fullmatch(_plain(cell)))


def _grouped(text: str, thousands: str, decimal: str) -> bool:
    pattern = rf"[+-]?[1-9]\d{{0,2}}({re.escape(thousands)}\d{{3}})+({re.escape(decimal)}\d*)?"
    return bool(re.fullmatch(pattern, text))


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """'.' or ',' as most numbers show it. If none does: '?' where a point is likely, and else ''."""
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
    """Whether a cell is one of the usual words for a missing value."""
    return plain_dashes(cell).lower() in _MISSING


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
