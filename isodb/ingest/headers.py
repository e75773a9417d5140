"""What an ISO header says: the file's identity, its observation, and its cards as a table."""

import re
from datetime import datetime, timedelta

import pyarrow as pa
from astropy.io.fits import HDUList

from isodb.errors import InputError
from isodb.files.fits import card_value, is_simulated
from isodb.schema.lws.instrument import DETECTORS
from isodb.schema.raw import HEADERS, KNOWN
from isodb.schema.values import Header, Row
from isodb.store.tables import conform

_INSTRUMENTS = {"C": "CAM", "L": "LWS", "P": "PHT", "S": "SWS"}
_NAME = re.compile(r"(CVF(?=\d{8}$)|[A-Z][A-Z0-9]{3})(?:(\d{8})|\d{3})|([A-Z][A-Z0-9_]{2,19})")
_ISO_8601 = re.compile(r"(\+0)?(?P<day>\d{4}-\d\d-\d\d)([T ](?P<minute>\d\d:\d\d)(:(?P<seconds>\d\d(\.\d*)?))?Z?)?")
_UTC_ZERO = datetime(1989, 1, 1)  # ISO's count of seconds leaves out leap seconds, as datetime does
_UTK_PER_SECOND = 24
_CARD = 80
_CUBE_KEYWORDS = {"OBS-MODE": "EOHAAOTN", "UTC_S": "EOHAUTCS", "UTC_E": "EOHAUTCE", "RA": "ATTRA", "DEC": "ATTDEC"}


def _text(header: Header, keyword: str) -> str | None:
    return str(header.get(keyword, "")).strip() or None


def _numbers(header: Header, *keywords: str) -> list[float] | None:
    """The values of all these keywords, or None if one is missing or not a number."""
    try:
        return [float(header[keyword]) for keyword in keywords]
    except (KeyError, TypeError, ValueError):
        return None


def _number(header: Header, keyword: str) -> float | None:
    return next(iter(_numbers(header, keyword) or []), None)


def _integer(header: Header, keyword: str) -> int | None:
    value = _number(header, keyword)
    return None if value is None or not abs(value) < 2**31 else int(value)


def _time(text: str | None, *forms: str) -> datetime | None:
    for form in forms:
        try:
            return datetime.strptime(text or "", form)
        except ValueError:
            continue
    return None


def file_date(text: str | None) -> datetime | None:
    """A DATE in any form of the FITS standard (4.0, section 9.1.1), or as ISO's yy/ddd; None if it is in none."""
    if not (match := _ISO_8601.fullmatch(text or "")):
        return _time(text, "%d/%m/%y", "%y/%j", "%d/%m/%Y")
    minute = _time(f"{match['day']} {match['minute'] or '00:00'}", "%Y-%m-%d %H:%M")
    seconds = float(match["seconds"] or 0)
    if minute is None or seconds >= 61:
        return None
    return minute + timedelta(seconds=min(seconds, 59.999999))  # datetime has no leap second


def _in_usual_terms(header: Header) -> Header:
    """The archive's CVF cubes have keywords of their own, and name neither telescope nor instrument."""
    if _text(header, "ORIGIN") != "IAS CVF pipeline" and _text(header, "OBS-MODE") != "C04":
        return header
    usual = {new: header[old] for old, new in _CUBE_KEYWORDS.items() if old in header}
    if name := _text(header, "FILENAME"):
        usual["FILENAME"] = name.rpartition("/")[2]
    if usual.get("EOHAUTCE") == usual.get("EOHAUTCS"):  # a copy of the start, and no end
        usual.pop("EOHAUTCE", None)
    return {"INSTRUME": "CAM", **header, **usual}


def product_name(header: Header, base_name: str) -> str:
    """The file's name in the archive. The header counts, since users rename files."""
    return (_text(header, "FILENAME") or base_name).upper().partition(".")[0]


def tdt_in(name: str) -> str | None:
    """The observation number within a file's name. Some services drop its leading zero."""
    match = re.search(r"(?<!\d)\d{7,8}(?!\d)", name)
    return match[0].zfill(8) if match else None


def is_of_observation(name: str) -> bool:
    """Whether a name is a product code with a TDT."""
    match = _NAME.fullmatch(name)
    return bool(match and match[2])


