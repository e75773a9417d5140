"""The glitches that ESA's pipeline found: LWGH, and the statistics in LSPD's header (tables 7.18 to 7.20)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Ints
from isodb.algorithms.lws.ramps import containing
from isodb.engine.step import Inputs, Outputs, file_name
from isodb.errors import InputError
from isodb.pipeline.lws.columns import N_DETECTORS, floats, ints, labels
from isodb.schema.lws.instrument import DETECTORS, ITK_PER_SECOND
from isodb.schema.lws.tables import GLITCH_COUNTS, GLITCHES

_RATIO_STEP = 0.01  # of LWGHRAT


class _Science(NamedTuple):
    """The periods of science ramps, in time keys, with both ends included."""

    start: Ints
    end: Ints
    n_ramps: int
    ramp_seconds: float


def _need(inputs: Inputs, table: str, *columns: str) -> None:
    if missing := set(columns) - set(inputs.table(table, columns).column_names):
        raise InputError(f"{file_name(table, inputs.tdt)} has no column {', '.join(sorted(missing)).upper()}")


def _science(inputs: Inputs) -> _Science | None:
    """From LSPD's ramps, or else from LSCA's scans. None if neither tells how long a ramp is."""
    if inputs.has("raw_lspd"):
        _need(inputs, "raw_lspd", "gpsctkey")
        first = last = np.unique(ints(inputs.table("raw_lspd", ["gpsctkey"]), "gpsctkey"))
        n_ramps = len(first)
        intervals = np.diff(first).astype(float)
    elif inputs.has("raw_lsca"):
        columns = ("lscaitks", "lscaitke", "lscanrmt")
        _need(inputs, "raw_lsca", *columns)
        first, last, n = (ints(inputs.table("raw_lsca", columns), name) for name in columns)
        n_ramps = int(n.sum())
        intervals = (last - first)[n > 1] / (n[n > 1] - 1)
    else:
        return None
    if not (intervals > 0).any():
        return None
    # Ramps last a power of two of seconds, and gaps can only make them look longer.
    ramp = 2 ** np.floor(np.log2(np.median(intervals[intervals > 0])) + 0.1)
    return _Science(first, last + int(ramp) // 2, n_ramps, ramp / ITK_PER_SECOND)


def _history(inputs: Inputs) -> tuple[Ints, Ints]:
    """Each glitch's detector, from 0, and the time key of its ramp."""
    if not inputs.has("raw_lwgh"):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    _need(inputs, "raw_lwgh", "lwghitk", "lwghritk", "lwghdet", "lwghrat", "lwghhi")
    records = inputs.table("raw_lwgh")
    detector = ints(records, "lwghdet")
    if (outside := (detector < 0) | (detector >= N_DETECTORS)).any():
        raise InputError(f"LWGH{inputs.tdt} has a detector {detector[outside][0]}, but LWS's are 0 to 9")
    return detector, ints(records, "lwghritk")


def glitches(inputs: Inputs) -> Outputs:
    """LWGH as `lws_glitches`. It lists those of the flashes too, which lie outside the science ramps."""
    detector, ramp_itk = _history(inputs)
    if not len(detector):
        return {GLITCHES.name: {name: [] for name in GLITCHES.names}}
    records = inputs.table("raw_lwgh")
    science = _science(inputs)
    columns = {
        "itk": ints(records, "lwghitk"),
        "ramp_itk": ramp_itk,
        "detector": labels(detector, DETECTORS),
        "height": floats(records, "lwghhi"),
        "height_ratio": floats(records, "lwghrat") * _RATIO_STEP,
        "in_flash": None if science is None else containing(science.start, science.end, ramp_itk) < 0,
    }
    return {GLITCHES.name: columns}


def _counted(inputs: Inputs, science: _Science) -> tuple[str, Ints, float] | None:
    """The file that has a whole count, its glitches by detector, and the number of ramps that it searched."""
    if "raw_lwgh" in inputs.names and not inputs.header("lwgh").get("LWGHMORE"):
        detector, ramp_itk = _history(inputs)
        in_science = containing(science.start, science.end, ramp_itk) >= 0
        return "LWGH", np.bincount(detector[in_science], minlength=N_DETECTORS), science.n_ramps
    header = inputs.header("lspd") if inputs.has("headers_lspd") else {}
    *found, n_ramps = (header.get(name) for name in (*(f"LSRDG1N{n}" for n in range(N_DETECTORS)), "LSRNRMP"))
    if isinstance(n_ramps, float) and n_ramps > 0 and all(isinstance(n, float) and n >= 0 for n in found):
        return "LSPD", np.array(found, np.int64), n_ramps
    return None


def counts(inputs: Inputs) -> Outputs:
    """Gives `lws_glitch_counts`, which is empty if the files have no whole count or no time to divide it by."""
    science = _science(inputs)
    if science is None or (counted := _counted(inputs, science)) is None:
        return {GLITCH_COUNTS.name: {name: [] for name in GLITCH_COUNTS.names}}
    file, found, n_ramps = counted
    columns = {
        "itk": np.full(N_DETECTORS, (science.start.min() + science.end.max()) // 2),
        "detector": labels(np.arange(N_DETECTORS), DETECTORS),
        "glitches": found,
        "exposure": np.full(N_DETECTORS, n_ramps * science.ramp_seconds),
        "counted_in": [file] * N_DETECTORS,
    }
    return {GLITCH_COUNTS.name: columns}
