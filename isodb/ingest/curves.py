"""What spectra and response curves share: finding their two columns, their units, and the rows that hold a point."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy import units

from isodb.algorithms.arrays import Bools, Floats
from isodb.errors import InputError, UsageError
from isodb.files import text
from isodb.files.account import Account
from isodb.files.tables import UserTable, parse_unit
from isodb.ingest.choices import Chosen, NoSuchColumnsError, best_match
from isodb.schema.columns import DOUBLE, Column

# Patterns of column names without their units, in order of preference.
WAVELENGTH = (
    r"wave_?length|wave|wav|wl|lambda|lam|microns?|um|swaawave|lsanwav",
    r"wave_?lengths|wavelen|wavel|wvl|wlen|lmbda|spectral_axis|angstroms?|nm|\u03bb|(obs_?)?(wave|wavelength|lambda)(_?obs)?",
    r"frequency|freq|nu|wave_?number",
)
FLUX = (
    r"flux|flux_?density|f_?nu|f_?lam|f_?lambda|jy|swaaflux|lsanflx",
    r"s_?nu|fluxes|flx|fdens|(surface_)?brightness|intensity|i_?nu|mjy|f|s",
)
ERROR = (
    r"(flux|flux_density|f_?nu|f_?lam|f_?lambda|f|s)_?(err|error|unc|uncert|uncertainty|sig|sigma|std|stdev|rms)",
    r"(e|d|err|error|sig|sigma|unc|delta)_?(flux|f_?nu|f_?lam|f_?lambda|f|s|s_?nu)",
    r"(spectroscopic_|stat_?|statistical_)?(err|errors?|unc|uncert|uncertaint(y|ies))|sig|sigma|std|stdv|std_?dev|stdev|swaastdv",
    r"rms|noise|(flux_?)?(var|variance|ivar)",
)
RESPONSE = (r"response|transmission|throughput", r"trans|transmittance|resp|efficiency|sensitivity|qe|rsr|pass|t|r|s")
FLAG = (r"(flux_?)?(flag|flags|mask|masked|dq|quality|qual|bad|bit_flag)",)
VALID = (r"valid|good|ok",)
# For telling a header from a title. Single letters would mislead.
NAMES = frozenset(
    {"wavelength", "wave", "wav", "wl", "lambda", "lam", "micron", "microns", "um", "frequency", "freq", "wavenumber"}
    | {"flux", "flux_density", "flux_jy", "fnu", "f_nu", "flam", "flambda", "f_lambda", "jy", "flag", "mask"}
    | {"flux_err", "flux_error", "error", "err", "e_flux", "sigma", "uncertainty", "stdv"}
    | {"response", "transmission", "throughput"}
)

_UNIT_IN_NAME = re.compile(r"(.+?)(?:_?/_?(.+)|_in_(.+)|_(um|microns?|nm|aa|ang|angstroms?|[mug]?hz|[mu]?jy))")
_UNITS_AS_NAMES = {"aa": "Angstrom", "hz": "Hz", "ghz": "GHz", "mjy": "mJy", "ujy": "uJy", "mhz": ""}
_FILL = re.compile(r"-99+(\.9*0*)?|99999+(\.9*0*)?|-32768\.0")
_USUAL_RANGE = (0.1, 1e4)  # um


class Curve(NamedTuple):
    """The points of a table, in order of wavelength."""

    wavelength: Floats  # um
    values: Floats  # in the column's own unit
    rows: np.ndarray  # of the table


def bare(name: str) -> str:
    """A column's name without a unit at its end, as in flux_jy or lambda/um."""
    return match[1] if (match := _UNIT_IN_NAME.fullmatch(name)) else name


def stated_unit(table: UserTable, name: str) -> str:
    """The unit that a file gives a column, or that its name holds; empty if there is none."""
    match = _UNIT_IN_NAME.fullmatch(f"x_{name}" if name in ("um", "micron", "microns", "nm", "jy") else name)
    in_name = (match[2] or match[3] or match[4]) if match else ""
    # Names have lost their capitals, so that only the units whose case is plain can be taken from them.
    is_plain = _UNIT_IN_NAME.fullmatch(f"x_{in_name}") and not re.search("[/_]", in_name)
    return table.units.get(name) or (_UNITS_AS_NAMES.get(in_name, in_name) if is_plain else "")


def spectral_unit(given: str) -> Any:
    """As `parse_unit`, where A can only be the Angstrom."""
    return parse_unit(re.sub(r"(?<![A-Za-z])A(?![A-Za-z])", "Angstrom", given))


