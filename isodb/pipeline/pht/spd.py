"""The SPD level: in-band powers (sections 5.2 and 5.3)."""

from dataclasses import replace

import numpy as np
import polars as pl

from isodb.algorithms.pht.fluxes import JANSKY, Dynamic, dynamic_factors, responsivity_at
from isodb.algorithms.pht.plateaus import (
    INHERITED,
    RESPONSE_ERRORS,
    averaged,
    bit,
    correlation_factor,
    has,
    scaled,
    total_error,
)
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht import corrections
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import Measurement, as_level, by_measurement, is_applied, mark, need_phase, stored
from isodb.pipeline.pht.links import Link, linked, links, other_background
from isodb.pipeline.pht.ramps import REJECTED, centre_itk
from isodb.pipeline.pht.responsivity import Level
from isodb.pipeline.pht.settings import Power, SpdSettings
from isodb.schema.pht.instrument import ITK_PER_SECOND, Correction, Status
from isodb.schema.pht.tables import SPD

_VALUE = pl.col("value")
_FROM_FCS = INHERITED & ~int(Status.DRIFTING) | int(Status.NO_SIGNAL)  # its drift goes by its size
_NO_NOISE = dict.fromkeys(RESPONSE_ERRORS, 0.0)


def fcs_measurements(inputs: Inputs, measurement: Measurement, named: list[Link]) -> Level:
    """The FCS measurements of the detector: those with the same filter, and then aperture, if there are any."""
    found = list(by_measurement(inputs, "pht_responsivity", "responsivity"))
    if named:
        found = found if all(link["other_tdt"] != inputs.tdt for link in named) else []
        for link in named:
            if link["other_tdt"][:3] != inputs.tdt[:3]:
                raise InputError(f"pht_links takes the responsivity from {link['other_tdt']}, in another revolution")
            found += linked(inputs, link, "pht_responsivity", "responsivity")
    found = [pair for pair in found if pair[0].detector == measurement.detector]
    for name in ("filter", "aperture"):
        found = [pair for pair in found if getattr(pair[0], name) == getattr(measurement, name)] or found
    return found


def _method(asked: str, measurement: Measurement, n_measured: int) -> str:
    if asked == "auto":
        return (
            "absolute"
            if measurement.purpose == "absolute"
            else ("default", "actual", "interpolated")[min(n_measured, 2)]
        )
    if asked == "absolute" and measurement.purpose != "absolute":
        raise InputError(f"the absolute calibration needs chopping against an FCS, which {measurement} lacks")
    if n_measured < (needed := {"default": 0, "interpolated": 2}.get(asked, 1)):
        raise InputError(
            f"the calibration {asked!r} needs {needed} FCS measurements with {measurement.detector}, and there are "
            f"{n_measured}; pht_links can name those of other observations"
        )
    return asked


def responsivities(
    inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame, measured: Level
) -> pl.DataFrame:
    """For each row's `pixel`, `itk` and `orbit_phase`, in the measurement's filter: `value` (A/W), its
    relative errors, `status`, `calibration` and `corrections`.
    """
    settings = inputs.settings(Power)
    method = _method(settings.calibration, measurement, len(measured))
    flats = 0

    def in_filter(values: pl.DataFrame, origin: Measurement | None) -> pl.DataFrame:
        nonlocal flats
        if not settings.filter_flat or (origin and origin.filter == measurement.filter):
            return values
        flats = int(Correction.FILTER_FLAT)
        pixel = pixel_index(values)
        factor, error = cal.factors("pht_filter_flat", measurement, "factor")
        if origin:
            other, other_error = cal.factors("pht_filter_flat", replace(measurement, filter=origin.filter), "factor")
            factor = factor / other
            error = np.hypot(error, other_error)
        return scaled(values, factor[pixel], error[pixel])

    if method == "default":
        curves = cal.curves("pht_responsivity", measurement, "orbit_phase", "responsivity")
        need_phase(rows, "the default responsivity")
        value, error = (curve.at(pixel_index(rows), rows["orbit_phase"].to_numpy()) for curve in curves)
        found = rows.select("pixel", value=value, scale_err=error / value, drift=0.0, status=0, **_NO_NOISE)
        found = in_filter(found, None)
    else:
        points = []
        for origin, own in measured:
            own = own.with_columns(value=pl.col("median" if settings.responsivity_from == "median" else "value"))
            if method != "absolute":
                others = {name: pl.col(name).mean() for name in ("itk", "scale_err", "drift")}
                own = averaged(own, ["pixel"], settings.weighted, **others)
            if method != "absolute" or origin == measurement:
                points.append(in_filter(own, origin).with_columns(time=pl.col("itk").cast(pl.Float64)))
        wanted = rows.select("pixel", time=pl.col("itk").cast(pl.Float64))
        found = responsivity_at(wanted, pl.concat(points), "interpolated" if method == "absolute" else method)
    return found.with_columns(calibration=pl.lit(method), corrections=flats)


