"""The equinox of a source list's positions, from wherever its file states it."""

import re

import polars as pl

from isodb.errors import UsageError
from isodb.files.tables import UserTable

J2000 = "J2000"

_YEAR = r"(?<![a-z\d.])([bj]?)((?:1[789]|20)\d\d(?:\.\d*)?)(?!\d)"
_EPOCH = re.compile(rf"(?:ep|epoch)\W*{_YEAR}")
_BESIDE_ITS_NAME = re.compile(rf"(?:equinox|\beq|ascension|declination|\bra|\bdec?)\W*(?:(?:of|at|for) )?{_YEAR}")
_USUAL = (1855, 1875, 1900, 1925, 1950, 1975, 2000)
_COLUMNS = re.compile(r"equinox|equin|eqn?x|eq")
_SPEAKS_OF_ANOTHER = re.compile(
    r"(?i)\bB1[789]\d\d|FK4|equinox\W.{0,20}\b1[789]\d\d|\b(epoch|coord\w*|positions?|ra|dec)\W.{0,20}\b1(8\d|9[0-7])\d\b"
)


def _named(stated: tuple[str, str], words: str) -> str:
    """Without a letter or frame, an equinox before 1984 is Besselian (FITS standard 4.0, section 8.3)."""
    letter, year = stated
    letter = letter or ("b" if "fk4" in words else "j" if "fk5" in words or float(year) >= 1984 else "b")
    return f"{letter.upper()}{float(year):.10g}"


def named_in(text: object) -> str | None:
    """B1875, J2000 or the like, if a text names an equinox or a frame. Raises UsageError if it may mean several.

    An epoch is that of the observations, but a round one is the equinox in old usage, and is taken if no other is.
    """
    words = str(text).lower().replace("_", " ")
    if "icrs" in words and "fk" not in words and not re.search(r"b1\d{3}", words):
        return J2000
    rest = _EPOCH.sub("", words)
    years = re.findall(_YEAR, rest)
    sure = [(letter, year) for letter, year in years if letter or "." in year or float(year) in _USUAL]
    is_alone = re.fullmatch(rf"\W*(fk[45])?\W*{_YEAR}\W*(fk[45])?\W*", rest)
    found = {_named(own, words) for own in _BESIDE_ITS_NAME.findall(rest)[:1] or (years if is_alone else sure)}
    frame = "B1950" if "fk4" in words else J2000 if "fk5" in words else None
    if len(found) > 1 or (not found and not frame and any(float(year) < 1984 for _, year in years)):
        raise UsageError(f"cannot tell the equinox from {str(text).strip()[:80]!r}; give --equinox")
    old = (_named(own, words) for own in _EPOCH.findall(words) if float(own[1]) in (*range(1800, 1981, 5), 2000))
    return next(iter(found), None) or frame or next(old, None)


def in_heading(name: str) -> str | None:
    """The equinox in a name such as _raj2000, ra1875 or rah_b1950."""
    return named_in(" ".join(re.findall(r"icrs|fk[45]|[bj]?(?:1[789]|20)\d\d(?:\.\d+)?", name)))


def _of_rows(table: UserTable, name: str, prefix: str = "") -> pl.Series:
    cells = table.columns[name].cast(pl.String)
    named = {cell: named_in(prefix + cell) for cell in cells.drop_nulls().unique(maintain_order=True).head(10_000)}
    return cells.replace_strict(named, default=None, return_dtype=pl.String)


def _in_file(table: UserTable, names: list[str]) -> tuple[str | None, str]:
    meta = {key.upper(): value for key, value in table.meta.items()}
    frames = " ".join(str(meta.get(key) or "") for key in ("COOSYS", "RADESYS", "RADECSYS"))
    stated = (
        *(("its description", table.descriptions.get(name, "")) for name in names),
        ("the file's keyword", f"equinox {meta['EQUINOX']} {frames}" if meta.get("EQUINOX") else ""),
        (
            "the file's keyword",
            f"equinox {meta.get('EPOCH')} {frames}" if named_in(f"epoch {meta.get('EPOCH')}") else "",
        ),
        ("the file's keyword", frames),
    )
    return next(((own, reason) for reason, words in stated if (own := named_in(words))), (None, ""))


def find(table: UserTable, names: list[str], given: str | None) -> tuple[str | pl.Series, str, list[str]]:
    """The equinox of the position in these columns, or that of each row; what tells it; and the columns that do."""
    own = in_heading(names[0])
    if given:
        if not (wanted := named_in(given)):
            raise UsageError(f"--equinox takes B1950, J2000 or the like, not {given!r}")
        if own not in (None, wanted):
            raise UsageError(f"the column {names[0]} is named as {own}, but --equinox says {given}")
        return wanted, "by --equinox", []
    if own:
        return own, "by its heading", []
    own, reason = _in_file(table, names)
    for name in filter(_COLUMNS.fullmatch, table.columns):
        rows = _of_rows(table, name)
        if own:
            rows = rows.zip_with(table.columns[name].is_not_null(), pl.Series([own] * len(rows)))
        if rows.count():
            lacking = rows.is_null() & table.columns[names[0]].is_not_null()
            if lacking.any():
                raise table.refusal(name, lacking.arg_true()[0], "is no equinox, such as B1950")
            return rows, f"by the column {name}", [name]
    if own:
        return own, f"by {reason}", []
    for name in table.columns.keys() & {"epoch", "frame", "radesys"}:
        if (rows := _of_rows(table, name, "epoch " * (name == "epoch"))).count() == table.columns[name].count() > 0:
            return rows.fill_null(J2000), f"by the column {name}", [name]
    if said := _SPEAKS_OF_ANOTHER.search("\n".join(table.remarks)):
        raise UsageError(
            f"its comments say {said[0]!r}, but its columns name no equinox; give --equinox B1950 or J2000, or another"
        )
    return J2000, "as the file states none; --equinox names another", []
