"""Derive-SPD: from raw read-outs to photocurrents (section 4.3)."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms import ramp_noise
from isodb.algorithms.arrays import Bools, Floats, Ints, edges_of, owners, reduced, spread, sums
from isodb.algorithms.lws import slopes
from isodb.algorithms.lws.jumps import Rules
from isodb.algorithms.lws.photocurrents import Photocurrents, photocurrents, sag
from isodb.algorithms.lws.ramps import (
    Ramps,
    containing,
    cut_ramps,
    ramp_starts,
    readout_interval,
    settled_mean,
    shortened,
)
from isodb.engine.step import Inputs, file_name
from isodb.errors import InputError
from isodb.pipeline.lws.columns import UNKNOWN, clock, floats, ints, labels, long, nullable, validity, vectors
from isodb.pipeline.lws.settings import RampFit, SpdSettings
from isodb.schema import raw
from isodb.schema.lws.instrument import DETECTORS, INVALID, ITK_PER_SECOND, MODES
from isodb.schema.values import Columns


class _Source(NamedTuple):
    code: str
    subsystem: int  # high byte of the sample list type (section 7.2.4.1)
    scan: str = ""  # its scan columns in LSTA
    fp_position: str = ""

    @property
    def table(self) -> str:
        return f"raw_{self.code}"


_ILLUMINATOR = _Source("lier", 1)
_SCIENCE = dict(
    zip(
        MODES, (_Source("lger", 2, "gr"), _Source("lser", 3, "fp", "scp"), _Source("ller", 4, "fp", "lcp")), strict=True
    )
)


class _Stream(NamedTuple):
    """The fitted ramps of one kind of raw file, of all observations of a batch."""

    source: _Source
    records: pa.Table
    itk: Ints  # of the records
    ramps: Ramps
    observations: Ints  # edges among the ramps
    currents: list[Photocurrents]  # by observation, like the glitches
    glitches: list[Floats]
    settling: Floats  # by ramp, like the rest: time keys discarded after a reset
    period: Ints  # record of LSTA that it falls in, or -1
    is_idle: Bools  # the mechanism was waiting, and the ramp is no part of a scan

    @property
    def start(self) -> Ints:
        return self.itk[self.ramps.first]

    def commanded(self, column: str) -> Ints:
        """A value that holds for a whole ramp, read in its middle."""
        middles = pa.array((self.ramps.first + self.ramps.stop - 1) // 2)
        return np.asarray(vectors(self.records.select([column]).take(middles), column), np.int32)

    def mean(self, suffix: str) -> tuple[Floats, Floats]:
        return settled_mean(ints(self.records, self.source.code + suffix), self.itk, self.ramps, self.settling)


class _History:
    """The status history, LSTA, of a batch."""

    def __init__(self, inputs: Inputs) -> None:
        self.records = inputs.table("raw_lsta")
        self.observations = edges_of(inputs.lengths("raw_lsta"))
        self.subsystem = subsystems(self.records, inputs.tdt)
        self._start, self._end = (
            clock(ints(self.records, name), self.observations) for name in ("csgpikst", "csgpiken")
        )

    def period(self, source: _Source, time: Ints) -> Ints:
        """The record of this source that each time on the batch's clock falls in, or UNKNOWN."""
        own = np.flatnonzero(self.subsystem == source.subsystem)
        return np.append(own, UNKNOWN)[containing(self._start[own], self._end[own], time)]

    def is_idle(self, source: _Source) -> Bools:
        """Which of a mechanism's periods are not scanning (table 7.5). If none is, the grating was meant to rest."""
        if source is _ILLUMINATOR or "lstastat" not in self.records.column_names:
            return np.zeros(len(self.records), bool)
        is_scanning = (ints(self.records, "lstastat") != 0) & (self.subsystem == source.subsystem)
        return ~is_scanning & spread(sums(is_scanning, self.observations) > 0, self.observations)


