"""Joining the files of a source list, so that no entry and no known value is lost."""

import re
from typing import NamedTuple

import polars as pl

from isodb.ingest.iras_columns import PATTERNS
from isodb.schema.spectra import IRAS_BANDS

KEYS = ("isodb_key", "isodb_ra", "isodb_dec")  # columns that tell the source: its compared name and its position
SAME_PLACE = 60.0  # arcsec within which entries of one name are one source
_MOST_NAMESAKES = 100  # more entries of one name are compared only for equal positions


class Entries(NamedTuple):
    """Rows with the columns `KEYS`, and the units of the columns."""

    rows: pl.DataFrame
    units: dict[str, str]


class Merged(NamedTuple):
    """A list after a file has joined it."""

    entries: Entries
    n_merged: int  # entries of the file that are of a known source
    n_namesakes: int  # those that only share their name with an earlier entry
    replaced: dict[str, int]  # known values that the file changed, by column


def _sources(rows: pl.DataFrame) -> pl.DataFrame:
    """`place` is the position to a third of an arcsecond, and `turn` counts the entries that agree in all of it."""
    tdt = pl.col("tdt") if "tdt" in rows.columns else pl.lit(None, pl.String)
    sources = rows.select(key=KEYS[0], ra=KEYS[1], dec=KEYS[2], tdt=tdt).with_row_index("row")
    sources = sources.with_columns(place=(pl.col("ra") * 1e4).round() * 1e7 + (pl.col("dec") * 1e4).round())
    known = sources.filter(pl.col("key").is_not_null() | pl.col("place").is_not_null())
    same = ("key", "place", "tdt")
    has_twins = known.select(same).hash_rows().n_unique() < len(known)
    return known.with_columns(turn=pl.int_range(pl.len()).over(same) if has_twins else pl.lit(0, pl.Int64))


def _pairs(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """The `row` and `row_new` of entries that are of one source, where neither could be of another."""
    equal = old.join(new, ["key", "place", "tdt", "turn"], suffix="_new", nulls_equal=True).select("row", "row_new")
    new = new.join(equal, left_on="row", right_on="row_new", how="anti")
    old, new = (own.with_columns(key=pl.coalesce("key", pl.col("place").cast(pl.String))) for own in (old, new))
    old = old.join(new, "key", how="semi").filter(pl.len().over("key") <= _MOST_NAMESAKES)
    ra, dec, new_ra, new_dec = (pl.col(name).radians() for name in ("ra", "dec", "ra_new", "dec_new"))
    haversine = ((dec - new_dec) / 2).sin() ** 2 + dec.cos() * new_dec.cos() * ((ra - new_ra) / 2).sin() ** 2
    is_near = 2 * haversine.sqrt().arcsin().degrees() * 3600 <= SAME_PLACE
    near = old.join(new, "key", suffix="_new").filter(
        is_near.fill_null(True), (pl.col("tdt") == pl.col("tdt_new")).fill_null(True)
    )
    sure = near.filter(pl.col("row").is_unique(), pl.col("row_new").is_unique()).join(equal, "row", how="anti")
    return pl.concat([equal, sure.select("row", "row_new")])


def _stacked(old: Entries, new: Entries) -> Entries:
    """One under the other. A column whose unit or kind of values differs from its namesake's stays apart."""
    first, second, units = old.rows, new.rows, dict(old.units)
    for name in new.rows.columns:
        own, unit = name, new.units.get(name, "")
        while own in first.columns and first[own].count() and second[name].count():
            is_alike = first[own].dtype == second[name].dtype or not (
                first[own].dtype.is_nested() or second[name].dtype.is_nested()
            )
            if is_alike and (units.get(own) or unit) == (unit or units.get(own, "")):
                break
            own += "_"
        second = second.rename({name: own})
        units[own] = units.get(own) or unit
        if own not in first.columns:
            continue
        kinds = [rows[own].dtype for rows in (first, second) if rows[own].count()] or [first[own].dtype]
        is_long = any(
            rows[own].dtype.is_integer() and (rows[own].cast(pl.Float64).abs() >= 2**53).any()
            for rows in (first, second)
        )
        is_real = all(kind.is_numeric() for kind in kinds) and not is_long
        kind = kinds[0] if kinds[0] == kinds[-1] else pl.Float64 if is_real else pl.String
        first, second = (
            rows.with_columns((pl.col(own) if rows[own].count() else pl.lit(None)).cast(kind).alias(own))
            for rows in (first, second)
        )
    return Entries(pl.concat([first, second], how="diagonal"), units)


def _fluxes_of(names: list[str]) -> dict[str, list[str]]:
    """For each column of errors or qualities, those of the flux that it describes."""

    def matching(*roles: str) -> list[str]:
        return [name for name in names if any(re.fullmatch("|".join(PATTERNS[role]), name) for role in roles)]

    return {
        name: matching(f"fnu_{band}") for band in IRAS_BANDS for name in matching(f"fnu_{band}_err", f"fqual_{band}")
    }


def merge(old: Entries, new: Entries) -> Merged:
    """A source in both gets the new values, and keeps those that the new entry lacks. All other entries stay.

    A flux that changes loses its old error and quality, which were not those of the new value.
    """
    sources = _sources(old.rows), _sources(new.rows)
    pairs = _pairs(*sources)
    rows, units = _stacked(old, new)
    earlier, later = rows[pairs["row"]], rows[pairs["row_new"] + len(old.rows)]
    changed = {name: (earlier[name] != later[name]).fill_null(False) for name in rows.columns}
    for name, fluxes in _fluxes_of(rows.columns).items():
        for flux in fluxes:
            earlier = earlier.with_columns(pl.when(~changed[flux]).then(pl.col(name)))
    joined = later.select(pl.coalesce(name, earlier[name]) for name in rows.columns)
    taken = pl.concat([pairs["row"], pairs["row_new"] + len(old.rows)])
    others = rows.with_row_index("isodb_row").filter(~pl.col("isodb_row").is_in(taken.implode()))
    whole = pl.concat([others, joined.insert_column(0, pairs["row"].alias("isodb_row"))]).sort("isodb_row")
    apart = sources[1].join(pairs, left_on="row", right_on="row_new", how="anti").join(sources[0], "key", how="semi")
    replaced = {name: int(own.sum()) for name, own in changed.items() if own.any() and not name.startswith("isodb_")}
    return Merged(Entries(whole.drop("isodb_row"), units), len(pairs), len(apart), replaced)
