"""The ERD level: from read-outs to a signal for each ramp (section 5.1)."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats, changes, divide, edges, spread
from isodb.algorithms.pht import chopping, glitches, readouts, slopes
from isodb.algorithms.pht.plateaus import bit
from isodb.algorithms.pht.readouts import Ramps
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import PLACE_NAMES, Measurement, middles, stored
from isodb.pipeline.pht.readouts import Readouts, describe, linearised, masked, read
from isodb.pipeline.pht.settings import RampsSettings
from isodb.schema.pht.instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht.tables import MEASUREMENTS, RAMPS

REJECTED = int(Status.NO_SLOPE | Status.OFF_TARGET | Status.MASKED | Status.SIGNAL_GLITCH)
_SPARE_CYCLES = 4
_MOVING = ("chopper_offset", "fcs_power", "pointing_ra", "pointing_dec", "roll")


class _Cleaned(NamedTuple):
    """By pixel and read-out, except `on_target`."""

    volts: Floats
    good: Bools
    cut: Bools
    marks: dict[Status, Bools]
    on_target: Bools
    corrections: int
    quantum: float  # V/s: one step of the digitiser between neighbouring read-outs


def _select(inputs: Inputs, cal: Calibration, data: Readouts, measurement: Measurement) -> Ramps:
    settings = inputs.settings(RampsSettings)
    leading = settings.leading_readouts
    if leading < 0:
        leading = cal.rows("pht_selection", measurement, readouts=readouts.nominal_readouts(data.resets))["dropped"][0]
    keep = settings.destructive_readout
    return readouts.select(data.resets, data.plateau_begins, data["destructive"], leading, keep)


def _clean(inputs: Inputs, cal: Calibration, data: Readouts, measurement: Measurement, ramps: Ramps) -> _Cleaned:
    settings = inputs.settings(RampsSettings)
    in_range = readouts.in_range(data.volts, edges(data.resets), settings.minimum_volts, settings.maximum_volts)
    volts, corrections = linearised(inputs, cal, data, measurement)
    on_target = data["on_target"]
    is_masked = masked(inputs, data, measurement.detector)
    if measurement.is_raster and measurement.chopper_mode != "staring":
        on_target = readouts.before_slew(on_target, data.chopper_moves)
    # A ramp wholly off target keeps its signal, flagged; one that is partly on target keeps that part.
    parts = np.append(ramps.start, len(on_target))
    wholly_off = spread(readouts.count_between(on_target, ramps.first, ramps.stop) == 0, parts)
    good = in_range & ~is_masked & data["on_position"] & (on_target | (wholly_off & (not measurement.is_pattern)))
    quantum = glitches.digitisation(data.volts, in_range & ~data.resets) / data.interval
    jumps = cut = np.zeros(volts.shape, bool)
    if settings.deglitch in ("ramp", "both"):
        of_ramps = (settings.ramp_fewest, settings.ramp_sigmas, settings.ramp_iterations)
        volts, jumps = glitches.repair_ramps(data.seconds, volts, good, ramps.first, ramps.stop, *of_ramps, quantum)
        corrections |= Correction.RAMP_DEGLITCH
    if settings.deglitch in ("two_threshold", "both"):
        plateaus = edges(data.plateau_begins[ramps.start] | changes(wholly_off[ramps.start]))
        of_pairs = (settings.median_width, settings.main_sigmas, settings.tail_sigmas, settings.iterations)
        cut = glitches.cut_pairs(data.seconds, volts, good, ramps.first, ramps.stop, plateaus, *of_pairs, quantum)
        corrections |= Correction.TWO_THRESHOLD
    marks = {
        Status.SATURATED: ~in_range & np.isfinite(data.volts),
        Status.GLITCH: jumps | cut,
        Status.MASKED: is_masked,
    }
    return _Cleaned(volts, good, cut, marks, on_target, int(corrections), quantum)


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


def _for_pixels(places: pl.DataFrame, n_pixels: int, **values: np.ndarray) -> pl.DataFrame:
    """`values` are by row of `places` and pixel."""
    return places[np.repeat(np.arange(len(places)), n_pixels)].with_columns(
        *(pl.Series(name, array.ravel(), nan_to_null=True) for name, array in values.items()),
        pixel=np.tile(np.arange(1, n_pixels + 1), len(places)),
    )


def _ramp_by_ramp(inputs: Inputs, data: Readouts, clean: _Cleaned, ramps: Ramps) -> pl.DataFrame:
    settings = inputs.settings(RampsSettings)
    if size := settings.subdivide:
        ramps = readouts.subdivide(ramps, size)
        if size < 2 or not len(ramps.first):
            raise InputError(f"`subdivide` = {size} leaves no slope in measurement {data.rows['measurement'][0]}")
    if (order := settings.order) > 3:
        raise InputError(f"`order` is 1, 2 or 3, not {order}")
    value, error, used = slopes.fit_ramps(data.seconds, clean.volts, clean.good, clean.cut, *ramps, order)
    # Rounded read-outs can lie exactly on a line.
    error = np.maximum(error, clean.quantum / np.sqrt(np.maximum(used**3 - used, 1)))
    status = (used == 2) * int(Status.TWO_READOUTS) | (used < 2) * int(Status.NO_SLOPE)
    status |= (readouts.count_between(clean.on_target, ramps.first, ramps.stop) == 0)[:, None] * int(Status.OFF_TARGET)
    for flag, marked in clean.marks.items():
        if marked.any():
            status |= (readouts.count_between(marked, ramps.first, ramps.stop).T > 0) * int(flag)
    rows = _for_pixels(_places(data, ramps), len(clean.volts), value=value, error=error, n_readouts=used, status=status)
    return slopes.guess_errors(rows)


def _pattern(inputs: Inputs, data: Readouts, measurement: Measurement, clean: _Cleaned, ramps: Ramps) -> pl.DataFrame:
    n = inputs.settings(RampsSettings).pattern_ramps
    bounds = edges(data.plateau_begins)
    since = data.seconds - spread(data.seconds[bounds[:-1]], bounds) + data.interval / 2
    slot = n * (np.cumsum(data.plateau_begins) - 1) + np.minimum(n * since / measurement.dwell, n - 1).astype(int)
    n_slots = n * (len(bounds) - 1)
    sums = slopes.pattern_sums(data.seconds, clean.volts, clean.good, clean.cut, ramps.first, ramps.stop, slot, n_slots)
    on_source = pl.col("chopper_step") == measurement.source_step
    slots = data.rows[np.repeat(bounds[:-1], n)].select(on_source=on_source, slot=np.arange(n_slots) % n)
    step = data["chopper_step"][bounds[:-1]]
    is_on = step == measurement.source_step
    if is_on.sum() >= _SPARE_CYCLES:
        sums[:, :n] = 0  # the first plateau has the fast response to what came before
    time = (data.seconds[bounds[:-1], None] + np.arange(n) * measurement.dwell / n).ravel()
    kind = np.unique(step[:, None] * n + np.arange(n), return_inverse=True)[1].ravel()
    total = sums[0] - sums[1] * chopping.drift(time, kind, divide(*sums), sums[1], is_on.sum())
    means = slopes.pattern(_for_pixels(slots, measurement.n_pixels, total=total, n=sums[1]))
    is_unsteady = chopping.halves_differ(divide(*sums.reshape(2, len(step), n, -1).sum(axis=2)), is_on)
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
        status=bit(pl.col("value").is_null(), Status.NO_SLOPE)
        | bit(pl.lit(saturated), Status.SATURATED)
        | int(Status.DRIFTING) * is_unsteady,
    )
    return rows.sort("logical_ramp", "pixel")


def derive(inputs: Inputs) -> Outputs:
    """From read-outs in V to `pht_measurements`, and `pht_ramps` with a signal in V/s for each ramp and pixel."""
    settings = inputs.settings(RampsSettings)
    cal = Calibration(inputs)
    found = []
    parts = []
    for data in read(inputs):
        measurement = describe(data, settings.source_step, settings.chopped == "pattern")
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
