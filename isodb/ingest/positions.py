"""The positions of a source list, in whichever columns, notation and frame it has them, as J2000 degrees."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.errors import InputError, UsageError
from isodb.files import text
from isodb.files.account import Account
from isodb.files.tables import UserTable, is_unit, parse_unit
from isodb.ingest.choices import Chosen
from isodb.schema.columns import DOUBLE, Column

ROLES = ("ra", "dec", "glon", "glat")
NAMES = frozenset(
    {"ra", "dec", "de", "radeg", "dedeg", "ra_deg", "dec_deg", "rah", "ram", "ras", "glon", "glat"}
    | {"raj2000", "dej2000", "_raj2000", "_dej2000", "ra_j2000", "dec_j2000"}
    | {"ra1950", "de1950", "dec1950", "_rab1950", "_deb1950", "ra_b1950", "dec_b1950"}
)

_FRAME = r"([_.]?([bj]?(19|20)\d\d|icrs|fk[45]))?"
_ENDING = rf"{_FRAME}([_.]?(deg|degrees|hms|dms|hr|hours|str))?{_FRAME}"
_RA = re.compile(rf"_?(ra|r\.a\.?|right_ascension|alpha|s_ra|clon){_ENDING}")
_DEC = re.compile(rf"_?(dec?\.?|decl\.?|declination|delta|s_dec|clat){_ENDING}")
_GALACTIC = (("glon", "glat"), ("_glon", "_glat"), ("lii", "bii"), ("gal_l", "gal_b"), ("l", "b"))
# A position in several columns, as CDS and IRSA have it: each part's names, and its worth in degrees.
_RA_PARTS = ((("rah", "rahr"), 15), (("ram", "ramin"), 1 / 4), (("ras", "rasec"), 1 / 240), (("rads",), 1 / 2400))
_DEC_PARTS = (
    (("ded", "decd", "decdeg"), 1),
    (("dem", "decm", "decmin"), 1 / 60),
    (("des", "decs", "decsec"), 1 / 3600),
)
_SIGNS = ("de_", "decsign", "decsgn")
_SEXAGESIMAL = re.compile(
    r"""([+-]?) *(\d{1,3})([ :hd\u00b0]+)(\d\d?(?:\.\d*)?)(?:[ :m'\u2032]+(\d\d?(?:[.,]\d*)?))?[ms'"\u2032\u2033]*"""
)
_EQUINOX = re.compile(r"(?i)(?<![a-z\d])([bj]?)(19[05]0|1975|2000)(?:\.0*)?(?![\d.])")
_IRAS_EPOCH = "J1983.5"  # of the observations, for FK4; any other moves a position by under half an arcsecond


class _Pair(NamedTuple):
    longitude: list[str]  # one column, or the parts of a value
    latitude: list[str]
    is_galactic: bool = False


def _equinox_in(words: object) -> str | None:
    """B1950, J2000 or the like, if a text names exactly one."""
    bare = re.sub(r"(?i)(ep|epoch)\W*[bj]?[\d.]+", "", str(words))
    found = {(letter.upper() or "BJ"[int(year) > 1975]) + year for letter, year in _EQUINOX.findall(bare)}
    frames = re.findall(r"(?i)icrs|fk[45]", bare)
    found = found or {"B1950" if frame.lower() == "fk4" else "J2000" for frame in frames}
    return found.pop() if len(found) == 1 else None


def _in_heading(name: str) -> str | None:
    return _equinox_in(re.sub(r"^_?(ra|dec?)", "", name))


def find(table: UserTable, chosen: Chosen) -> _Pair | None:
    """The columns of the position. Of several, J2000 comes first, then those of no stated equinox, then the others."""
    for roles in (ROLES[:2], ROLES[2:]):
        if chosen.keys() & roles:
            if not chosen.keys() >= set(roles):
                raise UsageError(f"--columns needs both {roles[0]} and {roles[1]}")
            first, second = (chosen[role] for role in roles)
            return _Pair([first], [second], roles[0] == "glon") if first and second else None
    ras, decs = ([name for name in table.columns if pattern.fullmatch(name)] for pattern in (_RA, _DEC))
    pairs = [(ra, dec) for ra in ras for dec in decs if _in_heading(ra) == _in_heading(dec)]
    if pairs:
        ra, dec = min(
            pairs,
            key=lambda pair: (
                {"J2000": 0, None: 1}.get(_in_heading(pair[0]), 2),
                ras.index(pair[0]) != decs.index(pair[1]),
            ),
        )
        return _Pair([ra], [dec])
    parts = [[name for names, _ in own for name in names if name in table.columns] for own in (_RA_PARTS, _DEC_PARTS)]
    if min(map(len, parts)) > 1:
        return _Pair(parts[0], [*(name for name in _SIGNS if name in table.columns), *parts[1]])
    for pair in _GALACTIC:
        # Without a unit, l and b may as well be magnitudes.
        if set(pair) <= table.columns.keys() and (pair[0] != "l" or table.units.get("l") or table.lines):
            return _Pair([pair[0]], [pair[1]], True)
    return None


def _numbers(table: UserTable, name: str) -> Floats:
    return np.array(table.values(Column(name, DOUBLE, "", optional=True)), float)


def _from_parts(table: UserTable, names: list[str]) -> Floats:
    worth = {name: degrees for own, degrees in (*_RA_PARTS, *_DEC_PARTS) for name in own}
    first, *finer = (name for name in names if name in worth)
    size = np.abs(_numbers(table, first)) * worth[first] + sum(
        np.nan_to_num(_numbers(table, name)) * worth[name] for name in finer
    )
    is_south = [text.plain_dashes(str(cell)).strip().startswith("-") for cell in table.columns[names[0]]]
    return np.where(is_south, -size, size)


def _from_column(table: UserTable, name: str, is_ra: bool) -> tuple[Floats, str]:
    """Degrees from decimal or sexagesimal values, and how they were taken."""
    stated = table.units.get(name, "").strip('"') or ("h" if re.search(r"(hr|hours)$", name) else "")
    is_sexagesimal_form = bool(re.fullmatch(r"(?i)[hd]+[: ]?m+[: ]?(s+(\.s*)?)?", stated))
    cells = table.columns[name]
    parts = [
        _SEXAGESIMAL.fullmatch(text.plain_dashes(cell).strip()) if isinstance(cell, str) else None for cell in cells
    ]
    decimal = replace(table, columns={name: [None if part else cell for part, cell in zip(parts, cells, strict=True)]})
    values = _numbers(decimal, name)
    how = []
    if np.isfinite(values).any():
        unit = parse_unit(
            "deg" if not stated else {"h": "h", "d": "deg"}[stated[0].lower()] if is_sexagesimal_form else stated
        )
        if is_sexagesimal_form or not (unit.is_equivalent("deg") or (is_ra and unit == "h")):
            raise InputError(f"column {name} is in {stated}, which does not convert to deg")
        values *= 15 if unit == "h" else unit.to("deg")
        how.append(f"in {unit}")
    is_in_degrees = stated.lower().startswith("d") and (is_sexagesimal_form or is_unit(stated))
    for row, part in enumerate(parts):
        if part:
            minutes, seconds = float(part[4]), float((part[5] or "0").replace(",", "."))
            if max(minutes, seconds) > 60:
                raise InputError(f"{table.place(row)}: {name} {cells[row]!r} has more than 60 minutes or seconds")
            is_hours = is_ra and ("h" in part[3] or not (is_in_degrees or part[3].strip() in ("d", "\u00b0")))
            values[row] = (
                float(f"{part[1]}1") * (15 if is_hours else 1) * (int(part[2]) + minutes / 60 + seconds / 3600)
            )
            how.append("in hours, minutes and seconds" if is_hours else "in degrees, minutes and seconds")
    return values, " or ".join(dict.fromkeys(how))


def _degrees(table: UserTable, role: str, names: list[str], account: Account) -> Floats:
    values, how = (_from_parts(table, names), "") if len(names) > 1 else _from_column(table, names[0], role == "ra")
    values[np.isin(values, (-999, -9999, -999.9, -999.99))] = np.nan
    low, high = (-180, 360) if role in ("ra", "glon") else (-90, 90)
    if len(wrong := np.flatnonzero((values < low) | (values > high))):
        raise InputError(f"{table.place(wrong[0])}: {names[0]} {values[wrong[0]]:g} is not within {low} to {high} deg")
    account.take(role, *names, unit=how)
    return values


def _equinox(table: UserTable, name: str, given: str | None) -> tuple[str, str]:
    """That of a column of right ascensions, and what tells it."""
    keywords = " ".join(str(table.meta.get(key) or "") for key in ("EQUINOX", "COOSYS"))
    stated = {
        "its heading": _in_heading(name),
        "its description": _equinox_in(table.descriptions.get(name, "")),
        "the file's keyword": _equinox_in(keywords)
        or _equinox_in(table.meta.get("RADESYS") or table.meta.get("RADECSYS"))
        or _equinox_in(table.meta.get("EPOCH")),
    }
    reason, own = next(((reason, own) for reason, own in stated.items() if own), ("", None))
    if given:
        if not (wanted := _equinox_in(given)):
            raise UsageError(f"--equinox takes B1950, J2000 or the like, not {given!r}")
        if own not in (None, wanted) and reason == "its heading":
            raise UsageError(f"the column {name} is named as {own}, but --equinox says {given}")
        return wanted, "by --equinox"
    if own:
        return own, f"by {reason}"
    if re.search(r"(?i)B1950|FK4|(equinox|epoch|coord\w*|positions?|ra|dec)\W.{0,20}1950", "\n".join(table.remarks)):
        raise UsageError("its comments speak of 1950, but its columns name no equinox; give --equinox B1950 or J2000")
    return "J2000", "as the file states none; --equinox names another"


def _frame(equinox: str) -> Any:
    from astropy.coordinates import FK4, FK5

    return FK4(equinox=equinox, obstime=_IRAS_EPOCH) if equinox[0] == "B" else FK5(equinox=equinox)


def read(table: UserTable, pair: _Pair, equinox: str | None, account: Account) -> tuple[Floats, Floats]:
    """Right ascension and declination in J2000 degrees; NaN where a row has none."""
    roles = ROLES[2:] if pair.is_galactic else ROLES[:2]
    longitude = _degrees(table, roles[0], pair.longitude, account) % 360
    latitude = _degrees(table, roles[1], pair.latitude, account)
    frame, reason = ("galactic", "") if pair.is_galactic else _equinox(table, pair.longitude[0], equinox)
    account.notes.append(f"the positions are {frame} {reason}".strip())
    if frame != "J2000":
        from astropy.coordinates import SkyCoord

        known = np.isfinite(longitude + latitude)
        moved = SkyCoord(
            longitude[known], latitude[known], unit="deg", frame=frame if pair.is_galactic else _frame(frame)
        ).icrs
        longitude[~known] = latitude[~known] = np.nan
        longitude[known] = moved.ra.deg
        latitude[known] = moved.dec.deg
    return longitude, latitude
