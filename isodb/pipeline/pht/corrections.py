"""Corrections that more than one level offers. Each leaves alone what has had it."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.pht import background, chopping
from isodb.algorithms.pht.curves import Curves
from isodb.algorithms.pht.fluxes import looked_up
from isodb.algorithms.pht.plateaus import RESPONSE_ERRORS, bit, scaled, shifted
from isodb.errors import InputError
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import PLACE_NAMES, Measurement, is_applied, mark, middles, need_phase
from isodb.pipeline.pht.settings import OwnBackground
from isodb.schema.pht.instrument import Correction, Status

_AVERAGED = ("itk", "orbit_phase", "scale_err", "responsivity", *RESPONSE_ERRORS, "flat", "drift")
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
    """A level in V/s less its dark signal: the `kind` 'simple', or 'orbit' at this orbital phase."""
    if kind == "none" or is_applied(rows, Correction.DARK):
        return rows
    pixel = pixel_index(rows)
    if kind == "simple":
        table = cal.rows("pht_simple_dark", measurement).fill_null(0)
        level = table["mean_dark"].to_numpy()[pixel]
        error = table["mean_dark_err"].to_numpy()[pixel]
    else:
        curves = cal.curves("pht_dark", measurement, "orbit_phase", "dark")
        need_phase(rows, "the dark by orbit")
        at = rows.with_columns(at=phase)["at"].to_numpy()
        level, error = (curve.at(pixel, at) for curve in curves)
    return mark(shifted(rows, -level, error).with_columns(dark=level), Correction.DARK)


def signal_linearity(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    """A level in V/s, linearised. Signals beyond the table's range are flagged."""
    if measurement.detector == "S" or measurement.purpose == "dark" or is_applied(rows, Correction.SIGNAL_LINEARITY):
        return rows
    lowest, highest = cal.rows("pht_signal_linearity", measurement).select("lowest", "highest").to_numpy()[0]
    outside = (pl.col("value") < np.nan_to_num(lowest, nan=-np.inf)) | (
        pl.col("value") > np.nan_to_num(highest, nan=np.inf)
    )
    rows = rows.with_columns(pl.col("status") | bit(outside, Status.EXTRAPOLATED))
    rows = looked_up(rows, *cal.curves("pht_signal_linearity", measurement, "signal", "corrected"))
    return mark(rows, Correction.SIGNAL_LINEARITY)


def vignetting(cal: Calibration, measurement: Measurement, pixel: Ints, throw: Floats) -> tuple[Floats, Floats]:
    """The factor, and its relative error."""
    if np.isnan(throw).any() and measurement.chopper_mode != "staring":
        raise InputError(f"{measurement} is chopped but has no chopper_offset, which `vignetting` needs")
    curves = cal.curves("pht_vignetting", measurement, "throw", "factor")
    factor, error = (curve.at(pixel, np.nan_to_num(throw)) for curve in curves)
    return factor, error / factor


def _sawtooth_steps(measurement: Measurement) -> int:
    """0 unless the source is seen less than half of the time, which is what the tables of losses hold for."""
    return len(measurement.chopper_offsets) * (measurement.chopper_mode == "sawtooth")


def _seen(cal: Calibration, measurement: Measurement) -> tuple[Floats, Floats]:
    """By pixel: the share of the source that is left in differences of whole plateaus, and its error."""
    curves = cal.curves("pht_chopping_loss", measurement, "dwell", "seen")
    pixel = np.arange(measurement.n_pixels)
    dwells = curves[0].nodes
    if not dwells.min() / _SLACK <= measurement.dwell <= dwells.max() * _SLACK:
        raise InputError(
            f"{measurement} dwells for {measurement.dwell:.3g} s, but calibration pht_chopping_loss covers "
            f"{dwells.min():g} to {dwells.max():g} s (or see the parameter `chopping_loss`)"
        )
    seen, error = (own._replace(nodes=np.log(dwells)).at(pixel, np.log(measurement.dwell)) for own in curves)
    if n_steps := _sawtooth_steps(measurement):
        nodes = np.unique(dwells)
        usual = curves[0].at(pixel[:, None], nodes).mean(axis=0)
        seen = 1 - (1 - seen) * chopping.loss_ratio(nodes, usual, measurement.dwell, n_steps, (0, 1))
    return seen, error


