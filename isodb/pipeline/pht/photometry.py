"""Multi-filter and multi-aperture photometry, colour corrections and polarimetry (section 5.5)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.pht import photometry
from isodb.algorithms.pht.plateaus import INHERITED, RESPONSE_ERRORS, averaged, hypot, total_error
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, as_level, by_measurement, stored
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.pht_instrument import ARRAYS, Correction, Status
from isodb.schema.pht_tables import PHOTOMETRY, POLARIMETRY

_COLOURED = (
    *("flux", "flux_err", "flux_sys_err", "noise"),
    *("brightness", "brightness_err", "aperture_flux", "normalised_flux"),
)


def deselected(parameters: Any, measurement: Measurement) -> list[int]:
    name = f"{measurement.detector.lower()}_without"
    words = parameters.get(name, "").replace(",", " ").split()
    if not set(words) < {str(pixel + 1) for pixel in range(measurement.n_pixels)} and words:
        raise InputError(f"`{name}` must list some of the pixels 1 to {measurement.n_pixels}, not {parameters[name]!r}")
    return [int(word) for word in words]


def final_rows(rows: pl.DataFrame, source_step: int | None) -> pl.DataFrame:
    """The differences if there are any, and else the sky; of that, the source's step if one is given."""
    if "difference" in rows["beam"]:
        rows = rows.filter(beam="difference")
    return rows if source_step is None else rows.filter(chopper_step=source_step)


def pixel_means(rows: pl.DataFrame, measurement: Measurement, keys: list[str], weighted: bool) -> pl.DataFrame:
    """Of the AAP level's plateaus. `noise` leaves out the responsivity's error, which `flux_err` has."""
    rows = final_rows(rows, measurement.source_step)
    others = {name: pl.col(name).mean() for name in ("offset_err", "scale_err", *RESPONSE_ERRORS)}
    others |= {name: pl.col(name).first() for name in ("wavelength", "calibration", "beam", "ra", "dec", "roll")}
    others["corrections"] = pl.col("corrections").bitwise_or()
    flux, brightness = (averaged(as_level(rows, name), keys, weighted, **others) for name in ("flux", "brightness"))
    value, error, total = pl.col("value"), pl.col("error"), total_error()
    return flux.with_columns(
        *brightness.select(brightness=value, brightness_err=total),
        flux=value,
        flux_err=total,
        flux_sys_err=hypot(pl.col("offset_err"), value * pl.col("scale_err")),
        noise=error,
        subtracted=pl.col("beam") == "difference",
    )


def _sum(cal: Calibration, measurement: Measurement, pixels: pl.DataFrame, given: Any) -> dict[str, Any]:
    chosen = ~pixels["pixel"].is_in(deselected(given, measurement)).to_numpy()
    if photometry.pixel_weights(chosen) is None:
        raise InputError(
            "C200 can do without one pixel, and C100 without one corner and one side, or with pixel 5 alone; "
            f"`{measurement.detector.lower()}_without` asks for something else"
        )
    used = chosen & pixels["flux"].is_not_null().to_numpy()
    weights = photometry.pixel_weights(used)
    row = measurement.setup | pixels.select("wavelength", "calibration", "subtracted", "roll").row(0, named=True)
    row |= {"measurement": measurement.measurement, "valid": weights is not None, "status": int(Status.NO_SIGNAL)}
    if weights is None:
        return row | {"corrections": pixels["corrections"].bitwise_or()}
    psf, is_central = cal.rows("pht_psf", measurement).row(0, named=True), photometry.is_central(used)
    seen = psf["pixel_fraction" if is_central else "fraction"]
    if seen is None:
        raise InputError(
            f"calibration pht_psf has no pixel_fraction for {measurement.filter}, which pixel 5 alone needs"
        )
    is_array = measurement.detector in ARRAYS
    if not is_array:
        row["diameter"] = cal.rows("pht_apertures", measurement)["diameter"][0]
    if pixels["ra"][0] is not None:  # about the first, since right ascension wraps
        row |= {"ra": (((pixels["ra"] - pixels["ra"][0] + 180) % 360 - 180).to_numpy().mean() + pixels["ra"][0]) % 360}
        row["dec"] = pixels["dec"].mean()
    pixels, weights = pixels.filter(used), weights[used]
    factors = dict.fromkeys(("flux", "flux_err", "flux_sys_err", "noise"), weights / (seen if is_array else 1))
    factors |= dict.fromkeys(("brightness", "brightness_err"), weights / weights.sum())
    for name, factor in factors.items():
        terms = pixels[name].to_numpy() * factor
        row[name] = np.linalg.norm(terms) if name in ("flux_err", "brightness_err", "noise") else terms.sum()
    replaced = Status.REPLACED * (not used.all() and not is_central)
    return row | {
        "method": "central" if is_central else "array" if is_array else "aperture",
        "aperture_flux": row["flux"] * seen,
        "status": int(np.bitwise_or.reduce(pixels["status"].to_numpy()) & INHERITED | replaced),
        "corrections": pixels["corrections"].bitwise_or(),
    }


