"""Corrections that more than one level offers. Each leaves alone what has had it."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.pht import background
from isodb.algorithms.pht.fluxes import looked_up
from isodb.algorithms.pht.plateaus import RESPONSE_ERRORS, bit, hypot, scaled, shifted
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import PLACE_NAMES, Measurement, is_applied, mark, middles, need_phase
from isodb.schema.pht_instrument import Correction, Status

_AVERAGED = ("itk", "orbit_phase", "scale_err", "responsivity", *RESPONSE_ERRORS, "flat")
_KEPT = ("measurement", "detector", "filter", "corrections", "calibration", "to_flux", "to_brightness", "wavelength")
_SLACK = 1.05  # between a measured dwell time and the table's


def reset_interval(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    """To the signal at a reset interval of 1/4 s and a data reduction of 1. PHT-S has no such correction."""
    if measurement.detector == "S":
        return rows
    if (measurement.reset_interval, measurement.data_reduction) != (0.25, 1):
        keys = {"reset_interval": measurement.reset_interval, "data_reduction": measurement.data_reduction}
        own = cal.rows("pht_reset", measurement, **keys).fill_null(0).row(0, named=True)
        rows = shifted(scaled(rows, own["a1"], own["a1_err"] / own["a1"]), own["a0"], own["a0_err"])
    return mark(rows, Correction.RESET_INTERVAL)


def dark(rows: pl.DataFrame, cal: Calibration, measurement: Measurement, kind: str, phase: pl.Expr) -> pl.DataFrame:
    if kind == "none" or is_applied(rows, Correction.DARK):
        return rows
    pixel = pixel_index(rows)
    if kind == "simple":
        table = cal.rows("pht_simple_dark", measurement).fill_null(0)
        level, error = table["mean_dark"].to_numpy()[pixel], table["mean_dark_err"].to_numpy()[pixel]
    else:
        curves = cal.curves("pht_dark", measurement, "orbit_phase", "dark")
        need_phase(rows, "the dark by orbit")
        at = rows.with_columns(at=phase)["at"].to_numpy()
        level, error = (curve.at(pixel, at) for curve in curves)
    return mark(shifted(rows, -level, error).with_columns(dark=level), Correction.DARK)


def signal_linearity(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    if measurement.detector == "S" or measurement.purpose == "dark" or is_applied(rows, Correction.SIGNAL_LINEARITY):
        return rows
    lowest, highest = cal.rows("pht_signal_linearity", measurement).select("lowest", "highest").to_numpy()[0]
    outside = (pl.col("value") < np.nan_to_num(lowest, nan=-np.inf)) | (
        pl.col("value") > np.nan_to_num(highest, nan=np.inf)
    )
    rows = rows.with_columns(pl.col("status") | bit(outside, Status.EXTRAPOLATED))
    rows = looked_up(rows, *cal.curves("pht_signal_linearity", measurement, "signal", "corrected"))
    return mark(rows, Correction.SIGNAL_LINEARITY)


def vignetting(cal: Calibration, measurement: Measurement, pixel: Any, throw: Any) -> tuple[Any, Any]:
    """The factor, and its relative error."""
    if np.isnan(throw).any() and measurement.chopper_mode != "staring":
        raise InputError(f"{measurement} is chopped but has no chopper_offset, which `vignetting` needs")
    curves = cal.curves("pht_vignetting", measurement, "throw", "factor")
    factor, error = (curve.at(pixel, np.nan_to_num(throw)) for curve in curves)
    return factor, error / factor


def _chopping_loss(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    curves = cal.curves("pht_chopping_loss", measurement, "dwell", "seen")
    pixel, dwells = pixel_index(rows), curves[0].nodes
    if not dwells.min() / _SLACK <= measurement.dwell <= dwells.max() * _SLACK:
        raise InputError(
            f"{measurement} dwells for {measurement.dwell:.3g} s, but calibration pht_chopping_loss covers "
            f"{dwells.min():g} to {dwells.max():g} s (or see the parameter `chopping_loss`)"
        )
    seen, error = (own._replace(nodes=np.log(dwells)).at(pixel, np.log(measurement.dwell)) for own in curves)
    return mark(scaled(rows, 1 / seen, error / seen), Correction.CHOPPING_LOSS)


def own_background(
    rows: pl.DataFrame, cal: Calibration, measurement: Measurement, parameters: Any
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A chopped measurement's rows with their mean difference added, and the single differences."""
    if not parameters["background"] or measurement.source_step is None or is_applied(rows, Correction.BACKGROUND):
        return rows, rows.clear()
    if measurement.detector == "S" and "calibration" in rows.columns:
        raise InputError("PHT-S has a response of its own for chopped data, so it needs pht_scp.background")
    step = parameters["background_step"]
    if step and (step == measurement.source_step or step not in rows["chopper_step"]):
        raise InputError(f"{measurement} has no chopper step {step} beside its source (`background_step`)")
    single = background.differences(rows, measurement.source_step, step)
    others = middles([name for name in PLACE_NAMES if name not in background.SERIES])
    others |= {name: pl.col(name).mean() for name in _AVERAGED if name in rows.columns}
    others |= {name: pl.col(name).first() for name in _KEPT if name in rows.columns}
    others["exposure"] = pl.col("exposure").filter(pl.col("value").is_not_null()).sum()
    means = background.mean_difference(single, parameters["weighted"], **others)
    means = mark(means.with_columns(beam=pl.lit("difference"), offset_err=0.0), Correction.BACKGROUND)
    if parameters["chopping_loss"] and not measurement.is_pattern and measurement.detector != "S":
        means = _chopping_loss(means, cal, measurement)
    return pl.concat([rows, means], how="diagonal_relaxed"), single


def pattern_loss(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    """Move a pattern's off and on signals apart, about their mean, to the corrected difference."""
    off, on = rows.filter(plateau=0), rows.filter(plateau=1)
    error = hypot(pl.lit(on["error"]), pl.lit(off["error"]))
    seen = on.select("pixel", "status", value=on["value"] - off["value"], error=error, sigma=1.0, scale_err=0.0)
    true = looked_up(seen, *cal.curves("pht_pattern_loss", measurement, "signal", "corrected", dwell=measurement.dwell))
    half = (true["value"] - seen["value"]) / 2
    moved = (
        shifted(part, half * sign).with_columns(
            pl.col("error") * true["sigma"],  # the table's slope
            pl.col("status") | true["status"],
            scale_err=hypot(pl.col("scale_err"), pl.lit(true["scale_err"])),
        )
        for part, sign in ((off, -1), (on, 1))
    )
    return mark(pl.concat(moved), Correction.CHOPPING_LOSS)