def unit_of(table: UserTable, name: str, given: str | None, option: str, account: Account) -> Any:
    """A column's astropy unit, from the file or from the user's `option`, which must not contradict it."""
    stated = stated_unit(table, name)
    if not given:
        try:
            return spectral_unit(stated)
        except InputError as error:
            raise InputError(f"{error}, in column {name}; {option} can say what it means") from None
    try:
        unit = spectral_unit(given)
    except InputError as error:
        raise UsageError(f"{option}: {error}") from None
    try:
        own = spectral_unit(stated) if stated else unit
    except InputError:
        account.notes.append(f"the unit of {name}, {stated!r}, is not understood; {option} {given} is taken for it")
        return unit
    if own != unit:
        raise UsageError(f"the file says that {name} is in {stated}, but {option} says {given}")
    return unit


def ask_for_units(table: UserTable, names: Sequence[str], given: Sequence[str | None]) -> None:
    """Raise UsageError, with all the options that are needed, unless the units of wavelength and flux are known."""
    options = ("--wavelength-unit (such as um)", "--flux-unit (such as Jy or 'W cm-2 um-1')")
    parts = zip(options, names, given, strict=False)
    if lacking := [option for option, name, unit in parts if not (unit or stated_unit(table, name))]:
        raise UsageError(f"the file does not state its units; give {' and '.join(lacking)}")


def numbers(table: UserTable, name: str) -> Floats:
    """A column as the file has it, with NaN for what is missing, infinite or overflowed into stars."""

    def is_void(cell: object) -> bool:
        if isinstance(cell, str):
            return bool(re.fullmatch(r"(?i)[+-]?inf(inity)?|\*+", cell))
        return isinstance(cell, float) and math.isinf(cell)

    own = replace(table, columns={name: [None if is_void(cell) else cell for cell in table.columns[name]]})
    return np.array(own.values(Column(name, DOUBLE, "", optional=True)), float)


def is_fill(values: Floats) -> Bools:
    """Which values stand for none: -99, -999.9 and their kin, 99999, or the largest that a type holds."""
    suspects = np.unique(values[(values <= -99) | (values >= 99999)])
    fills = [value for value in suspects.tolist() if _FILL.fullmatch(f"{value:.7g}" if value % 1 else str(value))]
    # Luminosities and frequencies are large too, but not so far beyond the rest.
    known = np.abs(values[np.isfinite(values)])
    is_huge = (np.abs(values) >= 1e20) & (np.abs(values) > 1e15 * np.percentile(known, 25)) if known.any() else False
    return np.isin(values, fills) | is_huge


def _holds_numbers(table: UserTable, name: str) -> bool:
    cells = [cell for cell in table.columns[name][:200] if cell not in (None, "")]
    return 2 * sum(text.is_numeric(cell) if isinstance(cell, str) else True for cell in cells) >= max(len(cells), 1)


def _is_sorted(table: UserTable, name: str) -> bool:
    with suppress(InputError):
        steps = np.diff(numbers(table, name))
        return bool(max((steps > 0).sum(), (steps < 0).sum()) >= 0.9 * len(steps))
    return False


def _with_unit_of(table: UserTable, unit: Any, equivalencies: Any) -> list[str]:
    found = []
    for name in table.columns:
        with suppress(InputError):
            stated = stated_unit(table, name)
            if stated and spectral_unit(stated).is_equivalent(unit, equivalencies):
                found.append(name)
    return found


def _is_named_otherwise(name: str) -> bool:
    return any(
        re.fullmatch(pattern, bare(name)) for pattern in (*WAVELENGTH, *FLUX[:1], *RESPONSE[:1], *ERROR, *FLAG, *VALID)
    )


def _by_name(table: UserTable, chosen: Chosen, role: str, patterns: Sequence[str]) -> str | None:
    """The column that its name, or else its unit, marks for a role."""
    if role in chosen:
        return chosen[role]
    free = replace(table, columns={name: own for name, own in table.columns.items() if name not in chosen.values()})
    found = best_match(free, patterns, bare)
    if not found and role == "wavelength":
        found = _with_unit_of(free, units.um, units.spectral())
        found = found if len(found) == 1 else []  # of several lengths, none need be a wavelength
    elif not found and role == "flux":
        found = _with_unit_of(free, units.Jy, units.spectral_density(1 * units.um))
        found = [name for name in found if not re.search("err|unc|sig|std|rms|noise|^e_", name)]
    if len(found) > 1 or (found and found[0] in table.repeated):
        names = " or ".join(
            [*found, *(name for name in free.columns if re.fullmatch(rf"{re.escape(found[0])}_\d+", name))]
        )
        raise UsageError(f"the {role} could be {names}; choose with --columns {role}=NAME")
    return found[0] if found else None


def _named_columns(table: UserTable, chosen: Chosen, role: str, patterns: Sequence[str]) -> list[str | None]:
    wavelength = _by_name(table, chosen, "wavelength", WAVELENGTH)
    return [wavelength, _by_name(table, chosen | {"wavelength": wavelength}, role, patterns)]


