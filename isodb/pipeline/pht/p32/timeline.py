"""Signal conditioning (section 4.1)."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, spread
from isodb.algorithms.pht import conditioning, readouts, sweeps
from isodb.algorithms.projection import Grid, covering
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.aap import designed
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, measurements, middles, orbit_phase, stored
from isodb.pipeline.pht.p32.settings import TimelineSettings
from isodb.pipeline.pht.readouts import Readouts, linearised, masked, read
from isodb.schema.pht.instrument import ARRAYS, ITK_PER_SECOND, Correction
from isodb.schema.pht.p32 import PLATEAUS, TIMELINE, Sample

_MOST_REPHASED = 0.25
_FEWEST_SLOTS = 8


def is_sweep(measurement: Measurement) -> bool:
    """Whether an array's chopper swept the sky in this measurement."""
    return measurement.detector in ARRAYS and measurement.purpose == "sky" and len(measurement.chopper_offsets) > 3


class _Slots(NamedTuple):
    """Of each read-out."""

    plateau: Ints
    slot: Ints


def _plateaus(data: Readouts, measurement: Measurement, shift: float) -> tuple[pl.DataFrame, _Slots]:
    """Step 2: the chopper's own rhythm decides which step a read-out saw."""
    clock = sweeps.find_clock(data.seconds, data["chopper_step"])
    if clock is None or clock.dwell < (_FEWEST_SLOTS - 0.5) * data.interval:
        raise InputError(f"{measurement} has no chopper sweeps with {_FEWEST_SLOTS} or more read-outs on a plateau")
    delay, skipped = sweeps.slips(clock, data.seconds, data["chopper_step"], data.interval)
    seconds = data.seconds + delay
    wrong = (clock.plateau(seconds, data.interval) + skipped) % clock.n_steps + 1 != data["chopper_step"]
    if wrong.mean() > _MOST_REPHASED:
        raise InputError(f"the chopper of {measurement} is no steady sawtooth: {wrong.mean():.0%} of its steps are off")
    throws = data.rows.filter(~wrong).group_by("chopper_step").agg(pl.col("chopper_offset").median())
    if throws["chopper_offset"].count() < clock.n_steps:
        raise InputError(f"{measurement} lacks the chopper_offset of some of its {clock.n_steps} steps")
    clock = clock._replace(zero=clock.zero + shift)
    number = clock.plateau(seconds, data.interval)
    n_slots = round(clock.dwell / data.interval)
    slot = np.round((seconds - clock.zero - number * clock.dwell) / data.interval).astype(int).clip(0, n_slots - 1)
    every = np.arange(number[0], number[-1] + 1)
    plateau = number - number[0]
    first = np.searchsorted(number, every)  # of a lost plateau, the next read-out
    rows = pl.DataFrame(
        {
            "plateau": every - number[0],
            "itk": np.round(measurement.itk_start + (clock.zero + every * clock.dwell - delay[first]) * ITK_PER_SECOND),
            "chopper_step": ((every + skipped[first]) % clock.n_steps + 1).astype(np.int32),
            "n_readouts": np.bincount(plateau),
            "n_rephased": np.bincount(plateau, wrong),
            "slipped": changes(delay[first], skipped[first]) & (every > number[0]),
        }
    )
    rows = rows.join(throws, on="chopper_step", how="left", maintain_order="left")
    return rows.with_columns(interval=clock.dwell / n_slots, n_slots=n_slots), _Slots(plateau, slot)


def _attitude(inputs: Inputs, data: Readouts, measurement: Measurement) -> tuple[Grid, Floats, Floats]:
    """A plane with the spacecraft's axes, and Y and Z of each read-out in it; NaN where the pointing is unknown."""
    ra, dec, roll = data.rows.select("pointing_ra", "pointing_dec", "roll").to_numpy().T
    known = np.isfinite(ra + dec + roll)
    if not known.any():
        centre_ra, centre_dec, angle, y, z = designed(inputs, measurement, data.rows)
        return Grid(centre_ra, centre_dec, 1.0, angle, 1, 1), y, z
    angle = float(np.quantile(roll[known], 0.5, method="lower"))
    some = np.flatnonzero(known)[::50]
    plane = covering(ra[some], dec[some], 60.0, angle)._replace(cell=1.0, width=1, height=1)
    x, z = plane.locate(ra, dec)
    return plane, -x, z


