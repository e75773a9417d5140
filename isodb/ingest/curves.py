"""What spectra and response curves share: finding their two columns, their units, and the rows that hold a point."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from astropy import units

from isodb.algorithms.arrays import Bools, Floats
from isodb.errors import InputError, UsageError
from isodb.files import limits, text
from isodb.files.account import Account
from isodb.files.tables import UserTable
from isodb.ingest import headings
from isodb.ingest.choices import Chosen, NoSuchColumnsError, best_match
from isodb.ingest.fill_values import is_fill
from isodb.ingest.headings import bare, spectral_unit, stated_unit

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


class Curve(NamedTuple):
    """The points of a table, in order of wavelength."""

    wavelength: Floats  # um
    values: Floats  # in the column's own unit
    rows: np.ndarray  # of the table


def unit_of(table: UserTable, name: str, role: str, given: str | None, chosen: Chosen, account: Account) -> Any:
    """The astropy unit of the column of wavelengths or fluxes. A heading that may mean something else is refused."""
    headings.check_factor(table, name, given, f"--{role}-unit", role in chosen)
    if not (given or role in chosen):
        headings.check_words(table, name, role)
    unit = headings.unit_of(table, name, given, f"--{role}-unit", account)
    account.take(role, name, unit=f"in {unit}")
    return unit


def ask_for_units(table: UserTable, names: Sequence[str], given: Sequence[str | None]) -> None:
    """Raise UsageError, with all the options that are needed, unless the units of wavelength and flux are known."""
    options = ("--wavelength-unit (such as um)", "--flux-unit (such as Jy or 'W cm-2 um-1')")
    parts = zip(options, names, given, strict=False)
    if lacking := [option for option, name, unit in parts if not (unit or stated_unit(table, name))]:
        raise UsageError(f"the file does not state its units; give {' and '.join(lacking)}")


def _holds_numbers(table: UserTable, name: str) -> bool:
    cells = table.columns[name].head(200).drop_nulls().to_list()
    return 2 * sum(text.is_numeric(cell) if isinstance(cell, str) else True for cell in cells) >= max(len(cells), 1)


def _is_sorted(table: UserTable, name: str) -> bool:
    with suppress(InputError):
        steps = np.diff(table.numbers(name))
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
        if not named[0] and rest and len(table) > 2 and _counts_rows(table.numbers(wavelength)):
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
    lists = {name: cells for name, cells in table.columns.items() if cells.dtype == pl.List and len(cells)}
    if not (axis := best_match(replace(table, columns=lists), WAVELENGTH, bare)):
        return table
    lengths = lists[axis[0]].list.len()
    limits.check_shape(int(lengths.sum()))
    alike = {name: cells for name, cells in lists.items() if cells.list.len().equals(lengths)}
    return replace(table, columns={name: cells.explode(empty_as_null=False) for name, cells in alike.items()})


def read_curve(
    table: UserTable, names: tuple[str, str], unit: Any, rejected: dict[str, Bools], account: Account
) -> Curve:
    """The points of two columns, whose first has `unit`. Rows that hold none are counted in the `account`.

    `rejected` has more such rows, by reason. Points at one wavelength keep their order along the curve.
    """
    given, values = map(table.numbers, names)
    reasons = rejected | {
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
    along = np.arange(len(rows)) * (1 if wavelength[-1] >= wavelength[0] else -1)
    order = np.lexsort([along, wavelength])
    first, last = wavelength[order[[0, -1]]]
    account.notes.append(f"it runs from {first:.6g} to {last:.6g} um")
    return Curve(wavelength[order], values[rows[order]], rows[order])
