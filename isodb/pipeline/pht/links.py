"""Measurements that `pht_links` ties to an observation's: backgrounds, FCS measurements and parts of sparse maps."""

from typing import Any

import polars as pl
import pyarrow as pa

from isodb.algorithms.pht.background import less_other
from isodb.algorithms.pht.plateaus import scaled
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import Measurement, as_level, is_applied, mark, measurements
from isodb.schema.pht.instrument import Correction

Link = dict[str, Any]


def links(inputs: Inputs, role: str, measurement: Measurement | None = None) -> list[Link]:
    """Once each, with `other_tdt` filled in."""
    rows = [row | {"other_tdt": row["other_tdt"] or inputs.tdt} for row in inputs.calibration("pht_links").to_pylist()]
    return [
        row
        for number, row in enumerate(rows)
        if row["role"] == role
        and row not in rows[:number]
        and (measurement is None or row["measurement"] in (None, measurement.measurement))
    ]


def _table(inputs: Inputs, link: Link, name: str) -> pa.Table:
    if link["other_tdt"] == inputs.tdt:
        return inputs.table(name)
    for other, rows in inputs.others(name):
        if other["tdt"] == link["other_tdt"]:
            return rows
    raise InputError(f"pht_links names {link['other_tdt']} as {link['role']}, but that has no {name} rows")


def linked(inputs: Inputs, link: Link, table: str, quantity: str) -> list[tuple[Measurement, pl.DataFrame]]:
    """The other side's measurements, with their rows of a table."""
    known = measurements(_table(inputs, link, "pht_measurements"))
    rows = frame(_table(inputs, link, table))
    if (number := link["other_measurement"]) is not None:
        rows = rows.filter(measurement=number)
        if rows.is_empty():
            raise InputError(f"pht_links names measurement {number} of {link['other_tdt']}, which has no {table} rows")
    return [(known[part["measurement"][0]], part) for part in as_level(rows, quantity).partition_by("measurement")]


def _background(
    inputs: Inputs, link: Link, measurement: Measurement, table: str, quantity: str
) -> tuple[Measurement, pl.DataFrame] | None:
    """None if the link is for all measurements that match one background, and this one does not."""
    found = [pair for pair in linked(inputs, link, table, quantity) if pair[0].purpose == "sky"]
    if link["other_tdt"] == inputs.tdt:
        found = [pair for pair in found if pair[0] != measurement]
    alike = [pair for pair in found if pair[0].setup | {"aperture": measurement.aperture} == measurement.setup]
    alike = [pair for pair in alike if pair[0].aperture == measurement.aperture] or alike
    if not alike and link["measurement"] is None and link["other_measurement"] is not None:
        own = measurements(inputs.table("pht_measurements")).values()
        if link["other_tdt"] == inputs.tdt or any(other.filter == mine.filter for other, _ in found for mine in own):
            return None
    if len(alike) != 1:
        raise InputError(
            f"pht_links gives {measurement} ({measurement.filter or measurement.detector}) {len(alike)} backgrounds "
            f"in {link['other_tdt']} with its detector, filter and polariser; it needs one"
        )
    other, rows = alike[0]
    if other.is_raster or other.chopper_mode != "staring":
        raise InputError(f"{other} of {link['other_tdt']} is no staring measurement, so it cannot be a background")
    return other, rows.filter(beam="sky")


def other_background(
    inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame, level: str
) -> pl.DataFrame:
    """The rows and, if a link asks for it on this level, their differences from another measurement (section 5.3)."""
    source = ("pht_scp", "signal") if level == "scp" else ("pht_spd", "power")
    for link in links(inputs, "background", measurement):
        # PHT-S's dynamic calibration needs the whole signal.
        wanted = (
            "spd" if link["level"] is None or (link["level"], measurement.detector) == ("scp", "S") else link["level"]
        )
        if wanted != level or (found := _background(inputs, link, measurement, *source)) is None:
            continue
        if is_applied(rows, Correction.BACKGROUND):
            raise InputError(f"pht_links gives {measurement} a background, but one has already been subtracted from it")
        other, blank = found
        if other.aperture != measurement.aperture:
            own, others = (cal.factors("pht_solid_angle", side, "solid_angle")[0] for side in (measurement, other))
            blank = scaled(blank, (own / others)[pixel_index(blank)])
        difference = less_other(rows, blank, link["other_tdt"] == inputs.tdt).with_columns(beam=pl.lit("difference"))
        rows = pl.concat([rows, mark(difference, Correction.BACKGROUND)], how="vertical_relaxed")
    return rows
