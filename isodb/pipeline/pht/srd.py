"""The SRD level: corrections of each ramp's signal, and the stability analysis (section 5.2)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, Ints, changes, edges, spread
from isodb.algorithms.pht import signals
from isodb.algorithms.pht.plateaus import bit, has, linear_trend
from isodb.errors import InputError
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, by_measurement, mark, measurements, orbit_phase, stored
from isodb.pipeline.pht.ramps import REJECTED, centre_itk
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.pht_instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht_tables import SRD, STABILITY

_LEVELS = np.array(["untested", "total", "partial", "none"])


def by_pixel(rows: pl.DataFrame, measurement: Measurement, name: str = "value") -> Floats:
    """A column by ramp and pixel, NaN where the ramp is rejected."""
    values = rows.select(pl.when(~has("status", REJECTED)).then(name)).to_series()
    return values.to_numpy(writable=True).reshape(-1, measurement.n_pixels)


def plateau_edges(rows: pl.DataFrame, measurement: Measurement) -> Ints:
    return edges(changes(rows["plateau"].to_numpy()[:: measurement.n_pixels]))


def _flagged(rows: pl.DataFrame, where: Any, flag: Status) -> pl.DataFrame:
    return rows.with_columns(pl.col("status") | bit(pl.lit(where.ravel()), flag))


def _deglitch(rows: pl.DataFrame, measurement: Measurement, given: Any) -> pl.DataFrame:
    settings = (given[f"glitch_{name}"] for name in ("width", "sigmas", "jump", "strikes"))
    values, errors = by_pixel(rows, measurement), by_pixel(rows, measurement, "error")
    bad = signals.glitched(values, errors, plateau_edges(rows, measurement), *settings)
    return mark(_flagged(rows, bad, Status.SIGNAL_GLITCH), Correction.SIGNAL_DEGLITCH)


def _stability(rows: pl.DataFrame, measurement: Measurement, given: Any) -> tuple[pl.DataFrame, pl.DataFrame]:
    if given["confidence"] >= 1:
        raise InputError(f"`confidence` is a fraction below 1, not {given['confidence']:g}")
    values, bounds = by_pixel(rows, measurement), plateau_edges(rows, measurement)
    found = signals.stability(values, bounds, given["confidence"], given["divisions"], given["fewest"])
    accepted = pl.Series("value", np.where(found.early, np.nan, values).ravel(), nan_to_null=True)
    report = (
        rows.with_columns(accepted, valid=np.isfinite(values).ravel())
        .group_by("plateau", "pixel", maintain_order=True)
        .agg(
            pl.col("measurement", "detector", "raster_point", "raster_line").first(),
            n_signals=pl.col("valid").sum(),
            n_accepted=pl.col("value").count(),
            **linear_trend((pl.col("itk") - measurement.itk_start) / (60 * ITK_PER_SECOND)),
        )
        .with_columns(pl.col("^variation.*$") * 100, stability=_LEVELS[found.level.ravel()], score=found.score.ravel())
    )
    if given["stability"]:
        rows = _flagged(rows, spread(found.level == signals.NONE, bounds), Status.DRIFTING)
        rows = mark(_flagged(rows, found.early, Status.UNSTABLE), Correction.STABILITY)
    return rows, report


def _dark_phase(inputs: Inputs) -> pl.Expr:
    """The phase at which the dark is taken: the middle of what one value is to hold for."""
    phase, sampling = pl.col("orbit_phase"), inputs.parameters["dark_sampling"]
    if sampling == "observation":
        known = measurements(inputs.table("pht_measurements")).values()
        return orbit_phase(inputs, pl.lit((min(m.itk_start for m in known) + max(m.itk_end for m in known)) / 2))
    middle = (phase.min() + phase.max()) / 2
    return {"signal": phase, "raster_point": middle.over("raster_point", "raster_line"), "measurement": middle}[
        sampling
    ]


def correct(inputs: Inputs) -> Outputs:
    cal, given, parts, reports = Calibration(inputs), inputs.parameters, [], []
    for measurement, rows in by_measurement(inputs, "pht_ramps", "signal"):
        rows = rows.with_columns(
            orbit_phase=orbit_phase(inputs, centre_itk(measurement)), offset_err=0.0, scale_err=0.0
        )
        if given["reset_interval"]:
            rows = corrections.reset_interval(rows, cal, measurement)
        if given["deglitch"] and not measurement.is_pattern:
            rows = _deglitch(rows, measurement, given)
        rows = corrections.dark(rows, cal, measurement, given["dark"], _dark_phase(inputs))
        if given["signal_linearity"] and measurement.is_pattern:
            rows = corrections.signal_linearity(rows, cal, measurement)
        if measurement.chopper_mode == "staring":
            rows, report = _stability(rows, measurement, given)
            reports.append(report)
        parts.append(rows.with_columns(valid=~has("status", REJECTED | Status.UNSTABLE)))
    return {SRD.name: stored(SRD, parts, "signal"), STABILITY.name: stored(STABILITY, reports)}