def derive(inputs: Inputs, most_readouts: int | None = None) -> dict[str, Columns]:
    """`most_readouts` cuts the science ramps short. Flashes keep theirs, as their reference does (section 5.8)."""
    history = _History(inputs)
    housekeeping = _Housekeeping(inputs)
    for source in _SCIENCE.values():
        if source.subsystem in history.subsystem and not inputs.has(source.table):
            name = file_name(source.table, inputs.tdt)
            raise InputError(f"companion file {name} is missing or empty, yet LSTA{inputs.tdt} lists data for it")

    def fit(source: _Source) -> _Stream:
        return _fit(inputs, source, history, housekeeping, None if source is _ILLUMINATOR else most_readouts)

    science = {mode: fit(source) for mode, source in _SCIENCE.items() if inputs.has(source.table)}
    if not science:
        raise InputError(f"LSTA{inputs.tdt} lists no grating or Fabry-Perot data")
    flashes = fit(_ILLUMINATOR)
    streams = [*science.values(), flashes]
    shot = [
        _shot_strength(own) if inputs.settings(RampFit).shot_noise else np.zeros(len(DETECTORS))
        for own in zip(*(stream.currents for stream in streams), strict=True)
    ]

    parts = []
    for mode, stream in science.items():
        each_detector = _currents(stream, shot, inputs) | {"active": None}
        each_detector["sag"] = _joined(sag(own.fits) for own in stream.currents)
        columns = long(_mechanism(stream, mode, history.records, housekeeping, inputs), each_detector)
        parts.append(_rows(columns, np.repeat(~stream.is_idle, len(DETECTORS))))
    illuminator = {
        "tdt": owners(flashes.observations),
        "itk": flashes.start,
        "illuminator_status": flashes.commanded("lierics")[:, 0] & 0xFFFF,
        "illuminator_current": flashes.mean("icur")[0],
        "detector_temperature": flashes.mean("dta")[0],
        "structure_temperature": flashes.mean("gst")[0],
    }
    return {
        "lws_spd": _in_time_order(parts),
        "lws_ipd": long(illuminator, _currents(flashes, shot, inputs)),
        "lws_glitches": _in_time_order([_glitches(stream) for stream in streams]),
    }


def subsystems(history: pa.Table, tdt: str) -> Ints:
    """Which subsystem, the grating or a Fabry-Perot, each record of LSTA is of."""
    # The Handbook's table calls the column one thing and its text another.
    for name in ("lstaltyp", "lstatype"):
        if name in history.column_names:
            return ints(history, name) >> 8
    raise InputError(f"LSTA{tdt} has neither LSTALTYP nor LSTATYPE")