def _pointed(
    inputs: Inputs, data: Readouts, measurement: Measurement, rows: pl.DataFrame, slots: _Slots
) -> pl.DataFrame:
    """Step 3: on-target flags from the attitude itself, and each plateau's direction on the natural grid."""
    plane, y, z = _attitude(inputs, data, measurement)
    place = ("raster_point", "raster_line")
    own = data.rows.select(*place, "on_target", plateau=slots.plateau, y=y, z=z).fill_nan(None)
    own = own.with_columns(pointing=pl.struct(place).rle_id())
    off_y, off_z = (pl.col(axis) - pl.col(axis).filter("on_target").median().over("pointing") for axis in "yz")
    is_near = off_y**2 + off_z**2 < inputs.settings(TimelineSettings).on_target ** 2
    own = own.with_columns(pl.col("on_target") & is_near.fill_null(False))
    seen = own.group_by("plateau").agg(
        pl.col("y", "z").mean(),
        pl.col("on_target").all() & (pl.col("pointing").n_unique() == 1),
        **middles([*place, "pointing"]),
    )
    rows = rows.join(seen, on="plateau", how="left", maintain_order="left")
    # A gap is on target if the same pointing is, on both sides of it.
    sides = [
        pl.col(name).fill_null(strategy=way) for name in ("on_target", "pointing") for way in ("forward", "backward")
    ]
    rows = rows.with_columns(
        pl.col("y", "z").interpolate().fill_null(strategy="forward").fill_null(strategy="backward"),
        pl.col(*place, "pointing").fill_null(strategy="backward"),
        on_target=sides[0] & sides[1] & (sides[2] == sides[3]),
    ).with_columns(pl.col("y") + pl.col("chopper_offset"))
    on_target, y, z = (rows[name].to_numpy() for name in ("on_target", "y", "z"))
    if not on_target.any():
        raise InputError(f"no plateau of {measurement} lies within `on_target` of its pointing")
    spacing = float(np.median(np.abs(np.diff(rows["chopper_offset"].unique().sort()))))
    column = sweeps.fit_axis(y[on_target], spacing).nearest(y[on_target])
    direction = np.unique(rows["raster_line"].to_numpy()[on_target] * (column.max() + 1) + column, return_inverse=True)[
        1
    ]
    places = np.column_stack([y, z])
    nearest = direction[KDTree(places[on_target]).query(places)[1]]
    nearest[on_target] = direction
    return rows.with_columns(direction=nearest, reference_ra=plane.ra, reference_dec=plane.dec, roll=plane.angle)


def _scales(
    inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame
) -> tuple[Floats, Floats, int]:
    """Offset and factor of the dark and reset corrections, by pixel and plateau: what they make of 0 and 1."""
    settings = inputs.settings(TimelineSettings)
    pixels = pl.DataFrame({"pixel": np.arange(1, measurement.n_pixels + 1)})
    probe = pixels.join(rows.select("orbit_phase"), how="cross", maintain_order="left_right")
    probe = probe.with_columns(value=0.0, median=1.0, offset_err=0.0, scale_err=0.0, corrections=0)
    if settings.reset_interval:
        probe = corrections.reset_interval(probe, cal, measurement)
    probe = corrections.dark(probe, cal, measurement, settings.dark, pl.col("orbit_phase"))
    zero, one = (probe[name].to_numpy().reshape(measurement.n_pixels, -1, 1) for name in ("value", "median"))
    return zero, one - zero, probe["corrections"][0]


def _tails(signal: Floats, spikes: Bools, noise: Floats, rows: pl.DataFrame, settings: TimelineSettings) -> Bools:
    """Step 8: each plateau against the other sweeps of its pointing."""
    weights = conditioning.slope_weights(signal)
    means = conditioning.plateau_means(signal, weights)
    n_pixels = len(signal)
    view = np.where(rows["on_target"], rows["pointing"] * rows["chopper_step"].max() + rows["chopper_step"], -1)
    level = pl.DataFrame({"mean": means.ravel(), "view": (view * n_pixels + np.arange(n_pixels)[:, None]).ravel()})
    usual = level.select(pl.col("mean").fill_nan(None).median().over("view")).to_numpy().reshape(means.shape)
    excess = np.where(view >= 0, (means - usual) * np.sqrt(weights.sum(axis=2)) / noise, 0)
    longest = round(settings.tail_seconds / (rows["interval"][0] * rows["n_slots"][0]))
    # Near a bright source, sweeps differ by their transients. Then they do so before the spike too.
    was_usual = ~(np.abs(np.roll(excess, 1, axis=1)) > 2 * settings.tail_sigmas)
    return conditioning.tails(spikes.any(axis=2) & was_usual, excess, settings.tail_sigmas, longest)


