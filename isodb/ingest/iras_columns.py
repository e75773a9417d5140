"""IRAS fluxes in a source list, with their errors and qualities, as IRSA, VizieR and others write them."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.errors import InputError
from isodb.files.account import Account
from isodb.files.tables import UserTable, factor, parse_unit
from isodb.ingest import headings
from isodb.ingest.choices import Chosen
from isodb.ingest.fill_values import is_fill
from isodb.schema.columns import DOUBLE, Column
from isodb.schema.spectra import IRAS_BANDS, LISTED_SOURCES
from isodb.schema.values import Columns

_STEMS = ("fnu_?{}", "iras_?{}", "f_?{}", "s_?{}", "(iras_[fs]|flux_?){}")
_UNIT = "(um)?(_m?jy)?"


def _patterns(band: int) -> dict[str, list[str]]:
    stems = [stem.format(band) for stem in _STEMS]
    return {
        f"fnu_{band}": [stem + _UNIT for stem in stems],
        f"fnu_{band}_err": [*(f"{stem}_?(err|error|unc){_UNIT}|e_{stem}(um)?" for stem in stems), f"relunc_?{band}"],
        f"fqual_{band}": [
            f"fqual_?{band}",
            *(f"q_{stem}(um)?" for stem in stems),
            *(f"l_{stem}(um)?" for stem in stems),
        ],
        f"cc_{band}": [f"cc_?{band}"],
    }


# Of each role's column names, in order of preference.
PATTERNS = {role: patterns for band in IRAS_BANDS for role, patterns in _patterns(band).items()}
PATTERNS |= {name: [name] for name in ("var", "cirr2", "cirr3")}
NAMES = frozenset(
    f"{stem}{band}" for stem in ("fnu_", "fnu", "iras_", "iras", "f", "s", "fqual_") for band in IRAS_BANDS
)

_QUALITIES = {"L": 1, "<": 1, ":": 2}  # the printed catalogues' marks; there, a blank is high quality
_MARK = r"^<\s*|\s*[L:]$"
_IN_PER_CENT = re.compile(r"relunc|(?<![a-z])e_fnu|per_?cent|pct|%")  # as the Point Source Catalog has them
_OPTION = "--flux-unit"


def _in_jansky(values: Floats, name: str, unit: str) -> Floats:
    return np.where(is_fill(values), np.nan, values) * factor(unit, Column(name, DOUBLE, "", "Jy"))


def _fluxes(table: UserTable, name: str) -> tuple[Floats, Floats]:
    """In the column's unit, and the qualities of those that are written with a mark, as <0.4 or 1.2: are."""
    cells = table.columns[name]
    try:
        return table.numbers(name), np.full(len(cells), np.nan)
    except InputError:
        if cells.dtype != pl.String or not (is_marked := cells.str.contains(r"^<.|\d\s*[L:]$")).any():
            raise
    marks = cells.str.extract(r"(^<|[L:]$)").set(~is_marked.fill_null(False), None)
    qualities = marks.replace_strict(_QUALITIES, return_dtype=pl.Float64).to_numpy()
    return table.numbers(name, cells.str.replace(_MARK, "").zip_with(is_marked, cells)), qualities


def _has_letters(table: UserTable, name: str) -> bool:
    with suppress(InputError):
        table.numbers(name)
        return False
    return bool(table.columns[name].dtype == pl.String and table.columns[name].is_in([*_QUALITIES, *"ABCDEFS"]).any())


def _error_unit(table: UserTable, name: str, is_chosen: bool) -> str:
    """Empty for the flux's unit. Raises InputError if the column cannot be taken for errors."""
    if _has_letters(table, name):
        raise InputError("its letters stand for ranges, not for errors")
    stated = headings.stated_unit(table, name) or ("%" if _IN_PER_CENT.search(name) else "")
    if not stated and (re.search("rel|frac", name) or (name.startswith("e_") and not is_chosen)):
        remedy = "choose it with --columns if it has the flux's" if name.startswith("e_") else "add [%] to its heading"
        raise InputError(f"it states no unit, and may be in per cent; {remedy}")
    return stated


