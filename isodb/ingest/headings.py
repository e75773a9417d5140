"""The unit of a user's column: from its heading, the file or the user. No word of a heading is passed over."""

import re
from typing import Any

from isodb.errors import InputError, UsageError
from isodb.files.account import Account
from isodb.files.tables import UserTable, parse_unit

_UNIT_IN_NAME = re.compile(r"(.+?)(?:_?/_?(.+)|_in_(.+)|_(um|microns?|nm|aa|ang|angstroms?|[mug]?hz|[mu]?jy))")
_UNITS_AS_NAMES = {"aa": "Angstrom", "hz": "Hz", "ghz": "GHz", "mjy": "mJy", "ujy": "uJy", "mhz": ""}
_LOGARITHM = re.compile(r"(?<![a-z])(a?log|(lg|ln|dex|db|(ab|st|vega)?mags?|magnitudes?)(?![a-z]))|log(10)?$")
_FACTOR = re.compile(
    r"\d[ed][+_]?\d|10\W*[\^*_\u207b\u00b9\u00b2\u00b3\u2070-\u2079]|((?<![a-z])x|[*/\u00d7^])[_(]*\d|0{3}|^\d+_?/"
)
# Words that say nothing of how the values relate to their unit.
_HARMLESS = re.compile(
    r"(wave|lambda|lam|lmbda|freq|micron|angstrom|flux|flx|dens|bright|intens|obs|spec|calib|meas|col|val|corr|dered)[a-z]*"
    r"|(nu|lam|lambda)?[fis](nu|lam|lambda|dens)?|[xywl]|wa?vl?|w[lv]en|wl|nu|um|nm|m?jy|(swaa|lsan)(wave?|flu?x)"
    r"|length|number|axis|surface|total|mean|average|median|model|data|signal|source|star|target|rest|vacuum|final|iso"
    r"|sws|lws|of|the|in|[\u03bb\u03bd]|f[\u03bb\u03bd]"
)


def bare(name: str) -> str:
    """A column's name without a unit at its end, as in flux_jy or lambda/um."""
    return match[1] if (match := _UNIT_IN_NAME.fullmatch(name)) else name


def stated_unit(table: UserTable, name: str) -> str:
    """The unit that a file gives a column, or that its name holds; empty if there is none."""
    match = _UNIT_IN_NAME.fullmatch(f"x_{name}" if name in ("um", "micron", "microns", "nm", "jy") else name)
    in_name = (match[2] or match[3] or match[4]) if match else ""
    if table.units.get(name) or not _UNIT_IN_NAME.fullmatch(f"x_{in_name}") or re.search("[/_]", in_name):
        return table.units.get(name, "")
    # Names have lost their capitals, which tell mega from milli.
    return next(iter(re.findall("MJy|MHz", table.headings.get(name, ""))), _UNITS_AS_NAMES.get(in_name, in_name))


def spectral_unit(given: str) -> Any:
    """As `parse_unit`, where A can only be the Angstrom."""
    return parse_unit(re.sub(r"(?<![A-Za-z])A(?![A-Za-z])", "Angstrom", given))


def _words(table: UserTable, name: str) -> str:
    """A column's name, with what stands in place of its unit if that is none."""
    unit = table.units.get(name, "")
    try:
        return name if not unit or unit in ("Jy", "%") or spectral_unit(unit) is not None else ""
    except InputError:
        return f"{name}_{unit.lower().replace('-', '_').replace(' ', '_')}"


def check_linear(table: UserTable, name: str) -> None:
    """Raise InputError if a heading speaks of a logarithm."""
    if _LOGARITHM.search(_words(table, name)):
        raise InputError(f"the heading of {name} speaks of a logarithm or magnitude; isodb takes linear values only")


def check_factor(table: UserTable, name: str, given: str | None, option: str, is_chosen: bool = False) -> None:
    """Raise unless a heading is free of logarithms and factors, or the unit that the user has `given` settles those.

    Some write 1e18 for what the values were multiplied by, and others for what they are to be multiplied by.
    """
    check_linear(table, name)
    if _FACTOR.search(_words(table, name)) and not (given and (is_chosen or re.match(r"\s*[\d.]", given))):
        raise UsageError(f"the heading of {name} has a factor; give {option} with the factor, as in '1e-18 W/cm2/um'")


def check_words(table: UserTable, name: str, role: str) -> None:
    """Raise UsageError if the name of a column that nobody chose has a word that may change what its values mean."""
    words = re.findall(r"[^\W\d_]+", bare(name) if stated_unit(table, name) and not table.units.get(name) else name)
    if unknown := [word for word in words if not _HARMLESS.fullmatch(word)]:
        raise UsageError(
            f"the word {unknown[0]!r} in the heading of {name} is not understood; "
            f"if that column is the {role} in its unit, give --columns {role}={name}"
        )


def unit_of(table: UserTable, name: str, given: str | None, option: str, account: Account) -> Any:
    """A column's astropy unit: the one that the user has `given` with an `option`, or else the file's."""
    stated = stated_unit(table, name)
    try:
        unit = spectral_unit(given or stated)
    except InputError as error:
        if given:
            raise UsageError(f"{option}: {error}") from None
        raise InputError(f"{error}, in column {name}; {option} can say what it means") from None
    if given and stated and stated not in (given, str(unit)):
        account.notes.append(f"the file says that {name} is in {stated}; {option} {given} overrules it")
    return unit
