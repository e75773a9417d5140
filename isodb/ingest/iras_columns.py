"""IRAS fluxes in a source list, with their errors and qualities, as IRSA, VizieR and others write them."""

import re
from dataclasses import replace

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.errors import InputError
from isodb.files.account import Account
from isodb.files.tables import UserTable, parse_unit
from isodb.ingest import curves
from isodb.ingest.choices import Chosen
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
_MARKED = re.compile(r"(<)\s*(.+)|(.*\d)\s*([L:])")
_IN_PER_CENT = re.compile(r"relunc.*|e_fnu.*")  # as the Point Source Catalog has them


def _in_jansky(table: UserTable, name: str, unit: str) -> Floats:
    values = curves.numbers(table, name)
    scale = replace(table, columns={name: [1.0]}, units={name: unit}).values(Column(name, DOUBLE, "", "Jy"))[0]
    return np.asarray(np.where(curves.is_fill(values), np.nan, values) * scale)


def _fluxes(table: UserTable, name: str) -> tuple[Floats, list[int | None]]:
    """In Jy, and the qualities of those that are written with a mark, as <0.4 or 1.2: are."""
    marked = [_MARKED.fullmatch(cell.strip()) if isinstance(cell, str) else None for cell in table.columns[name]]
    cells = [(mark[2] or mark[3]) if mark else cell for mark, cell in zip(marked, table.columns[name], strict=True)]
    values = _in_jansky(replace(table, columns={name: cells}), name, curves.stated_unit(table, name))
    return values, [_QUALITIES[mark[1] or mark[4]] if mark else None for mark in marked]


def _has_letters(table: UserTable, name: str | None) -> bool:
    return bool(name) and any(str(cell).strip() in (*_QUALITIES, *"ABCDEFS") for cell in table.columns[name or ""])


def _errors(table: UserTable, name: str, flux: Floats, flux_unit: str, is_chosen: bool) -> tuple[Floats, str]:
    """In Jy, and how they were taken."""
    if _has_letters(table, name):
        raise InputError("its letters stand for ranges, not for errors")
    stated = curves.stated_unit(table, name) or ("%" if _IN_PER_CENT.fullmatch(name) else "")
    if not stated and name.startswith("e_") and not is_chosen:
        raise InputError("it states no unit, and may be in per cent; choose it with --columns if it has the flux's")
    if stated and parse_unit(stated).is_equivalent(""):
        share = parse_unit(stated).to("")
        values = curves.numbers(table, name)
        return np.abs(flux) * np.where(values < 0, np.nan, values) * share, f"in {share:g} of the flux"
    return _in_jansky(table, name, stated or flux_unit), f"in {stated or flux_unit or 'Jy'}"


def _qualities(table: UserTable, name: str, flux: Floats, has_letters: bool) -> list[int | None]:
    if not has_letters:
        return table.values(replace(LISTED_SOURCES["fqual_60"], name=name, optional=True))
    found: list[int | None] = []
    for row, cell in enumerate(table.columns[name]):
        mark = "" if cell is None or cell == "null" else str(cell).strip()
        if mark not in (*_QUALITIES, "", "S", "1", "2", "3"):
            raise InputError(f"{table.place(row)}: {name} {cell!r} is no quality; those are 1, 2, 3, L, : and blank")
        if mark == "S":  # saturated: the value is less than the flux
            flux[row] = np.nan
        found.append(None if np.isnan(flux[row]) else int(mark) if mark.isdecimal() else _QUALITIES.get(mark, 3))
    return found


def read(table: UserTable, names: Chosen, chosen: Chosen, account: Account) -> Columns:
    """The IRAS columns of `listed_sources`, from the column that `names` gives each role.

    A flux or quality that cannot be read is an error. Any other column is passed over, unless the user has `chosen` it.
    """
    columns: Columns = dict.fromkeys(PATTERNS)
    has_letters = any(_has_letters(table, names[role]) for role in PATTERNS if role.startswith("fqual"))
    for band in IRAS_BANDS:
        flux: Floats = np.zeros(len(table))
        if name := names[f"fnu_{band}"]:
            flux, marks = _fluxes(table, name)
            columns |= {f"fnu_{band}": flux, f"fqual_{band}": marks}
            account.take(
                f"fnu_{band}", name, unit=f"in {curves.stated_unit(table, name) or 'Jy, as it states no unit'}"
            )
        if name := names[f"fqual_{band}"]:
            given = _qualities(table, name, flux, has_letters)
            marks = columns[f"fqual_{band}"] or given
            columns[f"fqual_{band}"] = [mark or quality for mark, quality in zip(marks, given, strict=True)]
            account.take(
                f"fqual_{band}", name, unit="as marks: L or < is a limit, : moderate, blank high" * has_letters
            )
    for role in (role for role in PATTERNS if names[role] and not re.fullmatch(r"(fnu|fqual)_\d+", role)):
        name, how = names[role] or "", ""
        try:
            if not role.endswith("_err"):
                columns[role] = table.values(replace(LISTED_SOURCES[role], name=name, optional=True))
            elif flux_name := names[role.removesuffix("_err")]:
                columns[role], how = _errors(
                    table,
                    name,
                    columns[role.removesuffix("_err")],
                    curves.stated_unit(table, flux_name),
                    role in chosen,
                )
            else:
                continue
            account.take(role, name, unit=how)
        except InputError as error:
            if role in chosen:
                raise
            account.notes.append(f"{name} is not taken for {role}: {error}")
    return columns