def _errors(table: UserTable, name: str, unit: str, flux: Floats) -> tuple[Floats, str]:
    """In Jy, and how they were taken."""
    values = table.numbers(name)
    values[values < 0] = np.nan
    if unit == "%" or (unit != "Jy" and parse_unit(unit).is_equivalent("")):
        share = 0.01 if unit == "%" else parse_unit(unit).to("")
        return np.abs(flux) * values * share, f"in {share:g} of the flux"
    return _in_jansky(values, name, unit), f"in {unit}"


def _qualities(table: UserTable, name: str, flux: Floats, has_letters: bool) -> Floats:
    if not has_letters:
        found = table.numbers(name)
        if len(wrong := np.flatnonzero((found % 1 > 0) | (np.abs(found) >= 2**31))):
            raise table.refusal(name, wrong[0], "is no quality; those are 1, 2, 3, L, : and blank")
        return found
    marks = table.columns[name].cast(pl.String).str.strip_chars().fill_null("").replace("null", "")
    meanings = _QUALITIES | {"": 3, "S": 0, "1": 1, "2": 2, "3": 3}
    found = marks.replace_strict(meanings, default=None, return_dtype=pl.Float64).to_numpy()
    if len(wrong := np.flatnonzero(np.isnan(found))):
        raise table.refusal(name, wrong[0], "is no quality; those are 1, 2, 3, L, : and blank")
    flux[found == 0] = np.nan  # saturated: the value is less than the flux
    return np.where(np.isnan(flux), np.nan, found)


def _band(table: UserTable, band: int, names: Chosen, chosen: Chosen, given: str | None, account: Account) -> Columns:
    """The flux, error and quality of one band. `given` is the user's unit."""
    roles = (f"fnu_{band}", f"fnu_{band}_err", f"fqual_{band}")
    flux_name, error_name, quality_name = (names[role] for role in roles)
    flux: Floats = np.zeros(len(table))
    error: Floats = np.full(len(table), np.nan)
    quality: Floats = np.full(len(table), np.nan)
    stated = unit = ""
    if flux_name:
        headings.check_factor(table, flux_name, given, _OPTION, roles[0] in chosen)
        stated = headings.stated_unit(table, flux_name)
        unit = str(headings.unit_of(table, flux_name, given, _OPTION, account)) if given else stated or "Jy"
        values, quality = _fluxes(table, flux_name)
        flux = _in_jansky(values, flux_name, unit)
        account.take(roles[0], flux_name, unit=f"in {unit}" + ", as it states no unit" * (not (given or stated)))
    if quality_name:
        has_letters = any(_has_letters(table, name) for role, name in names.items() if name and "fqual" in role)
        quality = np.where(np.isnan(quality), _qualities(table, quality_name, flux, has_letters), quality)
        account.take(roles[2], quality_name, unit="as marks: L or < is a limit, : moderate, blank high" * has_letters)
    if flux_name and error_name:
        try:
            own = _error_unit(table, error_name, roles[1] in chosen)
        except InputError as cause:
            if roles[1] in chosen:
                raise InputError(f"{error_name}: {cause}") from None
            account.notes.append(f"{error_name} is not taken for {roles[1]}: {cause}")
        else:
            headings.check_factor(table, error_name, given, _OPTION, roles[1] in chosen)
            error, how = _errors(table, error_name, unit if own in ("", stated) else own, flux)
            account.take(roles[1], error_name, unit=how)
            if (is_empty := (flux == 0) & (error == 0)).any():
                account.notes.append(f"{is_empty.sum()} values of {flux_name} are empty, with flux and error 0")
                flux[is_empty] = error[is_empty] = np.nan
    return dict(zip(roles, (flux if flux_name else None, error, quality), strict=True))


def read(table: UserTable, names: Chosen, chosen: Chosen, flux_unit: str | None, account: Account) -> Columns:
    """The IRAS columns of `listed_sources`, from the column that `names` gives each role.

    A flux, error or quality that cannot be read is an error. Other columns may only share a name with IRAS's, and so
    are passed over, unless the user has `chosen` them.
    """
    columns: Columns = {}
    for band in IRAS_BANDS:
        columns |= _band(table, band, names, chosen, flux_unit, account)
    for role in (role for role in PATTERNS if role not in columns):
        columns[role] = None
        if name := names[role]:
            try:
                columns[role] = table.coded(replace(LISTED_SOURCES[role], name=name, optional=True)).to_arrow()
                account.take(role, name)
            except InputError as error:
                if role in chosen:
                    raise
                account.notes.append(f"{name} is not taken for {role}: {error}")
    return columns
