"""Users' spectra."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from astropy import units

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.binning import Points
from isodb.errors import InputError, UsageError
from isodb.files import text
from isodb.files.account import Account
from isodb.files.formats import read_tables
from isodb.files.sources import Source
from isodb.files.tables import UserTable, parse_unit
from isodb.ingest import choices, curves, headings, iso_columns
from isodb.ingest.curves import Curve
from isodb.ingest.fill_values import is_fill
from isodb.ingest.user_tables import UserFile
from isodb.pipeline.spectra.binned import on_grid
from isodb.schema.spectra import SPECTRA, SPECTRA_BINNED
from isodb.store.tables import conform

_ROLES = ("wavelength", "flux", "error", "flag", "valid")
_UNSET = {"false", "f", "no", "n"}


@dataclass(frozen=True)
class SpectrumOptions:
    """What the user says of a spectrum; see `Archive.ingest_spectrum`."""

    flux_unit: str | None = None
    wavelength_unit: str | None = None
    columns: choices.Given = None
    instrument: str | None = None
    position: tuple[float, float] | None = None
    solid_angle: str | float | None = None
    table: str | int | None = None


class _Columns(NamedTuple):
    wavelength: str
    flux: str
    error: str | None
    chosen: choices.Chosen  # by the user


def _columns(table: UserTable, wished: dict[str, str]) -> _Columns:
    chosen = choices.resolve(table, wished)
    wavelength, flux = curves.two_columns(table, chosen, "flux", curves.FLUX)
    errors = [name for name in choices.best_match(table, curves.ERROR, headings.bare) if name not in (wavelength, flux)]
    # An error column that the file names belongs to the flux that it names, and perhaps not to the user's choice.
    is_named = "flux" not in chosen or flux in choices.best_match(table, curves.FLUX, headings.bare)
    if is_named and "error" not in chosen and (len(errors) > 1 or table.repeated & set(errors)):
        raise UsageError(f"the error could be {' or '.join(errors)}; choose with --columns error=NAME, or error=none")
    return _Columns(wavelength, flux, chosen.get("error", errors[0] if errors and is_named else None), chosen)


def _is_set(cell: object) -> bool:
    if not isinstance(cell, str):
        return bool(cell)
    word = cell.strip().lower()
    return not (text.is_missing(word) or word in _UNSET or (text.is_numeric(word) and not word.strip("+-0.,")))


def _flagged(table: UserTable, names: _Columns, account: Account) -> Bools:
    """The rows that ESA's status words reject, that have a flag or mask other than 0, or that are not `valid`."""
    is_flagged = np.zeros(len(table), bool)
    words = iso_columns.status_words(table)
    if words and "flag" not in names.chosen:
        account.take("flags", *words, unit="with ESA's meanings")
        is_flagged |= ~iso_columns.is_usable(table)
    for role, patterns, meaning in (("flag", curves.FLAG, "0 is good"), ("valid", curves.VALID, "0 is bad")):
        known = [
            name
            for name in choices.best_match(table, patterns)
            if name not in (*words, *names[:3], *names.chosen.values())
        ]
        for name in filter(None, [names.chosen[role]] if role in names.chosen else known):
            is_hit = np.array(list(map(cache(_is_set), table.cells(name))), bool) == (role == "flag")
            if role not in names.chosen and 2 * is_hit.sum() > len(table):
                other = "valid" if role == "flag" else "flag"
                raise UsageError(
                    f"the column {name} would reject {is_hit.sum()} of {len(table)} rows, and may mean the opposite; "
                    f"give --columns {role}={name}, {other}={name}, or {role}=none to ignore it"
                )
            account.take(role, name, unit=meaning)
            is_flagged |= is_hit
    return is_flagged


def _solid_angle(given: str | float) -> Any:
    try:
        angle = parse_unit(str(given))
        steradians = float(angle.to("" if angle.is_equivalent("") else "sr"))
    except (InputError, ValueError):
        steradians = np.nan
    if not 0 < steradians <= 4 * np.pi:
        raise UsageError(f"--solid-angle takes steradians, or a value such as '280 arcsec2', not {given!r}")
    return steradians * units.sr


def _to_jansky(unit: Any, wavelength: Floats, solid_angle: str | float | None) -> Floats:
    """The factors, at these wavelengths in um, for a flux density or a surface brightness in `unit`."""
    density = units.spectral_density(wavelength * units.um)
    ones = np.ones(len(wavelength)) * unit
    if isinstance(unit, units.FunctionUnitBase) or unit.is_equivalent(units.mag):
        raise UsageError(f"its fluxes are in {unit}; isodb takes no magnitudes or logarithms")
    if unit.is_equivalent(units.Jy, density):
        if solid_angle is not None:
            raise UsageError(f"--solid-angle is for a surface brightness, which {unit} is not")
        return np.asarray(ones.to_value(units.Jy, density))
    if not (unit * units.sr).is_equivalent(units.Jy, density):
        raise UsageError(f"{unit} does not convert to Jy")
    if solid_angle is None:
        raise UsageError(f"{unit} is a surface brightness; give --solid-angle, in sr or as in '280 arcsec2'")
    return np.asarray((ones * _solid_angle(solid_angle)).to_value(units.Jy, density))