def two_columns(table: UserTable, chosen: Chosen, role: str, patterns: Sequence[str]) -> tuple[str, str]:
    """The columns of wavelength and of `role`: the user's, those that are named so, or else the first two of numbers.

    Raises UsageError where two readings are possible.
    """
    numeric = [name for name in table.columns if _holds_numbers(table, name)]
    named = _named_columns(table, chosen, role, patterns)
    is_unnamed = not table.has_names or table.header_is_comment
    rest = [name for name in numeric if name not in (*named, *chosen.values())]
    rest = rest if is_unnamed else [name for name in rest if not _is_named_otherwise(name)]
    needed = named.count(None)
    is_clear = (
        len(rest) >= needed
        if is_unnamed
        else len(rest) == needed and (needed < 2 or (len(table.columns) == 2 and not table.name))
    )
    if needed and not is_clear:
        lacking = role if named[0] else "wavelength"
        raise NoSuchColumnsError(f"cannot tell which of {', '.join(table.columns)} is the {lacking}; give --columns")
    wavelength = named[0] or rest.pop(0)
    value = named[1] or rest.pop(0)
    if not chosen.keys() & {"wavelength", role}:
        is_doubtful = table.header_is_comment or needed > 0
        if is_doubtful and len(numeric) > 1 and [wavelength, value] != numeric[:2]:
            _refuse_unless_heading(table, numeric, wavelength, value)
        if not named[0] and rest and len(table) > 2 and _counts_rows(numbers(table, wavelength)):
            raise UsageError(
                "its first column may count the rows, or be the wavelength; give --columns 2,3 or --columns 1,2"
            )
    return wavelength, value


def _counts_rows(values: Floats) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _refuse_unless_heading(table: UserTable, numeric: list[str], wavelength: str, value: str) -> None:
    """A comment, or a line with one known name, overrules the usual order only if it cannot be mere words."""
    names = list(table.columns)
    up_to_both = names[: max(names.index(wavelength), names.index(value)) + 1]
    is_heading = all(
        _is_named_otherwise(name) or table.units.get(name) or name not in numeric
        for name in up_to_both
        if name != value or name == numeric[0]
    )
    is_sorted, is_first_sorted = _is_sorted(table, wavelength), _is_sorted(table, numeric[0])
    if (is_sorted and not is_first_sorted) or (is_heading and (is_sorted or not is_first_sorted)):
        return
    one, other = (",".join(str(names.index(name) + 1) for name in pair) for pair in ((wavelength, value), numeric[:2]))
    raise UsageError(
        f"the line above the rows ({' '.join(names)}) may name the columns, or be mere words; "
        f"give --columns {one} or --columns {other}"
    )


def unrolled(table: UserTable) -> UserTable:
    """A row for each point, where the file has a whole array of them in a cell."""
    lengths = {
        name: [len(cell) for cell in cells]
        for name, cells in table.columns.items()
        if cells and all(isinstance(cell, list) for cell in cells)
    }
    axis = best_match(replace(table, columns={name: table.columns[name] for name in lengths}), WAVELENGTH, bare)
    if not axis:
        return table
    alike = [name for name in lengths if lengths[name] == lengths[axis[0]]]
    return replace(table, columns={name: [value for cell in table.columns[name] for value in cell] for name in alike})


def read_curve(table: UserTable, names: tuple[str, str], unit: Any, is_flagged: Bools, account: Account) -> Curve:
    """The points of two columns, whose first has `unit`. Rows that hold none are counted in the `account`."""
    given, values = (numbers(table, name) for name in names)
    reasons = {
        "that the file's own flags reject": is_flagged,
        "that lack a value": np.isnan(given) | np.isnan(values),
        "with a fill value, such as -999 or a wavelength of 0": is_fill(values)
        | (given == 0)
        | (is_fill(given) & (given < 0)),
    }
    is_kept = np.ones(len(table), bool)
    for reason, is_hit in reasons.items():
        account.leave_out((is_hit & is_kept).sum(), reason)
        is_kept &= ~is_hit
    rows = np.flatnonzero(is_kept)
    if len(negative := rows[given[rows] < 0]):
        raise InputError(f"{table.place(negative[0])}: {names[0]} {given[negative[0]]:g} is negative")
    try:
        wavelength = (given[rows] * unit).to_value(units.um, units.spectral())
    except units.UnitsError:
        raise UsageError(f"{unit} does not convert to um") from None
    if len(np.unique(wavelength)) < 2:
        raise InputError("has fewer than two usable points")
    order = np.argsort(wavelength, kind="stable")
    first, last = wavelength[order[[0, -1]]]
    is_usual = last > _USUAL_RANGE[0] and first < _USUAL_RANGE[1]
    account.notes.append(f"it runs from {first:.6g} to {last:.6g} um" + ": check the unit" * (not is_usual))
    return Curve(wavelength[order], values[rows[order]], rows[order])
