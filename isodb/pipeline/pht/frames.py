"""Between stored tables and the frames that the algorithms take."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
import pyarrow as pa

from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.schema import columns as types
from isodb.schema.columns import Table
from isodb.schema.lws.instrument import REVOLUTION_HOURS
from isodb.schema.pht.instrument import ITK_PER_SECOND, PIXELS
from isodb.schema.pht.tables import PLACE
from isodb.schema.values import Columns, Header, Row

PLACE_NAMES = [column.name for column in PLACE]
DTYPES: dict[str, Any] = {
    types.TEXT: pl.String,
    types.INT: pl.Int32,
    types.LONG: pl.Int64,
    types.BOOL: pl.Boolean,
    types.DOUBLE: pl.Float64,
    types.REAL: pl.Float64,
    types.DOUBLES: pl.List(pl.Float64),
}
_SUFFIXES = {"value": "", "error": "_err"} | {
    name: f"_{name}" for name in ("median", "q1", "q3", "sigma", "offset_err")
}


@dataclass(frozen=True)
class Measurement:
    """A row of `pht_measurements`."""

    measurement: int
    detector: str
    filter: str | None
    aperture: int | None
    polariser: float | None
    reset_interval: float
    data_reduction: int | None
    purpose: str
    chopper_mode: str
    chopper_offsets: list[float | None]
    source_step: int | None
    dwell: float
    is_raster: bool
    is_pattern: bool
    itk_start: int
    itk_end: int
    n_readouts: int

    @property
    def n_pixels(self) -> int:
        """The number of its detector's pixels."""
        return PIXELS[self.detector]

    @property
    def setup(self) -> Row:
        """What lay in the beam, by column name. Measurements with the same setup can share a map."""
        return {name: getattr(self, name) for name in ("detector", "filter", "aperture", "polariser")}

    def __str__(self) -> str:
        return f"measurement {self.measurement}"


def as_level(rows: pl.DataFrame, quantity: str) -> pl.DataFrame:
    """With `signal`, `signal_err`, ... under the algorithms' names."""
    return rows.rename({quantity + suffix: name for name, suffix in _SUFFIXES.items()}, strict=False)


def named(rows: pl.DataFrame, quantity: str) -> pl.DataFrame:
    """The reverse of `as_level`."""
    return rows.rename({name: quantity + suffix for name, suffix in _SUFFIXES.items()}, strict=False)


def measurements(table: pa.Table) -> dict[int, Measurement]:
    """The rows of `pht_measurements`, by their number."""
    return {row["measurement"]: Measurement(**row) for row in table.to_pylist()}


def by_measurement(inputs: Inputs, table: str, quantity: str = "") -> Iterator[tuple[Measurement, pl.DataFrame]]:
    """Each measurement with its rows of an input, as a level if a `quantity` is named."""
    if inputs.has(table):
        known = measurements(inputs.table("pht_measurements"))
        rows = frame(inputs.table(table))
        for part in (as_level(rows, quantity) if quantity else rows).partition_by("measurement"):
            yield known[part["measurement"][0]], part


def stored(table: Table, parts: Iterable[pl.DataFrame], quantity: str = "") -> Columns:
    """A step's output. Columns that a part lacks are NULL, and `valid` is by default that it has a value."""
    whole, wanted = [], set(table.names)
    for part in filter(len, parts):
        if "valid" not in part.columns and "value" in part.columns:
            part = part.with_columns(valid=pl.col("value").fill_nan(None).is_not_null())
        part = named(part, quantity) if quantity else part
        whole.append(part.drop(set(part.columns) - wanted))
    if not whole:
        return {name: [] for name in table.names}
    rows = pl.concat(whole, how="diagonal_relaxed", rechunk=True)
    found = dict.fromkeys(table.names)
    for values in rows.cast({column.name: DTYPES[column.type] for column in table.columns if column.name in rows}):
        has_nan = values.dtype.is_float() and values.is_nan().any()
        found[values.name] = (values.fill_nan(None) if has_nan else values).to_arrow()
    return found


def mark(rows: pl.DataFrame, correction: int) -> pl.DataFrame:
    """The rows, with this bit set in `corrections`."""
    return rows.with_columns(pl.col("corrections") | int(correction))


def is_applied(rows: pl.DataFrame, correction: int) -> bool:
    """Whether any row has had this correction."""
    return bool((rows["corrections"] & int(correction)).max())


def middles(names: Sequence[str]) -> dict[str, pl.Expr]:
    """Medians that are members of their group, so that they hold for angles and counts too."""
    return {name: pl.col(name).quantile(0.5, "lower") for name in names}


def orbit_phase(inputs: Inputs, itk: pl.Expr) -> pl.Expr:
    """Null if the headers do not tell it."""
    phase, start, zero = (inputs.facts[name] for name in ("orbit_phase", "start_utc", "itk_zero_utc"))
    if None in (phase, start, zero):
        return pl.lit(None, pl.Float64)
    return phase + ((zero - start).total_seconds() + itk / ITK_PER_SECOND) / (3600 * REVOLUTION_HOURS)


def need_phase(rows: pl.DataFrame, purpose: str) -> None:
    """Raise InputError, which names the `purpose`, unless every row has an orbital phase from 0 to 1."""
    phase = rows["orbit_phase"]
    if phase.has_nulls():
        raise InputError(
            f"{purpose} needs the orbital phase, but no file of the observation has TREFPHA1, EOHAUTCS and the "
            "TREF time keywords, or they put it outside 0 to 1; ingest one that has them, such as its SPD"
        )
    if len(outside := phase.filter(~phase.is_between(0, 1))):
        raise InputError(
            f"{purpose} needs an orbital phase from 0 to 1, but the header gives {outside[0]:.6g}; check TREFPHA1, "
            "EOHAUTCS, TREFITK, TREFITKU and TREFUTC1, which counts seconds from 1989-01-01"
        )


def keywords(inputs: Inputs, codes: Sequence[str]) -> Header:
    """Of these files' headers, where the first counts."""
    headers = [inputs.header(code) for code in reversed(codes) if inputs.has(f"headers_{code}")]
    return {keyword: value for header in headers for keyword, value in header.items()}
