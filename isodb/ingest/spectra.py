"""Users' spectra and band response curves."""

import logging
import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
from astropy import units

from isodb.algorithms.binning import Points, bin_spectrum
from isodb.errors import InputError, UsageError
from isodb.files.sources import Source
from isodb.files.tables import UserTable, parse_unit, read_table
from isodb.files.text import name_and_unit
from isodb.ingest.user_tables import UserFile
from isodb.schema.columns import DOUBLE, Column
from isodb.schema.spectra import BANDS, SPECTRA, SPECTRA_BINNED
from isodb.store.parquet import conform

log = logging.getLogger(__name__)

_WAVELENGTHS = ("wavelength", "wave", "wav", "wl", "lambda", "lam", "micron", "microns", "um", "frequency", "freq")
_FLUXES = ("flux", "flux_density", "flux_jy", "fnu", "f_nu", "flam", "flambda", "f_lambda", "jy")
_ERRORS = (
    "flux_err",
    "flux_error",
    "flux_err_jy",
    "error",
    "err",
    "e_flux",
    "sigma",
    "uncertainty",
    "spectroscopic_error",
)
_RESPONSES = ("response", "transmission", "throughput")
_SUFFIX_UNITS = {"um": "um", "micron": "um", "microns": "um", "jy": "Jy"}
_LIMITS = (0.1, 1e4)  # um; beyond them the unit is likely to be wrong


def _names(table: UserTable, given: Sequence[str] | None, *kinds: tuple[str, ...]) -> list[str | None]:
    """The columns to read, one of each kind; the first two are needed."""
    if given:
        by_number = {str(number): name for number, name in enumerate(table.columns, 1)}
        names = [by_number.get(name.strip(), name_and_unit(name)[0]) for name in given]
        if not 2 <= len(names) <= len(kinds) or not set(names) <= set(table.columns):
            raise UsageError(f"--columns takes 2 to {len(kinds)} names or numbers from: {', '.join(table.columns)}")
        return [*names, None][: len(kinds)]
    if list(table.columns)[:2] == ["column1", "column2"]:
        if len(table.columns) > 2:
            log.info("Read columns 1 and 2 of %d; --columns chooses others", len(table.columns))
        return ["column1", "column2", None][: len(kinds)]
    found: list[str | None] = []
    for kind in kinds:
        exact = [name for name in table.columns if name in kind]
        matches = exact or [name for name in table.columns if re.sub(r"_(um|microns?|jy)$", "", name) in kind]
        if len(matches) != 1 and len(found) < 2:
            raise UsageError(f"cannot tell which of {', '.join(table.columns)} is the {kind[0]}; give --columns")
        found.append(matches[0] if len(matches) == 1 else None)
    return found


def _stated(table: UserTable, name: str | None) -> str:
    return table.units.get(name or "") or _SUFFIX_UNITS.get((name or "").rpartition("_")[2], "")


def _ask_for_units(table: UserTable, names: list[str | None], *given: str | None) -> None:
    options = ("--wavelength-unit (such as um)", "--flux-unit (such as Jy or 'W cm-2 um-1')")
    lacking = [
        option for option, name, unit in zip(options, names, given, strict=False) if not (unit or _stated(table, name))
    ]
    if lacking:
        raise UsageError(f"the file does not state its units; give {' and '.join(lacking)}")


def _unit(table: UserTable, name: str, given: str | None, option: str) -> Any:
    stated = _stated(table, name)
    if not given:
        return parse_unit(stated)
    try:
        unit = parse_unit(given)
    except InputError as error:
        raise UsageError(f"{option}: {error}") from None
    try:
        own = parse_unit(stated) if stated else unit
    except InputError:
        log.warning("The unit of %s, %r, is not understood; %s %s is taken for it", name, stated, option, given)
        return unit
    if own != unit:
        raise UsageError(f"the file says that {name} is in {stated}, but {option} says {given}")
    return unit


def _values(table: UserTable, name: str) -> np.ndarray:
    return np.array(table.values(Column(name, DOUBLE, "", optional=True)), float)


def _convert(quantity: Any, unit: Any, equivalencies: Any) -> np.ndarray:
    try:
        with np.errstate(divide="ignore"):
            return quantity.to_value(unit, equivalencies)
    except units.UnitsError:
        raise UsageError(f"{quantity.unit} does not convert to {unit}") from None