def _before_loss(rows: pl.DataFrame, cal: Calibration, measurement: Measurement, seen: Floats) -> pl.DataFrame:
    """The detector lags behind the vignetted light, so the background's vignetting has had the chopping loss too.

    It was corrected in full, though, and restoring the loss would turn the excess into a source.
    """
    pixel = pixel_index(rows)
    factor = pl.Series(vignetting(cal, measurement, pixel, rows["chopper_offset"].to_numpy())[0])
    mean = rows.with_columns(pl.col("value") / factor).select(pl.col("value").mean().over(background.SERIES))["value"]
    return rows.with_columns(pl.col("value", "median") - factor * mean * (1 - seen[pixel]))


def own_background(
    rows: pl.DataFrame, cal: Calibration, measurement: Measurement, settings: OwnBackground
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A chopped measurement's rows with their mean difference added, and the single differences."""
    if not settings.background or measurement.source_step is None or is_applied(rows, Correction.BACKGROUND):
        return rows, rows.clear()
    if measurement.detector == "S" and "calibration" in rows.columns:
        raise InputError("PHT-S has a response of its own for chopped data, so it needs pht_scp.background")
    step = settings.background_step
    if step and (step == measurement.source_step or step not in rows["chopper_step"]):
        raise InputError(f"{measurement} has no chopper step {step} beside its source (`background_step`)")
    restores = settings.chopping_loss and not measurement.is_pattern and measurement.detector != "S"
    seen, seen_err = _seen(cal, measurement) if restores else (np.ones(0), np.ones(0))
    is_vignetted = restores and is_applied(rows, Correction.VIGNETTING)
    plateaus = _before_loss(rows, cal, measurement, seen) if is_vignetted else rows
    single = background.differences(plateaus, measurement.source_step, step)
    others = middles([name for name in PLACE_NAMES if name not in background.SERIES])
    others |= {name: pl.col(name).mean() for name in _AVERAGED if name in rows.columns}
    others |= {name: pl.col(name).first() for name in _KEPT if name in rows.columns}
    others["exposure"] = pl.col("exposure").filter(pl.col("value").is_not_null()).sum()
    means = background.mean_difference(single, settings.weighted, **others)
    means = mark(means.with_columns(beam=pl.lit("difference"), offset_err=0.0), Correction.BACKGROUND)
    if restores:
        pixel = pixel_index(means)
        means = mark(scaled(means, 1 / seen[pixel], (seen_err / seen)[pixel]), Correction.CHOPPING_LOSS)
    if not (measurement.is_pattern or measurement.is_raster or measurement.detector == "S"):
        values = rows["value"].to_numpy().reshape(-1, measurement.n_pixels)
        on_source = rows["chopper_step"].to_numpy()[:: measurement.n_pixels] == measurement.source_step
        means = means.with_columns(pl.col("status") | int(Status.DRIFTING) * chopping.halves_differ(values, on_source))
    return pl.concat([rows, means], how="diagonal_relaxed"), single


def pattern_loss(
    rows: pl.DataFrame, cal: Calibration, measurement: Measurement, window: tuple[float, float]
) -> pl.DataFrame:
    """Move a pattern's off and on signals apart, about their mean, to the corrected difference.

    `window` is the part of a plateau that they come from, in shares of it.
    """
    curves = cal.curves("pht_pattern_loss", measurement, "signal", "corrected", dwell=measurement.dwell)
    off = rows.filter(plateau=0)
    on = rows.filter(plateau=1)
    ratio = 1.0
    signal = (on["value"] - off["value"]).fill_null(0).to_numpy()
    if (n_steps := _sawtooth_steps(measurement)) and signal.any():
        dwells = (
            cal.table("pht_pattern_loss").filter(detector=measurement.detector)["dwell"].drop_nulls().unique().sort()
        )
        brightest = np.abs(signal).argmax(keepdims=True)
        tables: list[Curves] = [
            cal.curves("pht_pattern_loss", measurement, "signal", "corrected", dwell=dwell)[0] for dwell in dwells
        ]
        seen = np.array([(signal[brightest] / table.look_up(brightest, signal[brightest])).item() for table in tables])
        ratio = chopping.loss_ratio(dwells.to_numpy(), seen, measurement.dwell, n_steps, window)
    return mark(background.moved_apart(off, on, *curves, ratio), Correction.CHOPPING_LOSS)