class _Housekeeping:
    """Commanded values, from the last good housekeeping frame before a time."""

    def __init__(self, inputs: Inputs) -> None:
        frames = inputs.table("raw_lwhk", raw.KNOWN["raw_lwhk"].names)
        observations = edges_of(inputs.lengths("raw_lwhk"))
        good = np.flatnonzero(~vectors(frames, "geprqual").any(axis=1))
        self._firsts = good.searchsorted(observations)
        if not np.diff(self._firsts).all():
            raise InputError(f"LWHK{inputs.tdt} has no frame of good quality")
        itk = clock(ints(frames, "geprtkey"), observations)
        good = good[np.argsort(itk[good], kind="stable")]
        self._itk = itk[good]
        self._good = good
        self._words = vectors(frames, "lwhkfr17")

    def at(self, itk: Ints, observations: Ints, parameter: str) -> Ints:
        frame = np.searchsorted(self._itk, clock(itk, observations), "right") - 1
        frame = self._good[np.maximum(frame, spread(self._firsts[:-1], observations))]
        return np.asarray(self._words[frame, raw.HOUSEKEEPING_BYTES[parameter] // 2], np.int64)


def _numbers(table: pa.Table) -> dict[str, Floats]:
    """Those of a calibration's columns that hold numbers."""
    return {column.name: floats(table, column.name) for column in table.schema if pa.types.is_primitive(column.type)}


def _electronics(inputs: Inputs, ramps: Ramps) -> slopes.Electronics:
    conversion = inputs.calibration_as("lcvc", _numbers)
    gains = inputs.calibration_as("lcga", _numbers)["gain"].reshape(len(DETECTORS), -1)
    limits = inputs.calibration_as("lcal", _numbers)
    times = inputs.calibration_as("lcdt", _numbers)
    is_long = ramps.length[:, None] > np.nan_to_num(times["long_ramp"], nan=UNKNOWN)
    return slopes.Electronics(
        volts=conversion["factor"] / gains / inputs.calibration_as("lcjf", _numbers)["gain"][:, None],
        zero=conversion["zero"].item(),
        minimum=limits["minimum"],
        maximum=limits["maximum"],
        saturation=inputs.calibration_as("lcdb", _numbers)["saturation"],
        discard=np.where(is_long, times["discard_long"] / 1000, times["discard"] / 1000),
    )


def _rules(inputs: Inputs, in_flash: bool) -> Rules:
    settings = inputs.settings(RampFit)
    (limits,) = inputs.calibration("lcd1").to_pylist()
    prefix = "flash_" if in_flash else ""
    return Rules(
        *(limits[name] for name in ("sigmas", "glitch_fraction", "spike_fraction")),
        *(limits[prefix + name] for name in ("after_positive", "after_negative", "drop_ramp")),
        settings.remove_spikes,
        settings.fewest_readouts,
    )  # type: ignore[call-arg]


def _read(inputs: Inputs, source: _Source) -> tuple[pa.Table, Ints, Ints]:
    """The records in order of time, their time keys, and the observations' edges among them."""
    records = inputs.table(source.table, raw.KNOWN[source.table].names)
    files, itk = edges_of(inputs.lengths(source.table)), ints(records, "gpsctkey")
    if np.isin(np.flatnonzero(itk[1:] <= itk[:-1]) + 1, files).all():
        return records, itk, files
    kept = np.unique(clock(itk, files), return_index=True)[1]  # frames were received twice, or out of order
    return records.take(kept), itk[kept], np.sort(kept).searchsorted(files)


def _fit(inputs: Inputs, source: _Source, history: _History, housekeeping: _Housekeeping, most: int | None) -> _Stream:
    name = file_name(source.table, inputs.tdt)
    records, itk, files = _read(inputs, source)
    words = np.empty((len(DETECTORS), len(records)), np.int16)
    for row, detector in zip(words, DETECTORS, strict=True):
        np.concatenate(
            [piece.to_numpy(False) for piece in records[f"{source.code}d{detector.lower()}"].chunks],
            out=row,
            casting="unsafe",
        )
    first = ramp_starts(words)
    observations = first.searchsorted(files)
    if not np.diff(observations).all() or np.diff(files).min() < 2:
        raise InputError(f"{name} holds no ramp: no read-out has its start bit set")
    period = history.period(source, clock(itk[first], observations))
    if not sums(period != UNKNOWN, observations).all():
        raise InputError(f"LSTA{inputs.tdt} lists no period that covers the read-outs of {name}")

    steps = [readout_interval(itk[start:stop]) for start, stop in pairwise(files)]
    commanded = housekeeping.at(itk[first], observations, "commanded_samples_per_reset")
    ramps = cut_ramps(itk, first, commanded, np.array(steps), files)
    ramps = ramps if most is None else shortened(ramps, most)
    electronics, rules = _electronics(inputs, ramps), _rules(inputs, source is _ILLUMINATOR)
    capacitance, seconds = inputs.calibration_as("lcjf", _numbers)["capacitance"], itk / ITK_PER_SECOND
    currents, glitches = [], []
    for step, own in zip(steps, map(slice, observations[:-1], observations[1:]), strict=True):
        interval = step / ITK_PER_SECOND
        part = Ramps(ramps.first[own], ramps.stop[own], ramps.length[own], ramps.slot)
        discard = electronics._replace(discard=electronics.discard[own])
        values, counts, found = slopes.fit_ramps(words, seconds, part, interval, discard, rules)
        currents.append(photocurrents(values, counts, capacitance, interval))
        glitches.append(found)
    settling = reduced(np.maximum, electronics.discard.ravel(), observations * len(DETECTORS)) * ITK_PER_SECOND
    is_idle = (period != UNKNOWN) & history.is_idle(source)[period]
    return _Stream(
        source, records, itk, ramps, observations, currents, glitches, spread(settling, observations), period, is_idle
    )


def _rows(columns: Columns, chosen: Bools) -> Columns:
    if chosen.all():
        return columns
    return {
        name: values.filter(chosen) if isinstance(values, pa.Array) else None if values is None else values[chosen]
        for name, values in columns.items()
    }


def _shot_strength(currents: Sequence[Photocurrents]) -> Floats:
    """Of one observation, from all of its files."""
    *arrays, intervals = zip(*(own.fits for own in currents), strict=True)
    return ramp_noise.shot_strength(ramp_noise.Fits._make([*map(np.concatenate, arrays), intervals[0]]))


def _joined(arrays: Iterable[Floats]) -> Floats:
    """In the precision in which they are stored."""
    with np.errstate(over="ignore"):
        return np.concatenate(list(arrays), dtype=np.float32)


def _currents(stream: _Stream, shot: list[Floats], inputs: Inputs) -> Columns:
    currents = stream.currents
    status = np.concatenate([own.status for own in currents], dtype=np.int32)
    status[stream.period == UNKNOWN] |= INVALID  # outside the status history nobody knows what the instrument was doing
    return {
        "photocurrent": _joined(own.fits.current for own in currents),
        "photocurrent_err": _joined(map(ramp_noise.slope_error, (own.fits for own in currents), shot)),
        "fit_rms": _joined(own.rms for own in currents),
        "undeglitched_photocurrent": _joined(own.undeglitched for own in currents),
        "undeglitched_rms": _joined(own.undeglitched_rms for own in currents),
        "n_readouts": np.concatenate([own.fits.n for own in currents]),
        "n_spikes": np.concatenate([own.n_spikes for own in currents]),
        **validity(inputs, status, stream.start, stream.itk[stream.ramps.stop - 1], stream.observations),
    }


def _mechanism(stream: _Stream, mode: str, history: pa.Table, housekeeping: _Housekeeping, inputs: Inputs) -> Columns:
    source, start = stream.source, stream.start

    def from_history(suffix: str) -> pa.Array:
        values = ints(history, f"lsta{source.scan}{suffix}")[stream.period]
        return pa.array(values, pa.int32(), mask=stream.period == UNKNOWN)

    if source.fp_position:
        commanded = housekeeping.at(start, stream.observations, "grating_commanded_position")
        fp_position = stream.commanded(source.code + source.fp_position)[:, 0]
    else:
        commanded = stream.commanded("lgergcp")[:, 0]
        fp_position = np.full(len(start), UNKNOWN)
    position, position_error = stream.mean("glvp")
    settings = inputs.settings(RampFit)
    # The step that cuts ramps fits them too, but keeps the positions of the whole ones.
    tolerance = (settings.position_tolerance if isinstance(settings, SpdSettings) else 0) or np.inf
    raster = stream.commanded("gpscrpid")
    return {
        "tdt": owners(stream.observations).astype(np.int32),
        "itk": start,
        "mode": labels(np.full(len(start), MODES.index(mode)), MODES),
        "raster_point": raster[:, 0],
        "raster_line": raster[:, 1],
        "line": None,
        "scan": from_history("sn"),
        "direction": from_history("sd"),
        "grating_commanded": commanded,
        "grating_position": position,
        "grating_position_err": position_error,
        "fp_position": nullable(fp_position),
        "mechanism_status": (housekeeping.at(start, stream.observations, "commanded_resets_per_step") & 0xF)
        | (housekeeping.at(start, stream.observations, "commanded_samples_per_reset") & 0x3FF) << 4
        | (np.abs(position - commanded) > tolerance) << 14,
    }


def _glitches(stream: _Stream) -> Columns:
    found = np.concatenate(stream.glitches)
    owner = np.repeat(np.arange(len(stream.glitches)), list(map(len, stream.glitches)))
    ramp = stream.observations[owner] + found[:, slopes.RAMP].astype(int)
    found, owner, ramp = (own[~stream.is_idle[ramp]] for own in (found, owner, ramp))
    ramp_itk = stream.start[ramp]
    ratio = found[:, slopes.RATIO]
    return {
        "tdt": owner,
        "itk": ramp_itk + np.rint(found[:, slopes.DELAY] * ITK_PER_SECOND).astype(np.int64),
        "ramp_itk": ramp_itk,
        "detector": labels(found[:, slopes.DETECTOR].astype(int), DETECTORS),
        "height": found[:, slopes.HEIGHT],
        "height_ratio": np.where(np.isfinite(ratio), ratio, np.nan),
        "in_flash": np.full(len(found), stream.source is _ILLUMINATOR),
    }


def _in_time_order(parts: list[Columns]) -> Columns:
    """Join the columns of several files. The sort is stable, so a ramp's detectors keep their order."""
    if len(parts) == 1:
        return parts[0]
    filled = [name for name, values in parts[0].items() if values is not None]
    tables = [
        pa.table({n: p[n] if isinstance(p[n], pa.Array) else pa.array(p[n], from_pandas=True) for n in filled})
        for p in parts
    ]
    joined = pa.concat_tables(tables, promote_options="permissive").sort_by(
        [("tdt", "ascending"), ("itk", "ascending")]
    )
    return {name: joined[name] if name in filled else None for name in parts[0]} | {"tdt": joined["tdt"].to_numpy()}