def _curve(table: UserTable, names: list[str | None], wavelength_unit: str | None) -> tuple[np.ndarray, ...]:
    """Wavelengths in um, ascending, the values there, and their rows. Rows without both are left out."""
    assert names[0] and names[1]
    unit = _unit(table, names[0], wavelength_unit, "--wavelength-unit")
    wavelength = _convert(_values(table, names[0]) * unit, units.um, units.spectral())
    values = _values(table, names[1])
    rows = np.flatnonzero(~np.isnan(wavelength) & ~np.isnan(values))
    rows = rows[np.argsort(wavelength[rows], kind="stable")]
    if len(np.unique(wavelength[rows])) < 2:
        raise InputError("has fewer than two usable points")
    for row in rows[[0, -1]]:
        if not _LIMITS[0] <= wavelength[row] <= _LIMITS[1]:
            raise InputError(f"{table.place(row)}: a wavelength of {wavelength[row]:g} um cannot be; check the unit")
    if len(rows) < len(table):
        log.info("Left out %d rows that lack a value", len(table) - len(rows))
    return wavelength[rows], values[rows], rows


def _position(table: UserTable, given: tuple[float, float] | None) -> tuple[float | None, float | None]:
    ra, dec = given or (table.meta.get("ATTRA"), table.meta.get("ATTDEC"))
    if given and not (0 <= given[0] <= 360 and abs(given[1]) <= 90):
        raise UsageError("a position is right ascension and declination, in degrees")
    return (ra, dec) if isinstance(ra, int | float) and isinstance(dec, int | float) else (None, None)


def read_spectrum(
    source: Source,
    target: str,
    flux_unit: str | None,
    wavelength_unit: str | None,
    columns: Sequence[str] | None,
    instrument: str | None,
    position: tuple[float, float] | None,
) -> UserFile:
    table = read_table(source, {*_WAVELENGTHS, *_FLUXES, *_ERRORS, *(name_and_unit(name)[0] for name in columns or ())})
    names = _names(table, columns, _WAVELENGTHS, _FLUXES, _ERRORS)
    assert names[1]
    _ask_for_units(table, names, wavelength_unit, flux_unit)
    unit = _unit(table, names[1], flux_unit, "--flux-unit")
    wavelength, values, rows = _curve(table, names, wavelength_unit)
    density = units.spectral_density(wavelength * units.um)
    flux = _convert(values * unit, units.Jy, density)
    error = np.full(len(rows), np.nan)
    if names[2]:
        error_unit = parse_unit(stated) if (stated := _stated(table, names[2])) else unit
        error = _convert(_values(table, names[2])[rows] * error_unit, units.Jy, density)

    name = PurePosixPath(source.name).name
    ra, dec = _position(table, position)
    whose = {"spectrum": name, "target": target}
    points = {key: [value] * len(rows) for key, value in whose.items()}
    points |= {"wavelength": wavelength, "flux_jy": flux, "flux_err_jy": error}  # type: ignore[dict-item]
    binned = {
        **whose,
        "instrument": instrument or str(table.meta.get("INSTRUME", "")).strip() or None,
        "ra": ra,
        "dec": dec,
        **bin_spectrum([Points(wavelength, flux, error)])._asdict(),
    }
    tables = {
        SPECTRA.name: conform(SPECTRA, points),
        SPECTRA_BINNED.name: conform(SPECTRA_BINNED, {k: pa.array([v], from_pandas=True) for k, v in binned.items()}),
    }
    return UserFile("spectrum", f"{target}: {name}", source, tables, table.simulated)


def read_band(
    source: Source,
    name: str,
    response: str | None,
    reference_wavelength: float | None,
    wavelength_unit: str | None,
    columns: Sequence[str] | None,
) -> UserFile:
    table = read_table(source, {*_WAVELENGTHS, *_RESPONSES, *(name_and_unit(name)[0] for name in columns or ())})
    names = _names(table, columns, _WAVELENGTHS, _RESPONSES)
    _ask_for_units(table, names, wavelength_unit)
    wavelength, values, rows = _curve(table, names, wavelength_unit)
    if not values.sum() > 0:
        raise InputError("its response is not positive")
    # The two readings can differ by 9% in a wide band, so neither is assumed. SVO's files may say which.
    response = response or {"0": "energy", "1": "photon"}.get(str(table.meta.get("DetectorType")))
    if response not in ("photon", "energy"):
        raise UsageError("the file does not say what its response is per; give --response photon or energy")
    if reference_wavelength is None:
        raise UsageError("give --reference-wavelength: the wavelength in um at which the band's fluxes are quoted")
    if not wavelength[0] <= reference_wavelength <= wavelength[-1]:
        raise UsageError(f"the reference wavelength must lie in the band, {wavelength[0]:g} to {wavelength[-1]:g} um")
    constants = {"band": name, "per_photon": response == "photon", "reference_wavelength": float(reference_wavelength)}
    curve = {key: [value] * len(rows) for key, value in constants.items()} | {
        "wavelength": wavelength,
        "response": values,
    }
    return UserFile("band", name, source, {BANDS.name: conform(BANDS, curve)}, table.simulated)