def to_power(rows: pl.DataFrame, cal: Calibration, measurement: Measurement, found: pl.DataFrame) -> pl.DataFrame:
    """`found` are the rows' `responsivities`."""
    capacitance = cal.rows("pht_capacitance", measurement)["capacitance"][0]
    rows = scaled(rows, capacitance / found["value"], found["scale_err"]).with_columns(
        pl.col("status") | (found["status"] & _FROM_FCS),
        pl.col("drift") - found["drift"],
        pl.col("corrections") | found["corrections"],
        *found.select("calibration", *RESPONSE_ERRORS),
        responsivity=found["value"],
    )
    if found["calibration"][0] == "absolute":  # each plateau has its own, so it averages out
        rows = rows.with_columns(error=total_error(), **_NO_NOISE)
    return rows


def spectral_response(cal: Calibration, measurement: Measurement, name: str) -> tuple[np.ndarray, np.ndarray]:
    """One of PHT-S's responses for each pixel, NaN for a dead one, and its relative error."""
    table = cal.rows("pht_spectral_response", measurement).select(
        value=pl.when(pl.col(name) > 0).then(name), error=pl.col(f"{name}_err").fill_null(0) / pl.col(name)
    )
    return table["value"].to_numpy(), table["error"].to_numpy()


def _static(inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame) -> pl.DataFrame:
    is_chopped = rows["beam"][0] == "difference"
    pixel = pixel_index(rows)
    name = "chopped_point" if is_chopped else "point"
    response, error = (values[pixel] for values in spectral_response(cal, measurement, name))
    if np.isnan(response).all():
        raise InputError(f"calibration pht_spectral_response has no values of `{name}`, which {measurement} needs")
    if is_chopped and inputs.settings(SpdSettings).chopped_correction:
        table = cal.rows("pht_chopped_response", measurement)
        response = response * (table["a0"].to_numpy()[pixel] + table["a1"].to_numpy()[pixel] * rows["value"].to_numpy())
    rows = scaled(rows, JANSKY / response, error).with_columns(
        calibration=pl.lit("chopped" if is_chopped else "default")
    )
    return mark(rows, Correction.CHOPPING_LOSS * is_chopped)


def _dynamic(inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame) -> pl.DataFrame:
    """From every ramp, the early ones too: the table holds the transient."""
    ramps = as_level(frame(inputs.table("pht_srd")), "signal").filter(measurement=measurement.measurement)
    if not is_applied(ramps, Correction.DARK):
        ramps = ramps.with_columns(_VALUE - np.nan_to_num(rows["dark"].to_numpy())[pixel_index(ramps)])
    table = cal.rows("pht_dynamic", measurement).sort("pixel", "time", "signal")
    axes = [table[name].unique().sort().to_numpy() for name in ("time", "signal")]
    cubes = (table[name].fill_null(1).to_numpy().reshape(-1, *map(len, axes)) for name in ("flux", "weight"))
    time = (ramps.select(centre_itk(measurement)).to_series().to_numpy() - measurement.itk_start) / ITK_PER_SECOND
    factor, weight, beyond, error = dynamic_factors(
        Dynamic(*axes, *cubes), pixel_index(ramps), time, ramps["value"].to_numpy()
    )
    used = ~has("status", REJECTED) & pl.lit(weight > 0)
    ramps = scaled(ramps, JANSKY * factor, error).with_columns(
        pl.when(used).then(_VALUE),
        pl.col("status") & ~int(Status.DRIFTING) | bit(pl.lit(beyond) & used, Status.EXTRAPOLATED),
        exposure=pl.when(used).then("duration"),
    )
    ramps = ramps.with_columns(pl.col("error") / np.sqrt(np.where(weight > 0, weight, 1)))
    others = {name: pl.col(name).mean() for name in ("offset_err", "scale_err")} | {
        "exposure": pl.col("exposure").sum()
    }
    means = averaged(ramps, ["pixel"], inputs.settings(SpdSettings).weighted, **others)
    means = means.with_columns(pl.col("error") * correlation_factor(ramps, ["pixel"]))
    undone = int(Correction.STABILITY | Correction.DRIFT_MODEL)
    return rows.with_columns(*means, pl.col("corrections") & ~undone, calibration=pl.lit("dynamic"))


def calibrate(inputs: Inputs) -> Outputs:
    """From the signals of `pht_scp` on the sky to the in-band powers of `pht_spd`."""
    settings = inputs.settings(SpdSettings)
    cal, parts = Calibration(inputs), []
    for measurement, rows in by_measurement(inputs, "pht_scp", "signal"):
        rows = rows.filter(pl.col("beam").is_in(["sky", "difference"])).drop("valid")
        if rows.is_empty():
            continue
        rows = other_background(inputs, cal, measurement, rows, "scp")
        if measurement.detector != "S":
            measured = fcs_measurements(inputs, measurement, links(inputs, "responsivity", measurement))
            rows = to_power(rows, cal, measurement, responsivities(inputs, cal, measurement, rows, measured))
        elif settings.dynamic and len(rows) == measurement.n_pixels:
            rows = _dynamic(inputs, cal, measurement, rows)
        else:
            rows = pl.concat(_static(inputs, cal, measurement, own) for own in rows.partition_by("beam"))
        parts.append(corrections.own_background(rows, cal, measurement, settings)[0])
    return {SPD.name: stored(SPD, parts, "power")}
