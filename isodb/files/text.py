"""Text as people and spreadsheets save it: encodings, headings and the styles of numbers."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from isodb.errors import InputError, UsageError
from isodb.files.sources import Source

MISSING = {"", "nan", "-nan", "null", "none", "na", "n/a", "#n/a", "-", "--", "---", "...", "indef", "\\nodata"}
DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212"
_HYPHENS = str.maketrans(dict.fromkeys(DASHES, "-"))
_UNIT = re.compile(r"(.+?)\s*[\[(](.*)[\])]")
_EQUINOX = re.compile(r"(?i)(?<=[\[(,\s])([BJ]?(?:1[789]|20)\d\d(?:\.\d*)?|ICRS|FK4|FK5)(?=[\]),\s])")
_OF_SKY = re.compile(r"(?i)_?(r\.?a|de|right.a|alpha|s_ra|s_dec|clon|clat)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NUMERIC = re.compile(r"[+-]?[.,]?\d([\d.,]*\d)?\.?(e[+-]?\d+)?", re.ASCII)


def decode(source: Source, remedy: str = "--encoding names another, such as cp1252") -> str:
    """A file's text, with plain line ends: Unicode, unless its encoding was named. Raises InputError if it is not."""
    encoding = source.encoding or json.detect_encoding(source.data)
    try:
        text = source.data.decode(encoding)
    except LookupError:
        raise UsageError(f"--encoding {encoding!r} is not a known encoding") from None
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8") or b"\0" not in source.data:
            line = error.object.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} is not {encoding.removesuffix('-sig').upper()} text; {remedy}") from None
        text = "\0"
    if "\0" in text:
        raise InputError("not a text table, nor FITS or Parquet")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.removeprefix("\ufeff").rstrip("\x1a")


def read_text(path: Path) -> str:
    """A file that the user named as an argument, such as a query."""
    try:
        return decode(Source(str(path), path.read_bytes()), "save the file as UTF-8")
    except (OSError, InputError) as error:
        raise UsageError(f"{path}: {getattr(error, 'strerror', error)}") from error


def name_and_unit(heading: str) -> tuple[str, str]:
    """'Dark Err [A]' is the column dark_err, in A. An equinox is no unit: 'RA (B1950)' is ra_b1950."""
    heading = heading.replace("\u00a0", " ").strip().lstrip("#").strip()
    name, unit = match.groups() if (match := _UNIT.fullmatch(heading)) else (heading, "")
    if _OF_SKY.match(name) and (equinoxes := _EQUINOX.findall(f"({unit})")):
        name = " ".join([name, *(re.sub(r"\.0*$", "", equinox) for equinox in equinoxes)])
        unit = _EQUINOX.sub("", f"({unit})").strip("[](), ")
    return re.sub(r"[\s-]+", "_", name.lower()), unit.strip()


def plain_dashes(cell: str) -> str:
    """With a hyphen for each typographic minus or dash."""
    return cell if cell.isascii() else cell.translate(_HYPHENS)


def _plain(cell: str) -> str:
    """A number without what only dresses it: marks between thousands, a typographic minus, Fortran's exponent."""
    bare = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))|(?<=^[+-])\s+", "", plain_dashes(cell.strip()))
    return bare.lower().replace("d", "e")


@lru_cache(maxsize=2**16)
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


def quoted(cell: object) -> str:
    """A cell for a message, which stays short."""
    shown = repr(cell)
    return shown if len(shown) <= 60 else f"{shown[:50]}..."


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual words for a missing value."""
    return plain_dashes(cell).lower() in MISSING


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
