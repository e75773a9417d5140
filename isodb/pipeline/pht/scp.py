"""The SCP level: a signal for each plateau, and its corrections (sections 5.2 and 5.3)."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import divide, spread
from isodb.algorithms.pht import levels, settling
from isodb.algorithms.pht.drift import fit_drifts
from isodb.algorithms.pht.plateaus import bit, scaled
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import PLACE_NAMES, Measurement, by_measurement, middles, stored
from isodb.pipeline.pht.ramps import centre_itk
from isodb.pipeline.pht.settings import ScpSettings
from isodb.pipeline.pht.srd import by_pixel, plateau_edges
from isodb.schema.pht.instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht.tables import DIFFERENCES, DRIFTS, SCP


def _chosen_ramps(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    wanted = cal.rows("pht_pattern_ramps", measurement)["logical_ramp"]
    chosen = rows.filter(pl.col("logical_ramp").is_in(wanted.implode()))
    if chosen["plateau"].n_unique() < 2 or chosen["logical_ramp"].n_unique() < len(wanted):
        raise InputError(
            "calibration pht_pattern_ramps must name ramps off and on the source, of the "
            f"{rows['logical_ramp'].n_unique()} that the pattern has"
        )
    # The ramps differ by the transient, so no other can stand in for one that is missing.
    return chosen.with_columns(pl.col("valid").all().over(levels.KEYS))


def _means(rows: pl.DataFrame, measurement: Measurement, settings: ScpSettings) -> pl.DataFrame:
    rows = rows.with_columns(centre=centre_itk(measurement))
    if measurement.is_pattern:
        means = levels.pattern_means(rows)
    else:
        means = levels.plateau_means(rows, settings.weighted, as_pia=settings.errors == "pia")
    # During a slew, the pointing is not the plateau's.
    settled = pl.col("status") & int(Status.OFF_TARGET) == 0
    first = rows.filter(pixel=1).filter(settled | ~settled.any().over("plateau"))
    places = first.group_by("plateau").agg(**middles(PLACE_NAMES))
    means = means.join(places, on="plateau", how="left", maintain_order="left")
    return means.with_columns(pl.col("chopper_step", "raster_point", "raster_line").cast(pl.Int32))


def _drifts(means: pl.DataFrame, rows: pl.DataFrame, measurement: Measurement) -> pl.DataFrame:
    """Chopping on the sky takes drift out, and PHT-S has its dynamic calibration."""
    if measurement.source_step is not None or measurement.detector == "S" or measurement.purpose == "dark":
        return means.with_columns(drift=0.0)
    time = rows.select(centre_itk(measurement)).to_series().to_numpy()[:: measurement.n_pixels] / ITK_PER_SECOND
    accepted = rows["valid"].to_numpy().reshape(-1, measurement.n_pixels)
    excess = settling.shortfalls(time, by_pixel(rows, measurement), accepted, plateau_edges(rows, measurement))
    return means.with_columns(drift=np.nan_to_num(divide(excess.ravel(), means["value"].to_numpy())))


def _asymptotes(
    means: pl.DataFrame, rows: pl.DataFrame, measurement: Measurement, settings: ScpSettings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    bounds = plateau_edges(rows, measurement)
    time = rows.select(centre_itk(measurement)).to_series().to_numpy()[:: measurement.n_pixels] / ITK_PER_SECOND
    time = time - spread(time[bounds[:-1]], bounds)
    limits = (settings.drift_shortest, settings.drift_longest or measurement.dwell)
    if not 0 < limits[0] < limits[1]:
        raise InputError(f"{measurement}: no time constant lies between {limits[0]:g} and {limits[1]:g} s")
    fits = fit_drifts(settings.drift_model, time, by_pixel(rows, measurement), bounds, settings.drift_fewest, *limits)
    means, used = levels.with_asymptotes(means, fits, longest=limits[1])
    report = means.select("measurement", "detector", *levels.KEYS).with_columns(
        *(pl.Series(name, values.ravel(), nan_to_null=True) for name, values in fits._asdict().items()),
        model=pl.lit(settings.drift_model),
        used=used,
    )
    return means, report.rename({"error": "asymptote_err"}).drop_nulls("asymptote")


def _vignetting(rows: pl.DataFrame, cal: Calibration, measurement: Measurement) -> pl.DataFrame:
    sky = (rows["beam"] == "sky").to_numpy()
    pixel = pixel_index(rows)
    factor, error = corrections.vignetting(cal, measurement, pixel, np.where(sky, rows["chopper_offset"].to_numpy(), 0))
    if measurement.is_pattern:  # its off signal is the mean of all other steps
        throws = np.array(measurement.chopper_offsets, float)
        others = throws[np.abs(throws - rows.filter(plateau=1)["chopper_offset"][0]).argsort()[1:]]
        off = corrections.vignetting(cal, measurement, pixel[:, None], others)[0].mean(axis=1)
        factor = np.where(rows["plateau"].to_numpy() == 0, off, factor)
    rows = scaled(rows, np.where(sky, factor, 1), np.where(sky, error, 0))
    return rows.with_columns(pl.col("corrections") | bit(pl.lit(sky), Correction.VIGNETTING))


def average(inputs: Inputs) -> Outputs:
    """From `pht_srd` to `pht_scp` in V/s, with the fitted drifts and the single chopped differences."""
    cal = Calibration(inputs)
    settings = inputs.settings(ScpSettings)
    parts = []
    drifts = []
    differences = []
    for measurement, signals in by_measurement(inputs, "pht_srd", "signal"):
        if measurement.is_pattern:
            n_ramps = signals["logical_ramp"].n_unique() // 2
            signals = _chosen_ramps(signals, cal, measurement)
            places = (signals["logical_ramp"].to_numpy() - 1) % n_ramps
            window = (places.min() / n_ramps, (places.max() + 1) / n_ramps)
        rows = _means(signals, measurement, settings).with_columns(filter=pl.lit(measurement.filter, pl.String))
        rows = _drifts(rows, signals, measurement)
        if settings.drift_model != "none" and not measurement.is_pattern:
            rows, report = _asymptotes(rows, signals, measurement, settings)
            drifts.append(report)
        rows = corrections.dark(rows, cal, measurement, settings.dark, pl.col("orbit_phase"))
        if settings.signal_linearity:
            rows = corrections.signal_linearity(rows, cal, measurement)
        if settings.chopping_loss and measurement.is_pattern:
            rows = corrections.pattern_loss(rows, cal, measurement, window)
        if settings.vignetting and measurement.detector != "S" and "sky" in rows["beam"]:
            rows = _vignetting(rows, cal, measurement)
        rows, single = corrections.own_background(rows, cal, measurement, settings)
        parts.append(rows)
        differences.append(single)
    return {
        SCP.name: stored(SCP, parts, "signal"),
        DRIFTS.name: stored(DRIFTS, drifts),
        DIFFERENCES.name: stored(DIFFERENCES, differences, "signal"),
    }
