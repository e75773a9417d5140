"""Source lists: the IRAS Point Source Catalogue as IRSA and VizieR export it, and lists by name."""

import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from isodb.errors import InputError
from isodb.files import text
from isodb.files.sources import Source
from isodb.files.tables import UserTable, parse_unit, read_table
from isodb.ingest.user_tables import UserFile
from isodb.schema.columns import DOUBLE, Column
from isodb.schema.spectra import IRAS_BANDS, LISTED_SOURCES
from isodb.store.parquet import TAGS, conform

log = logging.getLogger(__name__)

# In order of preference: a list may have several.
_ALIASES = {
    "name": ("name", "pscname", "iras", "iras_name", "target", "object", "source", "designation"),
    "class": ("class", "object_class"),
    **{f"fnu_{n}": (f"fnu_{n}", f"fnu{n}", f"iras_{n}", f"iras{n}", f"f{n}", f"s{n}") for n in IRAS_BANDS},
    **{f"fnu_{n}_err": (f"fnu_{n}_err", f"iras_{n}_err") for n in IRAS_BANDS},
    **{f"fqual_{n}": (f"fqual_{n}", f"q_fnu_{n}", f"q_fnu{n}") for n in IRAS_BANDS},
    **{name: (name,) for name in (*(f"cc_{n}" for n in IRAS_BANDS), "var", "cirr2", "cirr3")},
}
_PERCENT_ERRORS = {f"fnu_{n}": (f"relunc_{n}", f"e_fnu_{n}", f"e_fnu{n}") for n in IRAS_BANDS}
_J2000 = (
    ("ra", "dec"),
    ("_raj2000", "_dej2000"),
    ("raj2000", "dej2000"),
    ("_ra.icrs", "_de.icrs"),
    ("ra_icrs", "de_icrs"),
)
_B1950 = (("ra1950", "de1950"), ("ra1950", "dec1950"), ("rab1950", "deb1950"))
_EXPECTED = {name for names in (*_ALIASES.values(), *_J2000, *_B1950) for name in names}
_SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,2})[ :hd]+(\d\d?)[ :m]+(\d\d?(?:\.\d*)?)s?")


def _degrees(table: UserTable, name: str, per_unit: int, limits: tuple[int, int]) -> np.ndarray:
    """Decimal degrees, or sexagesimal values, whose first field is worth `per_unit` degrees."""
    cells = table.columns[name]
    parts = [_SEXAGESIMAL.fullmatch(cell.strip()) if isinstance(cell, str) else None for cell in cells]
    decimal = replace(table, columns={name: [None if part else cell for part, cell in zip(parts, cells, strict=True)]})
    unit = "deg" if any(cell not in (None, "") for cell in decimal.columns[name]) else ""
    values = np.array(decimal.values(Column(name, DOUBLE, "", unit, optional=True)), float)
    for row, part in enumerate(parts):
        if part:
            values[row] = float(f"{part[1]}1") * per_unit * (int(part[2]) + int(part[3]) / 60 + float(part[4]) / 3600)
    if len(wrong := np.flatnonzero((values < limits[0]) | (values > limits[1]))):
        raise InputError(
            f"{table.place(wrong[0])}: {name} {values[wrong[0]]:g} is not within {limits[0]} to {limits[1]} deg"
        )
    return values


def _positions(table: UserTable) -> dict[str, Any]:
    pair = next((pair for pair in (*_J2000, *_B1950) if set(pair) <= set(table.columns)), None)
    if pair is None:
        return {"ra": None, "dec": None}
    ra, dec = _degrees(table, pair[0], 15, (-180, 360)) % 360, _degrees(table, pair[1], 1, (-90, 90))
    if pair in _B1950:
        from astropy.coordinates import FK4, SkyCoord

        known = np.isfinite(ra + dec)
        moved = SkyCoord(ra[known], dec[known], unit="deg", frame=FK4(equinox="B1950", obstime="J1983.5")).icrs
        ra[known], dec[known] = moved.ra.deg, moved.dec.deg
    return {"ra": ra, "dec": dec}


def _first(table: UserTable, aliases: tuple[str, ...]) -> str | None:
    return next((alias for alias in aliases if alias in table.columns), None)


def _known_columns(table: UserTable) -> dict[str, Any]:
    columns = _positions(table)
    for name, aliases in _ALIASES.items():
        own = _first(table, aliases)
        columns[name] = table.values(replace(LISTED_SOURCES[name], name=own, optional=True)) if own else None
    for flux, aliases in _PERCENT_ERRORS.items():
        if columns[flux] and not columns[f"{flux}_err"] and (own := _first(table, aliases)):
            stated = table.units.get(own, "")
            in_jansky = stated not in ("", "%", "percent") and parse_unit(stated).is_equivalent("Jy")
            error = np.array(table.values(Column(own, DOUBLE, "", "Jy" * in_jansky, optional=True)), float)
            columns[f"{flux}_err"] = error if in_jansky else error * np.array(columns[flux], float) / 100
    return columns


def _as_given(table: UserTable) -> pa.Table:
    """Every column of the file. Text that is all numbers becomes numbers, unless a leading zero makes it a name."""
    fields, arrays = [], []
    for name, cells in table.columns.items():
        if table.lines:
            cells = [cell or None for cell in cells]
            if name not in _ALIASES["name"] and not any(cell and re.match(r"0\d+$", cell) for cell in cells):
                try:
                    cells = [cell and text.number(cell, table.decimal) for cell in cells]
                except ValueError:
                    log.debug("column %s stays text", name)
        array = pa.array(cells)
        arrays.append(array.cast(pa.string()) if pa.types.is_null(array.type) else array)
        fields.append(
            pa.field(name + "_" * (name in TAGS), arrays[-1].type, metadata={"unit": table.units.get(name, "")})
        )
    return pa.table(arrays, schema=pa.schema(fields))


def read_catalog(source: Source, name: str) -> UserFile:
    table = read_table(source, _EXPECTED)
    if not len(table):
        raise InputError("has no rows")
    columns = _known_columns(table)
    if columns["name"] is None and columns["ra"] is None:
        raise InputError(f"has neither names nor positions (name, or ra and dec) among {', '.join(table.columns)}")
    listed = conform(LISTED_SOURCES, {"catalog": [name] * len(table), "entry": None, "key": None, **columns})
    usable = listed.filter(pc.field("name").is_valid() | (pc.field("ra").is_valid() & pc.field("dec").is_valid()))
    if len(usable) < len(listed):
        log.warning("%s: %d rows have neither a name nor a position", source.name, len(listed) - len(usable))
    log.info("%s: understood %s", source.name, ", ".join(own for own, values in columns.items() if values is not None))
    tables = {
        LISTED_SOURCES.name: usable,
        "catalog_" + re.sub(r"[^a-z0-9]+", "_", name.lower())[:60]: _as_given(table),
    }
    return UserFile("catalog", name, source, tables, table.simulated)
