"""The ramps and the averaged points of a batch as frames, and their runs as the algorithms take them."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, Ints, edges_of
from isodb.engine.step import Inputs
from isodb.pipeline.frames import codes
from isodb.pipeline.lws.modes import TRACKING
from isodb.schema.lws.analysis import PART, POINT, STAGES
from isodb.schema.lws.instrument import DETECTORS, MODES

# The points of a stage are in the order of these, so each of the first few of them marks runs of rows.
KEYS = ["tdt", *(column.name for column in PART)]
PLACE, SPECTRUM, DETECTOR = KEYS[:3], KEYS[:4], KEYS[:5]
NAMES = [column.name for column in POINT]
FLUXES = ("flux", "flux_err", "flux_sys_err")


def latest_name(inputs: Inputs) -> str:
    """The table of the last stage that the observations went through."""
    return [table.name for table in STAGES if table.name in inputs.names][-1]


def latest(inputs: Inputs) -> pl.DataFrame:
    """Its points, by sub-spectrum and in rising wavelength."""
    return inputs.frame(latest_name(inputs), NAMES)


def detector_numbers(rows: pl.DataFrame) -> Ints:
    """The detector of each row, with 0 for SW1."""
    return codes(rows["detector"].cast(pl.Enum(DETECTORS)))


def is_grating(rows: pl.DataFrame) -> Bools:
    """Which rows were taken with the grating."""
    return codes(rows["mode"]) == MODES.index("grating")


def with_one_place(inputs: Inputs, ramps: pl.DataFrame) -> pl.DataFrame:
    """Tracking steps the raster counter without leaving the target."""
    return ramps.with_columns(raster_point=1, raster_line=1) if inputs.facts["attitude_type"] == TRACKING else ramps


class Ramps(NamedTuple):
    """The nominal ramps by sub-spectrum, position of the mechanism and time."""

    keys: pl.DataFrame  # `KEYS`, of all rows of `lws_aar`
    rows: Ints  # of `lws_aar`
    position: Ints  # rises with each new position
    detector: Ints  # rises with each new detector
    flux: Floats
    error: Floats
    is_usable: Bools


def ramps_in_order(inputs: Inputs, *, by_direction: bool = False) -> Ramps:
    """Of the input `lws_aar`. The scans' directions count as sub-spectra of their own only if that is asked."""

    def find() -> Ramps:
        names = [*KEYS[1:], "group_number", "mechanism_step", "flux", "flux_err", "valid", "nominal"]
        aar = with_one_place(inputs, inputs.frame("lws_aar", names))
        aar = aar if by_direction else aar.with_columns(direction=pl.lit(None, pl.Int32))
        keys = [codes(aar[name]) for name in ("raster_line", "raster_point", "mode", "detector")]
        keys += [codes(aar["direction"])] if by_direction else []
        # A Fabry-Perot's position means another wavelength at each setting of the grating.
        keys += [] if (grating := is_grating(aar)).all() else [codes(aar["group_number"]) * ~grating]
        keys += [codes(aar["mechanism_step"])]
        rows, shared = segments.sorted_runs(edges_of(inputs.lengths("lws_aar")), aar["nominal"].to_numpy(), *keys)
        flux, error = (aar[name].to_numpy()[rows] for name in FLUXES[:2])
        position, detector = (np.cumsum(shared < n, dtype=np.int32) for n in (len(keys), 4))
        return Ramps(
            aar.select(KEYS), rows, position, detector, flux, error, aar["valid"].to_numpy()[rows] & (error > 0)
        )

    return inputs.shared("lws_aar", ("in order", by_direction), find)
