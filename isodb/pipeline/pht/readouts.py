"""The plain read-out table, checked and cut into measurements."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges
from isodb.algorithms.pht import readouts
from isodb.engine.step import Inputs, file_name
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import DTYPES, Measurement
from isodb.pipeline.pht.settings import Volts
from isodb.schema.pht.instrument import BEAMS, FILTERS, ITK_PER_SECOND, PHOTOMETERS, PIXELS, Correction
from isodb.schema.pht.tables import READOUTS
from isodb.store.memory import release_memory

_PIECE = 2**16  # read-outs
_CONSTANT = ("detector", "filter", "aperture", "polariser", "reset_interval", "data_reduction", "clock")
_DEFAULTS = {"on_target": True, "on_position": True, "beam": "sky"} | dict.fromkeys(
    ("chopper_step", "raster_point", "raster_line"), 1
)


@dataclass
class Readouts:
    """One measurement's."""

    rows: pl.DataFrame
    volts: Floats  # by pixel and read-out

    def __getitem__(self, name: str) -> np.ndarray:
        return self.rows[name].to_numpy(writable=True)

    @cached_property
    def seconds(self) -> Floats:
        """The time of each read-out since the first."""
        return (self["itk"] - self["itk"][0]) / ITK_PER_SECOND

    @cached_property
    def interval(self) -> float:
        """The usual time between read-outs, in s."""
        return float(np.median(np.diff(self.seconds))) if len(self.rows) > 1 else self.rows["reset_interval"][0]

    @cached_property
    def resets(self) -> Bools:
        """True at the first read-out of each ramp."""
        return readouts.resets(self.seconds, self["destructive"])

    @cached_property
    def chopper_moves(self) -> Bools:
        """True at the first read-out after each move of the chopper."""
        return changes(self["chopper_step"], self.rows["beam"].rle_id().to_numpy())

    @cached_property
    def plateau_begins(self) -> Bools:
        """True at the first read-out of each plateau: after a move of the chopper, or of the raster."""
        return self.chopper_moves | changes(self["raster_point"], self["raster_line"])


def _volts(column: pa.ChunkedArray, detector: str) -> Floats:
    values = column.combine_chunks()
    wanted = PIXELS[detector]
    if pa.types.is_nested(values.type):
        if values.null_count or len(pc.unique(pc.list_value_length(values))) > 1:
            raise InputError("its read-outs have different numbers of volts")
        values = values.flatten()
    volts = values.to_numpy(zero_copy_only=False).reshape(len(column), -1)
    if volts.shape[1] < wanted or np.isfinite(volts[:, wanted:]).any():
        raise InputError(f"{detector} has {wanted} pixels, but the read-outs have {volts.shape[1]} volts")
    return np.array(volts[:, :wanted].T, float, order="C")


def _check(rows: pl.DataFrame) -> None:
    for name in _CONSTANT:
        if rows[name].ne_missing(rows[name].shift(1)).slice(1).any():
            raise InputError(f"its {name} changes; that needs a new measurement number")
    for column in READOUTS.columns:
        if not column.optional and column.name != "volts" and rows[column.name].has_nulls():
            raise InputError(f"its column {column.name} has empty cells")
    detector = rows["detector"][0]
    name = rows["filter"][0]
    if detector not in PIXELS:
        raise InputError(f"its detector {detector!r} is not one of {', '.join(PIXELS)}")
    if name is not None and name not in FILTERS.get(detector, ()):
        raise InputError(f"{name!r} is no filter of {detector}, which has {', '.join(FILTERS.get(detector, ['none']))}")
    if unknown := set(rows["beam"].unique()) - set(BEAMS):
        raise InputError(f"its beam {unknown.pop()!r} is not one of {', '.join(BEAMS)}")
    if name is None and detector in FILTERS and (rows["beam"] != "dark").any():
        raise InputError("it names no filter")
    if not (rows["itk"].diff() > 0).all():
        raise InputError("its time keys do not rise from each read-out to the next")
    if not rows["reset_interval"][0] > 0 or not rows["destructive"].any():
        raise InputError("it needs a positive reset interval, and a destructive read-out at the end of each ramp")
    if (rows["chopper_step"] < 1).any():
        raise InputError("chopper steps count from 1")


def _complete(table: pa.Table) -> pl.DataFrame:
    given = frame(table)
    rows = given.select(
        (pl.col(column.name) if column.name in given.columns else pl.lit(None))
        .cast(DTYPES[column.type])
        .alias(column.name)
        for column in READOUTS.columns
        if column.name != "volts"
    )
    # FITS has no empty integer or text.
    rows = rows.with_columns(
        pl.col(pl.Float64).fill_nan(None),
        pl.col("filter", "beam").replace("", None),
        pl.col("aperture", "emitter", "clock", "data_reduction").replace(0, None),
    )
    return rows.with_columns(pl.col(name).fill_null(value) for name, value in _DEFAULTS.items())


