"""Derive-SPD: from raw read-outs to photocurrents (section 4.3)."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from isodb.algorithms import ramp_noise
from isodb.algorithms.arrays import Bools, Floats, Ints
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
from isodb.pipeline.lws.columns import UNKNOWN, floats, ints, labels, long, nullable, validity, vectors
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
    """The fitted ramps of one raw file."""

    source: _Source
    records: pa.Table
    itk: Ints  # of the records
    ramps: Ramps
    currents: Photocurrents
    n_spikes: Ints
    glitches: Floats
    settling: float  # time keys discarded after a reset
    period: Ints  # record of LSTA that each ramp falls in, or -1
    is_idle: Bools  # by ramp: the mechanism was waiting, and the ramp is no part of a scan

    @property
    def start(self) -> Ints:
        return self.itk[self.ramps.first]

    def commanded(self, column: str) -> Ints:
        """A value that holds for a whole ramp, read in its middle."""
        return np.asarray(vectors(self.records, column)[(self.ramps.first + self.ramps.stop - 1) // 2], np.int64)

    def mean(self, suffix: str) -> tuple[Floats, Floats]:
        return settled_mean(ints(self.records, self.source.code + suffix), self.itk, self.ramps, self.settling)


def derive(inputs: Inputs, most_readouts: int | None = None) -> dict[str, Columns]:
    """`most_readouts` cuts the science ramps short. Flashes keep theirs, as their reference does (section 5.8)."""
    history = inputs.table("raw_lsta")
    subsystem = subsystems(history, inputs.tdt)
    housekeeping = _Housekeeping(inputs)
    for source in _SCIENCE.values():
        if source.subsystem in subsystem and not inputs.has(source.table):
            name = file_name(source.table, inputs.tdt)
            raise InputError(f"companion file {name} is missing or empty, yet LSTA{inputs.tdt} lists data for it")

    def fit(source: _Source) -> _Stream:
        return _fit(inputs, source, history, subsystem, housekeeping, None if source is _ILLUMINATOR else most_readouts)

    science = {mode: fit(source) for mode, source in _SCIENCE.items() if inputs.has(source.table)}
    if not science:
        raise InputError(f"LSTA{inputs.tdt} lists no grating or Fabry-Perot data")
    flashes = fit(_ILLUMINATOR)
    streams = [*science.values(), flashes]
    shot = _shot_strength(streams) if inputs.settings(RampFit).shot_noise else np.zeros(len(DETECTORS))

    parts = []
    for mode, stream in science.items():
        each_detector = _currents(stream, shot, inputs) | {"active": None, "sag": sag(stream.currents.fits)}
        columns = long(_mechanism(stream, mode, history, housekeeping, inputs), each_detector)
        parts.append(_rows(columns, np.repeat(~stream.is_idle, len(DETECTORS))))
    illuminator = {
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
        good = np.flatnonzero(~vectors(frames, "geprqual").any(axis=1))
        if not len(good):
            raise InputError(f"LWHK{inputs.tdt} has no frame of good quality")
        itk = ints(frames, "geprtkey")
        good = good[np.argsort(itk[good], kind="stable")]
        self._itk = itk[good]
        self._words = vectors(frames, "lwhkfr17")[good]

    def at(self, itk: Ints, parameter: str) -> Ints:
        frame = np.maximum(np.searchsorted(self._itk, itk, "right") - 1, 0)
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


def _fit(
    inputs: Inputs, source: _Source, history: pa.Table, subsystem: Ints, housekeeping: _Housekeeping, most: int | None
) -> _Stream:
    name = file_name(source.table, inputs.tdt)
    records = inputs.table(source.table, raw.KNOWN[source.table].names)
    itk = ints(records, "gpsctkey")
    if (itk[1:] <= itk[:-1]).any():  # frames received twice, or out of order
        records = records.take(np.unique(itk, return_index=True)[1])
        itk = ints(records, "gpsctkey")
    words = np.empty((len(DETECTORS), len(records)), np.int16)
    for row, detector in zip(words, DETECTORS, strict=True):
        row[:] = records[f"{source.code}d{detector.lower()}"].to_numpy()
    first = ramp_starts(words)
    if not len(first) or len(itk) < 2:
        raise InputError(f"{name} holds no ramp: no read-out has its start bit set")

    periods = np.flatnonzero(subsystem == source.subsystem)
    period = containing(ints(history, "csgpikst")[periods], ints(history, "csgpiken")[periods], itk[first])
    if (period < 0).all():
        raise InputError(f"LSTA{inputs.tdt} lists no period that covers the read-outs of {name}")

    step = readout_interval(itk)
    ramps = cut_ramps(itk, first, housekeeping.at(itk[first], "commanded_samples_per_reset"), step)
    ramps = ramps if most is None else shortened(ramps, most)
    electronics = _electronics(inputs, ramps)
    interval = step / ITK_PER_SECOND
    values, counts, glitches = slopes.fit_ramps(
        words, itk / ITK_PER_SECOND, ramps, interval, electronics, _rules(inputs, source is _ILLUMINATOR)
    )
    return _Stream(
        source,
        records,
        itk,
        ramps,
        photocurrents(values, counts, inputs.calibration_as("lcjf", _numbers)["capacitance"], interval),
        counts[slopes.N_SPIKES],
        glitches,
        float(electronics.discard.max() * ITK_PER_SECOND),
        np.where(period < 0, UNKNOWN, periods[period]),
        (period >= 0) & (source is not _ILLUMINATOR) & _idle_periods(history, periods)[period],
    )


def _idle_periods(history: pa.Table, periods: Ints) -> Bools:
    """Which of a mechanism's periods are not scanning (table 7.5). If none is, the grating was meant to rest."""
    if "lstastat" not in history.column_names:
        return np.zeros(len(periods), bool)
    is_scanning = ints(history, "lstastat")[periods] != 0
    return ~is_scanning & is_scanning.any()