def _coloured(row: dict[str, Any], cal: Calibration, given: Any) -> dict[str, Any]:
    if given["spectrum"] == "none":
        return row
    name = "index" if given["spectrum"] == "power_law" else "temperature"
    table = cal.matching("pht_colour", row["detector"], filter=row["filter"], shape=given["spectrum"]).sort("parameter")
    nodes = table["parameter"].to_numpy()
    if not nodes[0] <= given[name] <= nodes[-1]:
        raise InputError(
            f"`{name}` is {given[name]:g}, but calibration pht_colour covers {nodes[0]:g} to {nodes[-1]:g}"
        )
    factor = float(np.interp(given[name], nodes, table["factor"].to_numpy()))
    row = row | {name: row[name] / factor for name in _COLOURED if row.get(name) is not None}
    return row | {"colour_correction": factor, "corrections": row["corrections"] | int(Correction.COLOUR)}


def _polarimetry(rows: list[dict[str, Any]]) -> list[pl.DataFrame]:
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    keys = ("detector", "filter", "aperture", "subtracted")
    for row in rows:
        if row["polariser"] is not None and row["valid"]:
            groups.setdefault(tuple(row[name] for name in keys), []).append(row)
    found = []
    for key, own in groups.items():
        angles, flux, noise = np.array([[row["polariser"], row["flux"], row["noise"]] for row in own]).T
        if len(np.unique(np.round(angles % 180))) >= 3:
            result = photometry.polarisation(angles, flux, noise)
            roll = np.nan if own[0]["roll"] is None else own[0]["roll"]
            details = {"n": len(own), "position_angle": (roll + 90 - result.angle) % 180}
            found.append(pl.DataFrame([dict(zip(keys, key, strict=True)) | result._asdict() | details]))
    return found


def combine(inputs: Inputs) -> Outputs:
    cal, given, rows, polarised = Calibration(inputs), inputs.parameters, [], []
    for measurement, plateaus in by_measurement(inputs, "pht_aap"):
        # Polarimetry with an array moves the source from pixel to pixel, so its small raster is averaged.
        if measurement.detector != "S" and (not measurement.is_raster or measurement.polariser is not None):
            row = _sum(cal, measurement, pixel_means(plateaus, measurement, ["pixel"], given["weighted"]), given)
            polarised.append(row)
            rows += [] if measurement.is_raster else [row]
    least = min((row["diameter"] for row in rows if "diameter" in row), default=None)
    for row in rows:
        if "diameter" in row:
            row["normalised_flux"] = row["aperture_flux"] * (least / row["diameter"]) ** 2
    if inputs.has("pht_map_sources"):
        rows += frame(inputs.table("pht_map_sources")).to_dicts()
    parts = (pl.DataFrame([_coloured(row, cal, given)]) for row in rows)
    polarised = [_coloured(row, cal, given) for row in polarised if row["polariser"] is not None]
    return {PHOTOMETRY.name: stored(PHOTOMETRY, parts), POLARIMETRY.name: stored(POLARIMETRY, _polarimetry(polarised))}
