"""From signals to in-band powers and fluxes (sections 5.2 to 5.4)."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats, Ints, divide
from isodb.algorithms.pht.curves import Curves
from isodb.algorithms.pht.plateaus import LEVELS, RESPONSE_ERRORS, SPREADS, bit, hypot
from isodb.schema.pht.instrument import Status

JANSKY = 1e-26  # W m-2 Hz-1
MEGAJANSKY = 1e6 * JANSKY
OBSCURATION = 0.91  # by the secondary mirror


def looked_up(rows: pl.DataFrame, table: Curves, errors: Curves) -> pl.DataFrame:
    """Signals through their pixel's look-up table, and their errors through its slope."""
    pixel = rows["pixel"].to_numpy() - 1
    value = rows["value"].to_numpy()
    step = 1e-6 * np.abs(value) + 1e-12
    slope = np.abs(table.look_up(pixel, value + step) - table.look_up(pixel, value - step)) / (2 * step)
    new = {name: table.look_up(pixel, rows[name].to_numpy()) for name in LEVELS if name in rows.columns}
    new |= {name: rows[name].to_numpy() * slope for name in SPREADS if name in rows.columns}
    relative = np.nan_to_num(np.abs(divide(errors.look_up(pixel, value), new["value"])))
    return rows.with_columns(
        *(pl.Series(name, values, nan_to_null=True) for name, values in new.items()),
        scale_err=hypot(pl.col("scale_err"), pl.lit(relative)),
        status=pl.col("status") | bit(pl.lit(table.beyond(pixel, value)), Status.EXTRAPOLATED),
    )


def fcs_power(heating: Floats, nodes: Floats, powers: Floats) -> Floats:
    """In-band power at a heating power, interpolated in the logarithms of both; NaN beyond the table."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(np.interp(np.log(heating), np.log(nodes), np.log(powers), left=np.nan, right=np.nan))


def responsivity_at(rows: pl.DataFrame, measured: pl.DataFrame, method: str) -> pl.DataFrame:
    """For each row's `pixel` and `time`: `value` (A/W), its relative errors and `status`, from those `measured`.

    actual takes the nearest in time, and average their mean. interpolated takes the line between the two around it,
    and the nearest beyond their ends.
    """
    names = ("value", *RESPONSE_ERRORS, "scale_err", "drift", "status")
    turn = pl.int_range(pl.len()).over("pixel") % 2
    errors = {name: pl.col("error") * (turn == number) for number, name in enumerate(RESPONSE_ERRORS)}
    measured = measured.drop_nulls("value").sort("time").with_columns(**errors).select("pixel", "time", *names)
    if method == "average":
        measured = measured.group_by("pixel").agg(
            pl.col("time", "value", "scale_err", "drift").mean(),
            pl.col("status").bitwise_or(),
            (pl.col(RESPONSE_ERRORS) ** 2).sum().sqrt() / pl.len(),
        )
    found = rows.select("pixel", "time").with_row_index().sort("time")
    for side in ("backward", "forward"):
        own = measured.sort("time").select("pixel", "time", pl.col("time", *names).name.prefix(f"{side}_"))
        found = found.join_asof(own, on="time", by="pixel", strategy=side, check_sortedness=False)

    def sides(name: str) -> tuple[pl.Expr, pl.Expr]:
        before = pl.col(f"backward_{name}")
        after = pl.col(f"forward_{name}")
        return pl.coalesce(before, after), pl.coalesce(after, before)

    start, end = sides("time")
    share = pl.when(end > start).then((pl.col("time") - start) / (end - start)).otherwise(0.0)
    share = share if method == "interpolated" else (share > 0.5).cast(pl.Float64)
    mixed = {name: (1 - share) * sides(name)[0] + share * sides(name)[1] for name in names[:-1]}
    return found.sort("index").select(
        **mixed | {name: mixed[name] / mixed["value"] for name in RESPONSE_ERRORS},
        status=(sides("status")[0] | sides("status")[1]).fill_null(int(Status.NO_SIGNAL)),
    )


class Dynamic(NamedTuple):
    """PHT-S's dynamic calibration: rising axes, and tables by pixel, time and signal."""

    time: Floats  # s
    signal: Floats  # V/s
    flux: Floats  # Jy
    weight: Floats


def dynamic_factors(table: Dynamic, pixel: Ints, time: Floats, signal: Floats) -> tuple[Floats, Floats, Bools, Floats]:
    """Of each ramp: Jy per V/s, its weight, whether it is brighter than the table, and the first's relative error.

    `pixel` counts from 0. The flux per signal is interpolated, in the logarithms of time and signal, so that it holds
    at and below 0 too. Half-way between two nodes, a curve is taken to be off its chord by an eighth of its rise.
    """
    corners = []
    for values, nodes in ((time, table.time), (signal, table.signal)):
        place = np.interp(np.log(np.fmax(values, nodes[0])), np.log(nodes), np.arange(len(nodes)))
        low = place.astype(int)
        corners.append(((low, 1 - (place - low)), (np.minimum(low + 1, len(nodes) - 1), place - low)))
    factor, weight = (
        np.sum([cube[pixel, i, j] * a * b for i, a in corners[0] for j, b in corners[1]], axis=0)
        for cube in (table.flux / table.signal, table.weight)
    )
    (early, before), (late, _) = corners[0]
    (faint, below), (bright, _) = corners[1]
    cube = table.flux / table.signal
    of_time = (cube[pixel, late, faint] - cube[pixel, early, faint]) * before * (1 - before)
    of_signal = (cube[pixel, early, bright] - cube[pixel, early, faint]) * below * (1 - below)
    return factor, weight, signal > table.signal[-1], np.abs(divide(np.hypot(of_time, of_signal) / 2, factor))