def read(inputs: Inputs) -> list[Readouts]:
    """The checked read-outs of each measurement, from the plain input or from `pht_readouts`."""
    name = "raw_phtv" if inputs.has("raw_phtv") or not inputs.has("pht_readouts") else "pht_readouts"
    # The volts are read apart, so that a long observation is never in memory twice.
    rows = _complete(inputs.table(name, [column for column in READOUTS.names if column != "volts"]))
    release_memory()
    volts = inputs.table(name, ["volts"])["volts"]
    bounds = edges(changes(rows["measurement"].fill_null(-1).to_numpy()))
    found = []
    for start, length in zip(bounds[:-1].tolist(), np.diff(bounds).tolist(), strict=True):
        own = rows.slice(start, length)
        try:
            _check(own)
            if (rows["measurement"].gather(bounds[:-1]) == own["measurement"][0]).sum() > 1:
                raise InputError("its read-outs do not follow each other in the table")
            found.append(Readouts(own, _volts(volts.slice(start, length), own["detector"][0])))
        except InputError as error:
            source = file_name(name, inputs.tdt) if name == "raw_phtv" else name
            raise InputError(f"{source}, measurement {own['measurement'][0]}: {error}") from error
    del volts
    release_memory()
    return found


def _chopper_mode(steps: Ints) -> str:
    n = len(np.unique(steps))
    if n <= 2:
        return "rectangular" if n == 2 else "staring"
    return "triangular" if np.median(np.abs(np.diff(steps))[np.diff(steps) < 0].tolist() or [0]) == 1 else "sawtooth"


def describe(data: Readouts, source_step: int, pattern: bool) -> Measurement:
    """What one measurement was of, and how it was taken. The last two arguments are settings of `pht_ramps`."""
    rows = data.rows
    first = data.rows.row(0, named=True)
    beams = set(rows["beam"].unique())
    moves = np.flatnonzero(data.chopper_moves)
    purpose = "dark" if beams == {"dark"} else "fcs" if "sky" not in beams else "sky"
    purpose = "absolute" if purpose == "sky" and beams & {"fcs1", "fcs2"} else purpose
    steps = rows.group_by("chopper_step").agg(pl.col("chopper_offset").median()).sort("chopper_step")
    is_raster = bool(changes(data["raster_point"], data["raster_line"])[1:].any())
    # A chopped raster sweeps the sky, unless the user names the step that is on the source.
    has_source = beams == {"sky"} and len(steps) > 1 and bool(source_step or not is_raster or len(steps) <= 3)
    if has_source and source_step and source_step not in steps["chopper_step"]:
        raise InputError(f"measurement {first['measurement']} has no chopper step {source_step} (`source_step`)")
    starts = data.seconds[moves if len(steps) > 1 else data.plateau_begins]
    first["aperture"] = first["aperture"] if first["detector"] in PHOTOMETERS else None
    return Measurement(
        **{name: first[name] for name in ("measurement", *_CONSTANT[:-1])},
        purpose=purpose,
        chopper_mode=_chopper_mode(data["chopper_step"][moves]),
        chopper_offsets=steps["chopper_offset"].to_list(),
        source_step=source_step * has_source or (steps["chopper_step"][len(steps) // 2] if has_source else None),
        dwell=float(np.median(np.diff(starts, append=data.seconds[-1] + data.interval))),
        is_raster=is_raster,
        is_pattern=pattern and has_source and not is_raster and first["detector"] != "S",
        itk_start=first["itk"],
        itk_end=rows["itk"][-1],
        n_readouts=len(rows),
    )


def linearised(inputs: Inputs, cal: Calibration, data: Readouts, measurement: Measurement) -> tuple[Floats, int]:
    """The volts, and whether they are linear. PIA's keyword PR_LINE says that they already were."""
    if inputs.has("raw_phtv") and inputs.header("phtv").get("PR_LINE", False) not in (False, 0, "F"):
        return data.volts, Correction.LINEARITY
    if not inputs.settings(Volts).linearity or measurement.detector == "S":
        return data.volts, 0
    curves, _ = cal.curves("pht_linearity", measurement, "volts", "correction", clock=data.rows["clock"][0])
    pixels = np.arange(measurement.n_pixels)[:, None]
    volts = data.volts.copy()
    for first in range(0, volts.shape[1], _PIECE):
        piece = volts[:, first : first + _PIECE]
        piece += curves.at(pixels, piece)
    return volts, Correction.LINEARITY


def masked(inputs: Inputs, data: Readouts, detector: str) -> Bools:
    """By pixel and read-out."""
    found = np.zeros(data.volts.shape, bool)
    itk = data["itk"]
    for mask in inputs.calibration("masks").to_pylist():
        name, _, pixel = (mask["detector"] or detector).partition("-")
        if name == detector:
            during = (itk >= (mask["itk_start"] or -np.inf)) & (mask["itk_end"] is None or itk <= mask["itk_end"])
            found[int(pixel) - 1 if pixel else slice(None)] |= during
    return found
