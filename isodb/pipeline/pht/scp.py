"""The SCP level: a signal for each plateau, and its corrections (sections 5.2 and 5.3)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.arrays import spread
from isodb.algorithms.pht.drift import fit_drifts
from isodb.algorithms.pht.plateaus import averaged, bit, correlation_factor, has, scaled
from isodb.errors import InputError
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import PLACE_NAMES, Measurement, by_measurement, middles, stored
from isodb.pipeline.pht.ramps import centre_itk
from isodb.pipeline.pht.srd import by_pixel, plateau_edges
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.pht_instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht_tables import DIFFERENCES, DRIFTS, SCP

_SIGNIFICANT_GAIN = 14.0  # of chi-square: chance gives it once in a thousand, for two more parameters
# Where a trend was cut off, as much of it as the mean's error may be left, since no test can see less.
_HIDDEN_DRIFT = 2**0.5
_FEWEST_READOUTS = 5  # below which a ramp's error is too noisy to be a weight
_KEYS = ("plateau", "pixel")


def _chosen_ramps(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    wanted = cal.rows("pht_pattern_ramps", measurement)["logical_ramp"]
    chosen = rows.filter(pl.col("logical_ramp").is_in(wanted.implode()))
    if chosen["plateau"].n_unique() < 2 or chosen["logical_ramp"].n_unique() < len(wanted):
        raise InputError(
            "calibration pht_pattern_ramps must name ramps off and on the source, of the "
            f"{rows['logical_ramp'].n_unique()} that the pattern has"
        )
    # The ramps differ by the transient, so no other can stand in for one that is missing.
    return chosen.with_columns(pl.col("valid").all().over(_KEYS))


def _means(rows: pl.DataFrame, measurement: Measurement, given: Any) -> pl.DataFrame:
    valid = pl.col("valid")
    rows = rows.with_columns(pl.when(valid).then(pl.col("value", "duration")), centre=centre_itk(measurement))
    rows = rows.with_columns(used=pl.when(valid).then("centre"))
    others = {name: pl.col(name).mean() for name in ("dark", "offset_err", "scale_err", "orbit_phase")}
    others |= {name: pl.col(name).first() for name in ("measurement", "detector", "beam", "corrections")}
    middle = pl.coalesce((pl.col(name).min() + pl.col(name).max()) / 2 for name in ("used", "centre"))
    others |= {"itk": middle.round().cast(pl.Int64), "exposure": pl.col("duration").sum()}
    others["drifted"] = has("status", Status.UNSTABLE | Status.DRIFTING).any()
    if measurement.is_pattern:
        others["own_error"] = (pl.col("error") ** 2).sum().sqrt() / pl.len()
    errors_are_known = not measurement.is_pattern and np.median(rows["n_readouts"].to_numpy()) >= _FEWEST_READOUTS
    means = averaged(rows, _KEYS, given["weighted"] and bool(errors_are_known), **others)
    if measurement.is_pattern:
        means = means.with_columns(error=pl.when(pl.col("own_error") > 0).then("own_error"))
    else:
        n, error = pl.col("n"), pl.col("error")
        if given["errors"] == "pia":
            error = pl.when(n > 1).then(pl.col("sigma") / (n - 1).sqrt()).otherwise(error)
        else:
            error *= correlation_factor(rows, _KEYS) * pl.when("drifted").then(_HIDDEN_DRIFT).otherwise(1)
        means = means.with_columns(pl.col("status") | bit(n == 1, Status.ONE_SIGNAL), error=error)
    # During a slew, the pointing is not the plateau's.
    settled = pl.col("status") & int(Status.OFF_TARGET) == 0
    first = rows.filter(pixel=1).filter(settled | ~settled.any().over("plateau"))
    places = first.group_by("plateau").agg(**middles(PLACE_NAMES))
    means = means.join(places, on="plateau", how="left", maintain_order="left")
    return means.with_columns(pl.col("chopper_step", "raster_point", "raster_line").cast(pl.Int32))


def _asymptotes(
    means: pl.DataFrame, rows: pl.DataFrame, measurement: Measurement, given: Any
) -> tuple[pl.DataFrame, pl.DataFrame]:
    bounds = plateau_edges(rows, measurement)
    time = rows.select(centre_itk(measurement)).to_series().to_numpy()[:: measurement.n_pixels] / ITK_PER_SECOND
    time = time - spread(time[bounds[:-1]], bounds)
    limits = (given["drift_shortest"], given["drift_longest"] or measurement.dwell)
    if not 0 < limits[0] < limits[1]:
        raise InputError(f"{measurement}: no time constant lies between {limits[0]:g} and {limits[1]:g} s")
    fits = fit_drifts(given["drift_model"], time, by_pixel(rows, measurement), bounds, given["drift_fewest"], *limits)
    drifts = fits.gain.ravel() > _SIGNIFICANT_GAIN
    used = drifts & (fits.time_constant.ravel() < 0.999 * limits[1]) & np.isfinite(fits.error.ravel())
    report = means.select("measurement", "detector", *_KEYS).with_columns(
        *(pl.Series(name, values.ravel(), nan_to_null=True) for name, values in fits._asdict().items()),
        model=pl.lit(given["drift_model"]),
        used=used,
    )
    chosen, status = pl.lit(used), pl.col("status")
    means = means.with_columns(
        value=pl.when(chosen).then(report["asymptote"]).otherwise("value"),
        error=pl.when(chosen).then(report["error"]).otherwise("error"),
        status=pl.when(chosen)
        .then(status & ~int(Status.DRIFTING))
        .otherwise(status | bit(pl.lit(drifts), Status.DRIFTING)),
        corrections=pl.col("corrections") | bit(chosen, Correction.DRIFT_MODEL),
    )
    return means, report.rename({"error": "asymptote_err"}).drop_nulls("asymptote")


def _vignetting(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    sky, pixel = (rows["beam"] == "sky").to_numpy(), pixel_index(rows)
    factor, error = corrections.vignetting(cal, measurement, pixel, np.where(sky, rows["chopper_offset"].to_numpy(), 0))
    if measurement.is_pattern:  # its off signal is the mean of all other steps
        throws = np.array(measurement.chopper_offsets, float)
        others = throws[np.abs(throws - rows.filter(plateau=1)["chopper_offset"][0]).argsort()[1:]]
        off = corrections.vignetting(cal, measurement, pixel[:, None], others)[0].mean(axis=1)
        factor = np.where(rows["plateau"].to_numpy() == 0, off, factor)
    rows = scaled(rows, np.where(sky, factor, 1), np.where(sky, error, 0))
    return rows.with_columns(pl.col("corrections") | bit(pl.lit(sky), Correction.VIGNETTING))


def average(inputs: Inputs) -> Outputs:
    cal, given = Calibration(inputs), inputs.parameters
    parts, drifts, differences = [], [], []
    for measurement, signals in by_measurement(inputs, "pht_srd", "signal"):
        if measurement.is_pattern:
            signals = _chosen_ramps(signals, cal, measurement)
        rows = _means(signals, measurement, given).with_columns(filter=pl.lit(measurement.filter, pl.String))
        if given["drift_model"] != "none" and not measurement.is_pattern:
            rows, report = _asymptotes(rows, signals, measurement, given)
            drifts.append(report)
        rows = corrections.dark(rows, cal, measurement, given["dark"], pl.col("orbit_phase"))
        if given["signal_linearity"]:
            rows = corrections.signal_linearity(rows, cal, measurement)
        if given["chopping_loss"] and measurement.is_pattern:
            rows = corrections.pattern_loss(rows, cal, measurement)
        if given["vignetting"] and measurement.detector != "S" and "sky" in rows["beam"]:
            rows = _vignetting(rows, cal, measurement)
        rows, single = corrections.own_background(rows, cal, measurement, given)
        parts.append(rows)
        differences.append(single)
    return {
        SCP.name: stored(SCP, parts, "signal"),
        DRIFTS.name: stored(DRIFTS, drifts),
        DIFFERENCES.name: stored(DIFFERENCES, differences, "signal"),
    }
