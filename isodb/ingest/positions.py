"""The positions of a source list, in whichever columns, notation and frame it has them, as J2000 degrees."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats
from isodb.errors import InputError, UsageError
from isodb.files import text
from isodb.files.account import Account
from isodb.files.tables import UserTable, is_unit, parse_unit
from isodb.ingest import equinoxes, headings
from isodb.ingest.choices import Chosen
from isodb.ingest.equinoxes import J2000

ROLES = ("ra", "dec", "glon", "glat")
NAMES = frozenset(
    {"ra", "dec", "de", "radeg", "dedeg", "ra_deg", "dec_deg", "rah", "ram", "ras", "glon", "glat"}
    | {"raj2000", "dej2000", "_raj2000", "_dej2000", "ra_j2000", "dec_j2000"}
    | {"ra1950", "de1950", "dec1950", "_rab1950", "_deb1950", "ra_b1950", "dec_b1950"}
)

_FRAME = r"(?:[_.]?(?:[bj]?(?:1[789]|20)\d\d(?:\.\d+)?|icrs|fk[45])){0,2}"
_ENDING = rf"{_FRAME}(?:[_.]?(?:deg|degrees|rad|hms|dms|hr|hours|str))?{_FRAME}"
_RA = re.compile(rf"_?(ra|r\.a\.?|right_ascension|alpha|s_ra|clon){_ENDING}")
_DEC = re.compile(rf"_?(dec?\.?|decl\.?|declination|delta|s_dec|clat){_ENDING}")
_GALACTIC = (("glon", "glat"), ("_glon", "_glat"), ("lii", "bii"), ("gal_l", "gal_b"), ("l", "b"))
# A position in several columns, as CDS and IRSA have it: the ending of each part's name, and its usual unit.
_PARTS = {
    "_|sign|sgn": "",
    "h|hh|hr|hours?": "h",
    "d|dd|deg|degrees?": "deg",
    "m|mm|min|am|arcmin": "min",
    "dm": "0.1 min",
    "s|ss|sec|as|arcsec": "s",
    "ds": "0.1 s",
    "cs": "0.01 s",
    "ms|mas": "0.001 s",
}
_PART = re.compile(rf"_?(ra|dec|de){_FRAME}_?({'|'.join(_PARTS)}){_FRAME}")
_AS_UNITS = {spelling: unit for endings, unit in _PARTS.items() for spelling in endings.split("|")}
_SEXAGESIMAL = (
    r"^(?P<sign>[+-]?) *(?P<whole>[0-9]{1,3})(?P<mark>[ :hd\u00b0]+)(?P<minutes>[0-9][0-9]?(?:\.[0-9]*)?)"
    r"""(?:[ :m'\u2032]+(?P<seconds>[0-9][0-9]?(?:[.,][0-9]*)?))?[ms'"\u2032\u2033]*$"""
)
_IRAS_EPOCH = "J1983.5"  # of the observations, for FK4; any other moves a position by under half an arcsecond


class _Pair(NamedTuple):
    longitude: list[str]  # one column, or the parts of a value
    latitude: list[str]
    is_galactic: bool = False


def _ending(name: str) -> str:
    return match[2] if (match := _PART.fullmatch(name)) else ""


def _is_whole(table: UserTable, name: str) -> bool:
    """Whether a column has whole numbers only, and so may be the first part of a coordinate."""
    try:
        return not (table.numbers(name) % 1 > 0).any()
    except InputError:
        return False


def _candidates(table: UserTable, axis: str, whole: re.Pattern[str]) -> list[list[str]]:
    """The columns that each hold a coordinate, and then the groups that hold one in parts."""
    groups: dict[str | None, list[str]] = defaultdict(list)
    for name in table.columns:
        if (match := _PART.fullmatch(name)) and match[1].startswith(axis):
            groups[equinoxes.in_heading(name)].append(name)
    in_parts = []
    for group in groups.values():
        first = [name for name in group if _AS_UNITS[_ending(name)] in ("h", "deg")]
        finer = [name for name in group if name not in first and f"{name[:-3]}max" not in table.columns]
        # Beside hours, minutes and seconds, a list may have its degrees whole.
        lead = min(first, key=lambda name: (bool(whole.fullmatch(name)), "h" not in _ending(name)), default=None)
        in_parts += [[lead, *(finer if finer and _is_whole(table, lead) else ())]] if lead else []
    taken = {name for group in in_parts for name in group}
    return [[name] for name in table.columns if whole.fullmatch(name) and name not in taken] + in_parts


def find(table: UserTable, chosen: Chosen) -> _Pair | None:
    """The columns of the position. Of several, J2000 comes first, then those of no stated equinox, then the others."""
    ras, decs = _candidates(table, "ra", _RA), _candidates(table, "de", _DEC)
    for roles in (ROLES[:2], ROLES[2:]):
        if chosen.keys() & roles:
            if not chosen.keys() >= set(roles):
                raise UsageError(f"--columns needs both {roles[0]} and {roles[1]}")
            if not (names := [name for role in roles if (name := chosen[role])])[1:]:
                return None
            first, second = (next((own for own in ras + decs if own[0] == name), [name]) for name in names)
            return _Pair(first, second, roles[0] == "glon")
    pairs = [(ra, dec) for ra in ras for dec in decs if equinoxes.in_heading(ra[0]) == equinoxes.in_heading(dec[0])]
    if pairs:
        return _Pair(
            *min(
                pairs,
                key=lambda pair: (
                    {J2000: 0, None: 1}.get(equinoxes.in_heading(pair[0][0]), 2),
                    ras.index(pair[0]) != decs.index(pair[1]),
                ),
            )
        )
    for pair in _GALACTIC:
        # Without a unit, l and b may as well be magnitudes.
        if set(pair) <= table.columns.keys() and (pair[0] != "l" or table.units.get("l") or table.is_text):
            return _Pair([pair[0]], [pair[1]], True)
    return None


def _worth(name: str, stated: str, is_time: bool) -> float:
    """A unit in degrees. Minutes and seconds are those of time if `is_time`, and else those of arc."""
    if stated == "deg":
        return 1.0
    unit = parse_unit(stated if stated.startswith(("arc", "mas")) else _AS_UNITS.get(stated.lower()) or stated)
    if unit.is_equivalent("h"):
        return float(unit.to("h")) * (15 if is_time else 1)
    if not unit.is_equivalent("deg"):
        raise InputError(f"column {name} is in {stated}, which does not convert to deg")
    return float(unit.to("deg"))


def _text(table: UserTable, name: str) -> pl.Series:
    return table.columns[name].cast(pl.String).str.strip_chars().str.replace(f"^[{text.DASHES}]", "-")


def _from_parts(table: UserTable, names: list[str]) -> Floats:
    """A minus on any part makes the whole negative, as in 0, -30, 0."""
    units = {name: table.units.get(name) or _AS_UNITS[_ending(name)] for name in names if _AS_UNITS[_ending(name)]}
    is_time = names[0].lstrip("_").startswith("ra") and _worth(names[0], units[names[0]], True) > 1
    size = np.zeros(len(table))
    worths = {name: _worth(name, unit, is_time) for name, unit in units.items()}
    if len(set(worths.values())) < len(worths):
        raise InputError(f"two of {', '.join(worths)} are in the same unit, so they cannot be parts of one position")
    coarser = np.inf
    for name, worth in sorted(worths.items(), key=lambda part: -part[1]):
        values = np.abs(table.numbers(name))
        if len(wrong := np.flatnonzero(values * worth > coarser * (1 + 1e-9))):
            raise table.refusal(name, wrong[0], f"is too large for a part in {units[name]}")
        size += worth * (values if name == names[0] else np.nan_to_num(values))
        coarser = worth
    is_south: Bools = np.any([_text(table, name).str.starts_with("-").fill_null(False) for name in names], axis=0)
    return np.where(is_south, -size, size)


def _from_column(table: UserTable, name: str, is_ra: bool) -> tuple[Floats, str]:
    """Degrees from decimal or sexagesimal values, and how they were taken."""
    in_name = "rad" if name.endswith("_rad") else "h" if re.search(r"(hr|hours|^rah|_h)$", name) else ""
    stated = table.units.get(name, "").strip('"') or in_name
    is_sexagesimal_form = bool(re.fullmatch(r"(?i)[hd]+[: ]?m+[: ]?(s+(\.s*)?)?", stated))
    is_in_degrees = stated.lower().startswith("d") and (is_sexagesimal_form or is_unit(stated))
    cells = table.columns[name]
    parts = None
    if cells.dtype == pl.String and cells.str.contains("[ :hd\u00b0]").any():
        parts = _text(table, name).str.extract_groups(_SEXAGESIMAL).struct.unnest()
        cells = cells.set(parts["whole"].is_not_null(), None)
    values = table.numbers(name, cells)
    how = []
    if np.isfinite(values).any():
        if is_sexagesimal_form or (not is_ra and stated.startswith("h")):
            raise InputError(f"column {name} is in {stated}, which does not convert to deg")
        values *= _worth(name, stated or "deg", is_ra)
        how.append(f"in {stated or 'deg'}")
    if parts is not None and parts["whole"].count():
        numbers = pl.col("whole", "minutes", "seconds").str.replace(",", ".", literal=True).cast(pl.Float64)
        whole, minutes, seconds = parts.select(numbers).to_numpy().T
        if len(wrong := np.flatnonzero(np.fmax(minutes, seconds) > 60)):
            raise table.refusal(name, wrong[0], "has more than 60 minutes or seconds")
        is_time = parts["mark"].str.contains("h") | ~(parts["mark"].str.contains("[d\u00b0]") | is_in_degrees)
        is_hours = (is_time & is_ra).fill_null(False).to_numpy()
        sign = np.where(parts["sign"].eq_missing("-").to_numpy(), -1, 1)
        degrees = sign * np.where(is_hours, 15, 1) * (whole + minutes / 60 + np.nan_to_num(seconds) / 3600)
        values = np.where(np.isnan(whole), values, degrees)
        kinds = np.unique(is_hours[~np.isnan(whole)])
        how += [f"in {'hours' if kind else 'degrees'}, minutes and seconds" for kind in kinds]
    return values, " or ".join(how)


def _degrees(table: UserTable, role: str, names: list[str], account: Account) -> Floats:
    headings.check_linear(table, names[0])
    values, how = (_from_parts(table, names), "") if len(names) > 1 else _from_column(table, names[0], role == "ra")
    values[np.isin(values, (-999, -9999, -999.9, -999.99))] = np.nan
    low, high = (-180, 360) if role in ("ra", "glon") else (-90, 90)
    if len(wrong := np.flatnonzero((values < low) | (values > high))):
        raise InputError(f"{table.place(wrong[0])}: {names[0]} {values[wrong[0]]:g} is not within {low} to {high} deg")
    account.take(role, *names, unit=how)
    return values


def _in_j2000(longitude: Floats, latitude: Floats, name: str) -> tuple[Floats, Floats]:
    """From the frame of an equinox such as B1875, or from `galactic`."""
    from astropy.coordinates import FK4, FK5, SkyCoord

    frame = FK4(equinox=name, obstime=_IRAS_EPOCH) if name[0] == "B" else FK5(equinox=name) if name[0] == "J" else name
    moved = SkyCoord(longitude, latitude, unit="deg", frame=frame).icrs
    return moved.ra.deg, moved.dec.deg


def read(table: UserTable, pair: _Pair, equinox: str | None, account: Account) -> tuple[Floats, Floats]:
    """Right ascension and declination in J2000 degrees; NaN where a row has none."""
    roles = ROLES[2:] if pair.is_galactic else ROLES[:2]
    longitude = _degrees(table, roles[0], pair.longitude, account) % 360
    latitude = _degrees(table, roles[1], pair.latitude, account)
    known = np.isfinite(longitude + latitude)
    longitude[~known] = latitude[~known] = np.nan
    names = [pair.longitude[0], pair.latitude[0]]
    stated, reason, used = ("galactic", "", []) if pair.is_galactic else equinoxes.find(table, names, equinox)
    frames = pl.Series([stated]) if isinstance(stated, str) else stated
    found = frames.drop_nulls().unique().sort().to_list()
    account.used.update(used)
    account.notes.append(f"the positions are {' or '.join(found[:5])} {reason}".strip())
    for frame in set(found) - {J2000}:
        rows = known & frames.eq_missing(frame).to_numpy()
        longitude[rows], latitude[rows] = _in_j2000(longitude[rows], latitude[rows], frame)
    return longitude, latitude
