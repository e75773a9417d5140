"""The ERD level: from read-outs to a signal for each ramp (section 5.1)."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, spread
from isodb.algorithms.pht import glitches, readouts, slopes
from isodb.algorithms.pht.plateaus import bit
from isodb.algorithms.pht.readouts import Ramps
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import PLACE_NAMES, Measurement, middles, stored
from isodb.pipeline.pht.readouts import Readouts, describe, linearised, masked, read
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.pht_instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht_tables import MEASUREMENTS, RAMPS

REJECTED = int(Status.NO_SLOPE | Status.OFF_TARGET | Status.MASKED | Status.SIGNAL_GLITCH)
_MOVING = ("chopper_offset", "fcs_power", "pointing_ra", "pointing_dec", "roll")


class _Cleaned(NamedTuple):
    """By pixel and read-out, except `on_target`."""

    volts: Floats
    good: Bools
    cut: Bools
    marks: dict[Status, Bools]
    on_target: Bools
    corrections: int


def _count(flags: Bools, first: Ints, stop: Ints) -> Ints:
    """Of the flags in each range of the last axis."""
    padded = np.concatenate([flags, np.zeros((*flags.shape[:-1], 1), bool)], axis=-1)
    counts = np.add.reduceat(padded, np.column_stack([first, stop]).ravel(), axis=-1, dtype=np.int32)
    return counts[..., ::2] * (stop > first)


def _select(inputs: Inputs, cal: Calibration, data: Readouts, measurement: Measurement) -> Ramps:
    leading = inputs.parameters["leading_readouts"]
    if leading < 0:
        leading = cal.rows("pht_selection", measurement, readouts=readouts.nominal_readouts(data.resets))["dropped"][0]
    keep = inputs.parameters["destructive_readout"]
    return readouts.select(data.resets, data.plateau_begins, data["destructive"], leading, keep)


def _clean(inputs: Inputs, cal: Calibration, data: Readouts, measurement: Measurement, ramps: Ramps) -> _Cleaned:
    given = inputs.parameters
    in_range = readouts.in_range(data.volts, edges(data.resets), given["minimum_volts"], given["maximum_volts"])
    volts, corrections = linearised(inputs, cal, data, measurement)
    on_target, is_masked = data["on_target"], masked(inputs, data, measurement.detector)
    if measurement.is_raster and measurement.chopper_mode != "staring":
        on_target = readouts.before_slew(on_target, data.chopper_moves)
    # A ramp wholly off target keeps its signal, flagged; one that is partly on target keeps that part.
    parts = np.append(ramps.start, len(on_target))
    wholly_off = spread(_count(on_target, ramps.first, ramps.stop) == 0, parts)
    good = in_range & ~is_masked & data["on_position"] & (on_target | (wholly_off & (not measurement.is_pattern)))
    jumps = cut = np.zeros(volts.shape, bool)
    if given["deglitch"] in ("ramp", "both"):
        settings = (given["ramp_fewest"], given["ramp_sigmas"], given["ramp_iterations"])
        volts, jumps = glitches.repair_ramps(data.seconds, volts, good, ramps.first, ramps.stop, *settings)
        corrections |= Correction.RAMP_DEGLITCH
    if given["deglitch"] in ("two_threshold", "both"):
        plateaus = edges(data.plateau_begins[ramps.start] | changes(wholly_off[ramps.start]))
        settings4 = (given["median_width"], given["main_sigmas"], given["tail_sigmas"], given["iterations"])
        cut = glitches.cut_pairs(data.seconds, volts, good, ramps.first, ramps.stop, plateaus, *settings4)
        corrections |= Correction.TWO_THRESHOLD
    marks = {
        Status.SATURATED: ~in_range & np.isfinite(data.volts),
        Status.GLITCH: jumps | cut,
        Status.MASKED: is_masked,
    }
    return _Cleaned(volts, good, cut, marks, on_target, int(corrections))


def _places(data: Readouts, ramps: Ramps) -> pl.DataFrame:
    lengths = np.maximum(ramps.stop - ramps.start, 1)
    last = ramps.start + lengths - 1
    places = data.rows.select("itk", "beam", *PLACE_NAMES)[ramps.start]
    if moving := [name for name in _MOVING if data.rows[name].min() != data.rows[name].max()]:
        ramp = np.repeat(np.arange(len(lengths)), lengths)
        members = data.rows.select(moving)[np.arange(len(ramp)) + (last + 1 - np.cumsum(lengths))[ramp]]
        medians = members.group_by(ramp=pl.Series(ramp).set_sorted(), maintain_order=True).agg(**middles(moving))
        places = places.with_columns(medians.drop("ramp"))
    sampled = data.rows["temperature"].is_not_null().to_numpy()
    if sampled.any():
        centre = (data.seconds[ramps.start] + data.seconds[last]) / 2
        places = places.with_columns(temperature=np.interp(centre, data.seconds[sampled], data["temperature"][sampled]))
    return places.with_columns(
        plateau=(np.cumsum(data.plateau_begins) - 1)[ramps.start],
        duration=data.seconds[last] - data.seconds[ramps.start] + data.interval,
    )


def _for_pixels(places: pl.DataFrame, n_pixels: int, **values: Any) -> pl.DataFrame:
    """`values` are by row of `places` and pixel."""
    return places[np.repeat(np.arange(len(places)), n_pixels)].with_columns(
        *(pl.Series(name, array.ravel(), nan_to_null=True) for name, array in values.items()),
        pixel=np.tile(np.arange(1, n_pixels + 1), len(places)),
    )


def _ramp_by_ramp(inputs: Inputs, data: Readouts, clean: _Cleaned, ramps: Ramps) -> pl.DataFrame:
    if size := inputs.parameters["subdivide"]:
        ramps = readouts.subdivide(ramps, size)
        if size < 2 or not len(ramps.first):
            raise InputError(f"`subdivide` = {size} leaves no slope in measurement {data.rows['measurement'][0]}")
    if (order := inputs.parameters["order"]) > 3:
        raise InputError(f"`order` is 1, 2 or 3, not {order}")
    value, error, used = slopes.fit_ramps(data.seconds, clean.volts, clean.good, clean.cut, *ramps, order)
    status = (used == 2) * int(Status.TWO_READOUTS) | (used < 2) * int(Status.NO_SLOPE)
    status |= (_count(clean.on_target, ramps.first, ramps.stop) == 0)[:, None] * int(Status.OFF_TARGET)
    for flag, marked in clean.marks.items():
        if marked.any():
            status |= (_count(marked, ramps.first, ramps.stop).T > 0) * int(flag)
    rows = _for_pixels(_places(data, ramps), len(clean.volts), value=value, error=error, n_readouts=used, status=status)
    return slopes.guess_errors(rows)


def _pattern(inputs: Inputs, data: Readouts, measurement: Measurement, clean: _Cleaned, ramps: Ramps) -> pl.DataFrame:
    n, bounds = inputs.parameters["pattern_ramps"], edges(data.plateau_begins)
    since = data.seconds - spread(data.seconds[bounds[:-1]], bounds) + data.interval / 2
    slot = n * (np.cumsum(data.plateau_begins) - 1) + np.minimum(n * since / measurement.dwell, n - 1).astype(int)
    n_slots = n * (len(bounds) - 1)
    sums = slopes.pattern_sums(data.seconds, clean.volts, clean.good, clean.cut, ramps.first, ramps.stop, slot, n_slots)
    on_source = pl.col("chopper_step") == measurement.source_step
    slots = data.rows[np.repeat(bounds[:-1], n)].select(on_source=on_source, slot=np.arange(n_slots) % n)
    means = slopes.pattern(_for_pixels(slots, measurement.n_pixels, total=sums[0], n=sums[1]))
    places = _places(data, ramps).group_by(on_source=on_source).agg(**middles(["itk", *PLACE_NAMES]))
    saturated = np.asarray(clean.marks[Status.SATURATED].any(axis=1))[means["pixel"].to_numpy() - 1]
    in_cycle = pl.col("on_source").cast(pl.Int32) - 1 + (pl.col("slot") + 0.5) / n  # of one in the middle
    rows = means.join(places, on="on_source", how="left", maintain_order="left").with_columns(
        plateau=pl.col("on_source").cast(pl.Int32),
        logical_ramp=pl.col("on_source").cast(pl.Int32) * n + pl.col("slot") + 1,
        duration=pl.col("n_readouts") * data.interval,
        itk=(measurement.itk_start + measurement.itk_end) // 2
        + (in_cycle * measurement.dwell * ITK_PER_SECOND).round(),
        beam=pl.lit("sky"),
        status=bit(pl.col("value").is_null(), Status.NO_SLOPE) | bit(pl.lit(saturated), Status.SATURATED),
    )
    return rows.sort("logical_ramp", "pixel")


def derive(inputs: Inputs) -> Outputs:
    cal, found, parts = Calibration(inputs), [], []
    for data in read(inputs):
        measurement = describe(data, inputs.parameters["source_step"], inputs.parameters["chopped"] == "pattern")
        ramps = _select(inputs, cal, data, measurement)
        clean = _clean(inputs, cal, data, measurement, ramps)
        if measurement.is_pattern:
            rows = _pattern(inputs, data, measurement, clean, ramps)
        else:
            rows = _ramp_by_ramp(inputs, data, clean, ramps)
        found.append(pl.DataFrame([asdict(measurement)]))
        parts.append(
            rows.with_columns(
                measurement=measurement.measurement,
                detector=pl.lit(measurement.detector),
                valid=pl.col("status") & REJECTED == 0,
                corrections=clean.corrections,
            )
        )
    return {MEASUREMENTS.name: stored(MEASUREMENTS, found), RAMPS.name: stored(RAMPS, parts, "signal")}


def centre_itk(measurement: Measurement) -> pl.Expr:
    """Of a ramp."""
    return pl.col("itk") + (0 if measurement.is_pattern else pl.col("duration") * ITK_PER_SECOND / 2)
