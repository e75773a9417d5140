"""Finds observations in ESA's observation log, through pyvo, and reads lists of them back."""

import logging
import re
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from isodb.errors import InputError, UsageError
from isodb.files import text
from isodb.files.formats import read_table
from isodb.files.sources import Source, printable
from isodb.ingest import fetch
from isodb.schema.columns import TDT
from isodb.schema.values import Row

log = logging.getLogger(__name__)

_LETTERS = {"CAM": "C", "LWS": "L", "PHT": "P", "SWS": "S"}
_ASKED = "tdt_char, aotname, target, ra_deg, dec, revno, utc_start"
_MOST_ROWS = 1_000_000  # asked of the service; its log has far fewer
_FOUND = pa.schema(
    [
        *((name, pa.string()) for name in ("tdt", "instrument", "aot", "target")),
        *(pa.field(name, pa.float64(), metadata={"unit": "deg"}) for name in ("ra", "dec")),
        ("revolution", pa.int32()),
        ("start_utc", pa.string()),
    ]
)


@dataclass(frozen=True)
class Criteria:
    """Observations must meet all that are given."""

    target: str | None
    position: tuple[float, float] | None  # J2000, degrees
    radius: float  # arcsec
    instrument: str | None
    aot: str | None
    limit: int | None


def _name_pattern(target: str) -> str:
    """Proposers wrote NGC 253 also as NGC253, NGC_253 and NGC0253. Nothing but letters and digits gets into it."""
    words = re.findall(r"[A-Z]+|[0-9]+", target.upper())
    if not words:
        raise UsageError(f"{target!r} is not a name to search for")
    return "%" + "%".join(word.lstrip("0") or "0" for word in words) + "%"


def _is_named(found: str | None, target: str) -> bool:
    """The pattern finds NGC 2530 too. Here whole words and numbers must agree."""
    words = [word.lstrip("0") or "0" for word in re.findall(r"[A-Z]+|[0-9]+", target.upper())]
    pattern = r"[^A-Z0-9]*0*".join(words)
    before = r"(?<![0-9])0*" if words[0].isdecimal() else r"(?<![A-Z])"
    after = r"(?![0-9])" if words[-1].isdecimal() else ""
    return re.search(before + pattern + after, (found or "").upper()) is not None


def adql(criteria: Criteria) -> str:
    """The query for the table `ida.observations`."""
    conditions = []
    if criteria.target is not None:
        conditions.append(f"UPPER(target) LIKE '{_name_pattern(criteria.target)}'")
    if criteria.position is not None:
        ra, dec = map(float, criteria.position)
        if not (0 <= ra <= 360 and abs(dec) <= 90 and 0 < criteria.radius <= 180 * 3600):
            raise UsageError("a position is right ascension and declination in degrees, and its radius is in arcsec")
        circle = f"CIRCLE('ICRS', {ra:.7f}, {dec:.7f}, {criteria.radius / 3600:.7f})"
        conditions.append(f"INTERSECTS({circle}, s_region_fov) = 1")
    if criteria.instrument is not None:
        if criteria.instrument.upper() not in _LETTERS:
            raise UsageError(f"no instrument {criteria.instrument!r}; there are {', '.join(_LETTERS)}")
        conditions.append(f"aotname LIKE '{_LETTERS[criteria.instrument.upper()]}%'")
    if criteria.aot is not None:
        if not re.fullmatch(r"[CLPS](\d\d|//)", criteria.aot.upper()):
            raise UsageError(f"{criteria.aot!r} is not an AOT, such as L01")
        conditions.append(f"aotname = '{criteria.aot.upper()}'")
    if not conditions or (criteria.limit is not None and criteria.limit < 1):
        raise UsageError("give a target, a position, an instrument or an AOT to search for, and a limit of 1 or more")
    # A name's pattern finds more than that name, so the limit must wait for `_is_named`.
    top = f"TOP {criteria.limit + 1} " if criteria.limit and criteria.target is None else ""
    return f"SELECT {top}{_ASKED} FROM ida.observations WHERE {' AND '.join(conditions)} ORDER BY tdt_char"


def _answer(url: str, query: str, session: Any) -> Any:
    """The whole table. Raises InputError if the service ends it with an error, or cuts it short."""
    from pyvo import dal
    from urllib3.exceptions import HTTPError

    try:
        with warnings.catch_warnings(action="ignore"):
            answer = dal.TAPService(url.rstrip("/"), session=session).run_sync(query, maxrec=_MOST_ROWS)
    except dal.DALFormatError as error:
        if isinstance(error.cause, OSError | HTTPError):  # of the connection, and so perhaps worth another try
            raise error.cause from error.cause.__context__
        raise InputError(f"{url}: the answer is not a table of the observation log") from error
    except dal.DALAccessError as error:
        raise InputError(f"{url}: the search failed: {printable(' '.join(str(error).split())[:200])}") from error
    if answer.status[0].upper() != "OK":
        raise InputError(f"{url}: the service cut the list after {len(answer)} rows (OVERFLOW); narrow the search")
    return answer.to_table()


def _row(found: Row) -> Row:
    aot = str(found["aotname"] or "").strip()
    return {
        "tdt": str(found.get("tdt_char") or found["tdt"]).strip().zfill(8),
        "instrument": next((name for name, letter in _LETTERS.items() if aot.startswith(letter)), None),
        "aot": aot or None,
        "target": str(found["target"] or "").strip() or None,
        "ra": found["ra_deg"],
        "dec": found["dec"],
        "revolution": found.get("revno"),
        "start_utc": str(found.get("utc_start") or "") or None,
    }


def search(criteria: Criteria, url: str | None) -> pa.Table:
    """A row for each observation that the log has, in the order of their TDTs."""
    query = adql(criteria)
    client = fetch.iso_client("search")
    url = url or client.metadata_url
    if not re.match(r"https?://[^/]", url):
        raise UsageError(f"{url}: not the address of a TAP service, such as https://host/tap")
    try:
        answer = fetch.patiently(partial(_answer, url, query))
        columns = {name.lower(): answer[name].tolist() for name in answer.colnames}
        rows = [_row(dict(zip(columns, values, strict=True))) for values in zip(*columns.values(), strict=True)]
    except OSError as error:
        raise InputError(f"{url}: the search failed: {fetch.cause_of(error)}") from error
    except (ValueError, KeyError) as error:
        raise InputError(f"{url}: the answer is not a table of the observation log") from error
    if criteria.target is not None:
        rows = [row for row in rows if _is_named(row["target"], criteria.target)]
    if criteria.limit and len(rows) > criteria.limit:
        log.info("The list ends at your limit of %d; the log has more", criteria.limit)
    return pa.Table.from_pylist(rows[: criteria.limit], _FOUND)


def listed_tdts(source: Source) -> list[str]:
    """The TDTs in a saved search, in any table with the column `tdt`, or at the start of the lines of a plain list."""
    try:
        if not source.is_fits and not source.data.startswith(b"PAR1"):
            # The table that `isodb search` prints has blanks within its cells, and a rule under its heading.
            body = re.sub(r"\Atdt .*?\n-+ [- ]*\n", "", text.decode(source, "save the file as UTF-8"), flags=re.DOTALL)
            firsts = [line.split()[0] for line in body.splitlines() if line.strip()]
            firsts = firsts[1:] if firsts[:1] == ["tdt"] else firsts
            if firsts and all(re.fullmatch(r"\d{6,8}", word) for word in firsts):
                return [word.zfill(8) for word in firsts]
        return read_table(source, _FOUND.names).values(TDT)
    except InputError as error:
        raise UsageError(f"{source.name}: {error}") from error