def identity(header: Header, base_name: str, given: tuple[str, str] | None = None) -> Row:
    """Name, product code, observation and version. `given` is the code and TDT of a file that has no usual name."""
    header = _in_usual_terms(header)
    if _text(header, "TELESCOP") != "ISO" and _text(header, "INSTRUME") not in _INSTRUMENTS.values():
        raise InputError(f"not an ISO product: its TELESCOP is {header.get('TELESCOP', 'missing')}")
    name = "".join(given) if given else product_name(header, base_name)
    if given:
        code, tdt = given
    elif match := _NAME.fullmatch(name):
        code, tdt = match[1] or match[3], match[2]
    else:
        raise InputError(
            f"{name!r} is not an ISO product name, such as LGER52301102; FILENAME should hold one. "
            "Give any other spectrum as --spectrum FILE --target NAME"
        )
    instrument = "CAM" if code == "CAMF" else _text(header, "INSTRUME")
    if instrument not in _INSTRUMENTS.values():
        instrument = _INSTRUMENTS.get((_text(header, "EOHAAOTN") or " ")[0])
    if f"raw_{code.lower()}" in KNOWN and instrument not in (None, _INSTRUMENTS.get(name[0], instrument)):
        raise InputError(
            f"its FILENAME is that of an {_INSTRUMENTS[name[0]]} product, but its INSTRUME is {instrument}"
        )
    return {
        "name": name,
        "code": code,
        "tdt": tdt,
        "instrument": instrument,
        "file_version": _integer(header, "FILEVERS"),
        "file_date": file_date(_text(header, "DATE")),
        "has_date": _text(header, "DATE") is not None,
        "simulated": is_simulated(header),
    }


def _observation_time(header: Header, keyword: str) -> datetime | None:
    text = _text(header, keyword)
    time = _time(text, "%y%j%H%M%S")
    if text and not time:
        raise InputError(f"{keyword} = {text!r} is not a time of the form yydddhhmmss")
    return time


def facts(header: Header) -> Row:
    """The columns of `observations` that this header gives."""
    header = _in_usual_terms(header)
    start = _observation_time(header, "EOHAUTCS")
    end = _observation_time(header, "EOHAUTCE")
    if start and end and end < start:
        raise InputError("by EOHAUTCS and EOHAUTCE, the observation ends before it starts")
    phase = _number(header, "TREFPHA1")
    bias = _numbers(header, *(f"LBIAS{name}" for name in DETECTORS))
    found: Row = {
        "aot": _text(header, "EOHAAOTN"),
        "target": _text(header, "OBJECT"),
        "ra": _number(header, "ATTRA"),
        "dec": _number(header, "ATTDEC"),
        "start_utc": start,
        "end_utc": end,
        "orbit_phase": None if phase is None else phase % 1,  # the whole part is the revolution
        "bias": bias and [_integer(header, f"LBIAS{name}") for name in DETECTORS],
        "attitude_type": _text(header, "ATTTYPE"),
        "attitude_error": _integer(header, "ATTERROR"),
    }
    if (seconds := _number(header, "TREFUTC1")) is None:
        return found
    reference = seconds + 1e-7 * (_number(header, "TREFUTC2") or 0)
    if start and (utk := _integer(header, "TREFUTK")) is not None:
        found["start_utk"] = round(utk + ((start - _UTC_ZERO).total_seconds() - reference) * _UTK_PER_SECOND)
    itk, tick = _numbers(header, "TREFITK", "TREFITKU") or (0, 0)
    if tick > 0:
        found |= {"itk_zero_utc": _UTC_ZERO + timedelta(seconds=reference - itk * tick), "itk_seconds": tick}
        times = _numbers(header, "TREFCOR1", "TREFCOR2", "TREFCOR3")
        if times is None and start and end:
            times = [(start + (end - start) * share - _UTC_ZERO).total_seconds() for share in (0, 0.5, 1)]
        if times and (velocity := _numbers(header, "TREFDOP1", "TREFDOP2", "TREFDOP3")):
            found |= {"velocity": velocity, "velocity_itk": [itk + (time - reference) / tick for time in times]}
    return found


def cards(hdus: HDUList, data: bytes, name: str) -> pa.Table:
    """Every card of every header."""
    rows: list[tuple[object, ...]] = []
    for number, hdu in enumerate(hdus):
        place = hdu.fileinfo()
        text = data[place["hdrLoc"] : place["datLoc"]].decode("latin-1")
        # A long string goes on in CONTINUE cards, which astropy counts as part of the first.
        images = re.findall(rf"(?s).{{{_CARD}}}(?:CONTINUE.{{{_CARD - 8}}})*", text)
        for position, (card, image) in enumerate(zip(hdu.header.cards, images, strict=False)):
            value = card_value(card)
            is_logical = isinstance(value, bool)
            rows.append(
                (
                    name,
                    number,
                    position,
                    card.keyword,
                    "FT"[value] if is_logical else None if value is None else str(value),
                    float(value) if isinstance(value, int | float) and not is_logical else None,
                    value if is_logical else None,
                    None if value is None else card.comment or None,
                    image.rstrip(" "),
                )
            )
    return conform(HEADERS, dict(zip(HEADERS.names, map(list, zip(*rows, strict=True)), strict=True)))