def _errors(
    table: UserTable, names: _Columns, flux_unit: Any, curve: Curve, options: SpectrumOptions
) -> tuple[Floats, str]:
    """In Jy, with NaN for those that are not positive, and how they were taken. NaN too if they are no flux's."""
    name = names.error or ""
    values = table.numbers(name)
    values = np.where(is_fill(values) | ~(values > 0), np.nan, values)[curve.rows]
    headings.check_factor(table, name, options.flux_unit, "--flux-unit", "error" in names.chosen)
    stated = headings.stated_unit(table, name)
    of_flux = headings.stated_unit(table, names.flux)
    power = -2 if name.endswith("ivar") else 2 if name.endswith(("var", "variance")) else 1
    unit = headings.spectral_unit(stated) ** (1 / power) if stated not in ("", of_flux) else flux_unit
    with suppress(InputError):  # where the user overrules the flux's unit, that of its error follows
        unit = flux_unit if of_flux and unit == headings.spectral_unit(of_flux) else unit
    if unit.is_equivalent("V/s") and "error" not in names.chosen:  # as in ESA's SWAA
        return values * np.nan, f"in {unit}, which is not the flux's error, so it is left out"
    values = values ** (1 / power)
    how = {1: "", 2: "as a variance, ", -2: "as an inverse variance, "}[power] + f"in {unit}"
    if unit.is_equivalent(units.percent):
        values, unit = np.abs(curve.values) * values * unit.to(""), flux_unit
    return values * _to_jansky(unit, curve.wavelength, options.solid_angle), how


def _points(table: UserTable, names: _Columns, options: SpectrumOptions, account: Account) -> Points:
    curves.ask_for_units(table, names[:2], [options.wavelength_unit, options.flux_unit])
    axis = curves.unit_of(table, names.wavelength, "wavelength", options.wavelength_unit, names.chosen, account)
    unit = curves.unit_of(table, names.flux, "flux", options.flux_unit, names.chosen, account)
    rejected = {"that the file's own flags reject": _flagged(table, names, account)}
    if names.error:
        is_empty = (table.numbers(names.flux) == 0) & (table.numbers(names.error) == 0)
        rejected["that are empty, with flux and error 0"] = is_empty
    curve = curves.read_curve(table, names[:2], axis, rejected, account)
    flux = curve.values * _to_jansky(unit, curve.wavelength, options.solid_angle)
    error = np.full(len(flux), np.nan)
    if names.error:
        try:
            error, how = _errors(table, names, unit, curve, options)
        except (InputError, UsageError) as cause:
            raise type(cause)(f"the errors in {names.error}: {cause}; --columns error=none ignores them") from None
        account.take("error", names.error, unit=how)
        if 0 < (n_missing := np.isnan(error).sum()) < len(error):
            account.notes.append(f"{n_missing} points have no error")
    elif len(table.columns) > len(account.used):
        account.notes.append("no errors were read; --columns error=NAME takes them from a column")
    return Points(curve.wavelength, flux, error)


def _position(table: UserTable, given: tuple[float, float] | None) -> tuple[float | None, float | None]:
    ra, dec = given or (table.meta.get("ATTRA"), table.meta.get("ATTDEC"))
    if given and not (0 <= given[0] <= 360 and abs(given[1]) <= 90):
        raise UsageError("a position is right ascension and declination, in degrees")
    return (ra, dec) if isinstance(ra, int | float) and isinstance(dec, int | float) else (None, None)


def read_spectrum(source: Source, target: str, options: SpectrumOptions) -> UserFile:
    """A spectrum for each table of the file. Where there are several, each has its number after the file's name."""
    wished = choices.wishes(options.columns, _ROLES, in_order=3)
    tables = read_tables(source, curves.NAMES | choices.headings(wished))
    tables = [iso_columns.with_units(curves.unrolled(table)) for table in tables]
    found, notes = choices.usable(tables, options.table, lambda table: _columns(table, wished))
    name = PurePosixPath(source.name).name
    spectra, binned, accounts = [], [], []
    for number, names in found.items():
        table = tables[number - 1]
        accounts.append(Account(source.name + f", {choices.title(number, table)}" * (len(tables) > 1), table))
        points = _points(table, names, options, accounts[-1])
        whose = {"spectrum": f"{name}[{number}]" if len(found) > 1 else name, "target": target}
        labels = {key: pa.repeat(value, len(points.flux)) for key, value in whose.items()}
        values = {"wavelength": points.wavelength, "flux_jy": points.flux, "flux_err_jy": points.error}
        spectra.append(conform(SPECTRA, {**labels, **values}))
        ra, dec = _position(table, options.position)
        instrument = options.instrument or str(table.meta.get("INSTRUME", "")).strip() or None
        described = {key: [own] for key, own in (whose | {"instrument": instrument, "ra": ra, "dec": dec}).items()}
        binned.append(
            conform(SPECTRA_BINNED, described | on_grid(points, np.array([0, len(points.flux)]), np.arange(2)))
        )
    accounts[-1].notes += notes
    stored = {SPECTRA.name: pa.concat_tables(spectra), SPECTRA_BINNED.name: pa.concat_tables(binned)}
    simulated = any(table.simulated for table in tables)
    return UserFile("spectrum", f"{target}: {name}", source, stored, simulated, accounts)
