"""Each detector's scans against one another: its memory, its changes and its saturation."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms import segments
from isodb.algorithms.arrays import (
    Bools,
    Floats,
    changes,
    divide,
    edges,
    starts_of,
    sums,
)
from isodb.algorithms.lws import checks, memory
from isodb.algorithms.spectra.profiles import FWHM_PER_SIGMA
from isodb.algorithms.splits import Split
from isodb.pipeline.frames import codes, runs
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.detectors import Detectors
from isodb.pipeline.lws.analysis.points import DETECTOR
from isodb.pipeline.lws.columns import floats
from isodb.schema.lws.instrument import ITK_PER_SECOND, SATURATED


class OwnRamps(NamedTuple):
    lag: Split
    change: Split
    saturated_share: Floats
    saturates: Bools
    memory: memory.Evidence


def own_ramps(own: Detectors) -> OwnRamps:
    """Forward against backward scans, early against late ones, and saturation."""
    ramps = points.ramps_in_order(own.inputs)
    aar = own.inputs.frame("lws_aar", ["direction", "status", "itk", "group_number"])
    is_saturated = codes(aar["status"])[ramps.rows] & SATURATED > 0
    detectors = edges(changes(ramps.detector))
    usable = np.flatnonzero(ramps.is_usable)
    measured = ramps.position[usable], ramps.flux[usable], ramps.error[usable]
    is_forward = codes(aar["direction"])[ramps.rows] <= 0
    tests = checks.lag_and_change(*measured, is_forward[usable], usable.searchsorted(detectors))
    positions = edges(changes(ramps.position))
    saturates = checks.saturates(positions, is_saturated, detectors)
    scans = edges(changes(ramps.detector[positions[:-1]], codes(aar["group_number"])[ramps.rows[positions[:-1]]]))
    seconds = aar["itk"].to_numpy()[ramps.rows] / ITK_PER_SECOND
    timed = memory.Ramps(ramps.flux, ramps.error, ramps.is_usable, is_forward, seconds, positions)
    seen = memory.evidence(timed, scans, positions[scans].searchsorted(detectors))
    numbered = ramps.keys[ramps.rows[detectors[:-1]]].with_row_index()
    place = own.keys.join(numbered, DETECTOR, nulls_equal=True, maintain_order="left")["index"].to_numpy()
    lag, change = (Split(test.excess[place], test.sigmas[place]) for test in tests)
    share = sums(is_saturated, detectors) / np.diff(detectors)
    return OwnRamps(lag, change, share[place], saturates[place], memory.Evidence(*(of[place] for of in seen)))


class Remembered(NamedTuple):
    line_loss: Floats
    line_err: Floats
    is_problem: Bools


def remembered_by(own: Detectors, ramps: OwnRamps) -> Remembered:
    """What the detectors' memory still does, after `lws_transients`."""
    inputs, settings, rows = own.inputs, own.settings, own.continua.rows
    is_corrected = own.largest("lws_transients", pl.col("corrected"), ["tdt", "detector"]) > 0
    if is_known := inputs.uses("lws_lags"):
        lags = inputs.calibration("lws_lags")
        expected = [
            1 - floats(lags, "beta"),
            *(floats(lags, name) for name in ("beta_err", "seconds", "log_seconds_err")),
        ]
    else:
        expected = list(memory.Prior.around(1 - floats(inputs.calibration("lws_memory"), "beta")))
    left = memory.Prior.around(np.zeros(len(own.keys)))
    prior = memory.Prior(*np.where(is_corrected, left, np.array(expected)[:, own.number]))
    step = segments.medians(np.diff(rows["wavelength"].to_numpy(), prepend=0), own.points, ~starts_of(own.points))
    width = divide(rows["resolution"].to_numpy()[own.points[:-1]] / FWHM_PER_SIGMA, step)
    is_proven = is_known | (own.total(is_corrected, ["tdt"]) > 0)
    may_mend = ~is_corrected & own.is_grating & (settings.mend_lines or is_known)
    loss, error = memory.line_loss(ramps.memory, prior, width, runs(own.keys, ["tdt"]), is_proven, may_mend)
    # Uncorrected, both directions share a larger error than they show. One detector that lags shows that all do,
    # unless it is what glitches leave that takes it just over the limit.
    lags = ramps.lag.is_large(settings.least_effect / 3, settings.least_sigmas)
    is_lagging = own.total(ramps.lag.sigmas * lags, ["tdt"]) >= 2 * settings.least_sigmas
    # With its lines mended, what a detector's continuum has left goes into the error of its scale.
    is_large = ramps.lag.is_large(settings.largest_split, settings.least_sigmas)
    return Remembered(loss, error, np.where(is_corrected | (loss != 0), is_large, is_lagging))