def _condition(inputs: Inputs, cal: Calibration, data: Readouts, measurement: Measurement) -> tuple[pl.DataFrame, ...]:
    settings = inputs.settings(TimelineSettings)
    rows, slots = _plateaus(data, measurement, settings.phase_shift)
    rows = _pointed(inputs, data, measurement, rows, slots).with_columns(orbit_phase=orbit_phase(inputs, pl.col("itk")))
    volts, applied = linearised(inputs, cal, data, measurement)
    ramps = edges(data.resets)
    in_range = readouts.in_range(data.volts, ramps, settings.minimum_volts, settings.maximum_volts)
    flags = ~in_range * np.int32(Sample.OUT_OF_RANGE) | masked(inputs, data, measurement.detector) * np.int32(
        Sample.MASKED
    )
    # Step 4. A pair belongs to the later read-out, and one that spans two plateaus to neither.
    later = np.flatnonzero(~data.resets & ~changes(slots.plateau))
    shape = (len(volts), len(rows), rows["n_slots"][0])
    at = (slice(None), slots.plateau[later], slots.slot[later])
    signal = np.full(shape, np.nan)
    status = np.zeros(shape, np.int32)
    position = np.zeros(shape[1:], int)
    signal[at] = np.diff(volts)[:, later - 1] / np.diff(data.seconds)[later - 1]
    status[at] = flags[:, later] | flags[:, later - 1] | ~data["on_position"][later] * np.int32(Sample.CHOPPER_MOVING)
    position[at[1:]] = later - spread(ramps[:-1], ramps)[later]
    offset, factor, done = _scales(inputs, cal, measurement, rows)
    signal = signal * factor + offset
    if settings.relativise:
        nominal = readouts.nominal_readouts(data.resets)
        first = cal.rows("pht_selection", measurement, readouts=nominal)["dropped"][0] + 1
        # A ramp that lost its start has no known positions.
        whole = np.append(True, data["destructive"][:-1])[spread(ramps[:-1], ramps)[later]]
        position[at[1:]] *= whole
        usable = np.where(status == 0, signal, np.nan)
        last = max(nominal - 1, first)
        gains = conditioning.ramp_gains(usable, position, first, last, len(measurement.chopper_offsets))[position]
        status |= np.isnan(gains) * np.int32(Sample.UNKNOWN_GAIN)
        gains = np.nan_to_num(gains, nan=1.0)
        signal = signal / gains - conditioning.ramp_pattern(usable / gains, position, first, last)[:, position]
    usable = np.where(status == 0, signal, np.nan)
    spikes, noise = conditioning.spikes_and_noise(usable, settings.spike_sigmas or np.inf)
    status |= spikes * np.int32(Sample.SPIKE)
    if settings.tail_seconds:
        status |= _tails(np.where(spikes, np.nan, usable), spikes, noise, rows, settings)[..., None] * np.int32(
            Sample.TAIL
        )
    n_pixels = len(volts)
    timeline = {
        "measurement": np.full(n_pixels * len(later), measurement.measurement, np.int32),
        "pixel": np.repeat(np.arange(1, n_pixels + 1, dtype=np.int32), len(later)),
        "plateau": np.tile(at[1].astype(np.int32), n_pixels),
        "slot": np.tile(at[2].astype(np.int32), n_pixels),
        "itk": np.tile(data["itk"][later], n_pixels),
        "signal": signal[at].ravel(),
        "signal_err": noise[:, at[1]].ravel(),
        "status": status[at].ravel(),
    }
    done |= applied | Correction.SIGNAL_DEGLITCH * bool(settings.spike_sigmas)
    rows = rows.with_columns(
        measurement=measurement.measurement, detector=pl.lit(measurement.detector), corrections=int(done)
    )
    return rows, pl.DataFrame(timeline).with_columns(valid=pl.col("status") == 0)


def condition(inputs: Inputs) -> Outputs:
    """From read-outs to `p32_plateaus` and `p32_timeline`, a signal in V/s for each pair of read-outs."""
    cal = Calibration(inputs)
    known = measurements(inputs.table("pht_measurements"))
    pairs = ((data, known[data.rows["measurement"][0]]) for data in read(inputs))
    found = [_condition(inputs, cal, data, measurement) for data, measurement in pairs if is_sweep(measurement)]
    if not found:
        raise InputError("no measurement of this P32 sweeps the sky with an array; see the parameter `enabled`")
    plateaus, timelines = zip(*found, strict=True)
    return {PLATEAUS.name: stored(PLATEAUS, plateaus), TIMELINE.name: stored(TIMELINE, timelines)}