def _rows(columns: Columns, chosen: Bools) -> Columns:
    if chosen.all():
        return columns
    return {
        name: values.filter(chosen) if isinstance(values, pa.Array) else None if values is None else values[chosen]
        for name, values in columns.items()
    }


def _shot_strength(streams: list[_Stream]) -> Floats:
    *arrays, intervals = zip(*(stream.currents.fits for stream in streams), strict=True)
    return ramp_noise.shot_strength(ramp_noise.Fits._make([*map(np.concatenate, arrays), intervals[0]]))


def _currents(stream: _Stream, shot: Floats, inputs: Inputs) -> Columns:
    currents = stream.currents
    # Outside the status history nobody knows what the instrument was doing.
    status = currents.status | INVALID * (stream.period == UNKNOWN)[:, None]
    return {
        "photocurrent": currents.fits.current,
        "photocurrent_err": ramp_noise.slope_error(currents.fits, shot),
        "fit_rms": currents.rms,
        "undeglitched_photocurrent": currents.undeglitched,
        "undeglitched_rms": currents.undeglitched_rms,
        "n_readouts": currents.fits.n,
        "n_spikes": stream.n_spikes,
        **validity(status, stream.start, stream.itk[stream.ramps.stop - 1], inputs.calibration("masks")),
    }


def _mechanism(stream: _Stream, mode: str, history: pa.Table, housekeeping: _Housekeeping, inputs: Inputs) -> Columns:
    source, start = stream.source, stream.start

    def from_history(suffix: str) -> pa.Array:
        values = ints(history, f"lsta{source.scan}{suffix}")[stream.period]
        return pa.array(values, mask=stream.period == UNKNOWN)

    if source.fp_position:
        commanded = housekeeping.at(start, "grating_commanded_position")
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
        "mechanism_status": (housekeeping.at(start, "commanded_resets_per_step") & 0xF)
        | (housekeeping.at(start, "commanded_samples_per_reset") & 0x3FF) << 4
        | (np.abs(position - commanded) > tolerance) << 14,
    }


def _glitches(stream: _Stream) -> Columns:
    found = stream.glitches[~stream.is_idle[stream.glitches[:, slopes.RAMP].astype(int)]]
    ramp_itk = stream.start[found[:, slopes.RAMP].astype(int)]
    ratio = found[:, slopes.RATIO]
    return {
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
    joined = pa.concat_tables(tables).sort_by("itk")
    return {name: joined[name] if name in filled else None for name in parts[0]}
