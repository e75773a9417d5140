"""Multi-filter and multi-aperture photometry, colour corrections and polarimetry (section 5.5)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.pht import beams, photometry
from isodb.algorithms.pht.plateaus import INHERITED, RESPONSE_ERRORS, averaged, has, hypot, total_error
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht.calibration import Calibration
from isodb.pipeline.pht.frames import Measurement, as_level, by_measurement, stored
from isodb.pipeline.pht.problems import is_drifting, judged, with_drift
from isodb.pipeline.pht.settings import PhotometrySettings, Pixels
from isodb.schema.pht.instrument import ARRAY_SIDES, ARRAYS, Correction, Status
from isodb.schema.pht.tables import PHOTOMETRY, POLARIMETRY
from isodb.schema.problems import Problem, seen
from isodb.schema.values import Columns, Row

_DRIFT = (0.35, 4.0)  # of a flux, and of its noise: one plateau tells its drift only roughly, and the error has it
_USUAL_DRIFT = 0.015  # of all the light on the detector, with the sky: most sound detectors have less
_POINTING = 0.004  # of a flux: what a source loses when it is some arcseconds off the centre
_COLOURED = (
    "flux",
    "flux_err",
    "flux_sys_err",
    "noise",
    "brightness",
    "brightness_err",
    "aperture_flux",
    "normalised_flux",
    "total_flux",
    "total_flux_err",
)


def deselected(settings: Pixels, measurement: Measurement) -> list[int]:
    """The pixels, counted from 1, that the settings leave out of this measurement."""
    text = {"C100": settings.c100_without, "C200": settings.c200_without}.get(measurement.detector, "")
    words = text.replace(",", " ").split()
    if words and not set(words) < {str(pixel + 1) for pixel in range(measurement.n_pixels)}:
        name = f"{measurement.detector.lower()}_without"
        raise InputError(f"`{name}` must list some of the pixels 1 to {measurement.n_pixels}, not {text!r}")
    return [int(word) for word in words]


def final_rows(rows: pl.DataFrame, source_step: int | None) -> pl.DataFrame:
    """The differences if there are any, and else the sky; of that, the source's step if one is given."""
    if "difference" in rows["beam"]:
        rows = rows.filter(beam="difference")
    return rows if source_step is None else rows.filter(chopper_step=source_step)


def pixel_means(rows: pl.DataFrame, measurement: Measurement, keys: list[str], weighted: bool) -> pl.DataFrame:
    """Of the AAP level's plateaus. `noise` leaves out the responsivity's error, which `flux_err` has."""
    rows = final_rows(rows, measurement.source_step)
    others = {name: pl.col(name).mean() for name in ("offset_err", "scale_err", "drift", *RESPONSE_ERRORS)}
    others |= {name: pl.col(name).first() for name in ("wavelength", "calibration", "beam", "ra", "dec", "roll")}
    others["corrections"] = pl.col("corrections").bitwise_or()
    flux, brightness = (averaged(as_level(rows, name), keys, weighted, **others) for name in ("flux", "brightness"))
    value = pl.col("value")
    error = pl.col("error")
    total = total_error()
    return flux.with_columns(
        *brightness.select(brightness=value, brightness_err=total),
        flux=value,
        flux_err=total,
        flux_sys_err=hypot(pl.col("offset_err"), value * pl.col("scale_err")),
        noise=error,
        subtracted=pl.col("beam") == "difference",
    )


def _misplaced(pixels: pl.DataFrame, psf: Row) -> set[Problem]:
    """The PSF fraction holds for a point source at the array's centre, which the pixels can check."""
    flux, error, drift = pixels.select("flux", "flux_err", "drift").to_numpy().T
    central = psf["pixel_fraction"] and psf["pixel_fraction"] / psf["fraction"]
    is_lopsided, is_wide = photometry.misplaced(flux, error, central, flux * drift)
    return seen({Problem.OFF_CENTRE: is_lopsided, Problem.EXTENDED: is_wide and not is_lopsided})


def _beam_error(measurement: Measurement, row: Row) -> float:
    """Relative: from the pointing, and from the source's wings in the other beams, which may or may not be there."""
    throws = np.array(measurement.chopper_offsets, float)
    if measurement.source_step is None or measurement.source_step > len(throws) or np.isnan(throws).any():
        return _POINTING
    throws = np.delete(throws - throws[measurement.source_step - 1], measurement.source_step - 1)
    size = ARRAY_SIDES.get(measurement.detector) or row["diameter"] * np.sqrt(np.pi) / 2
    optics = beams.Optics(row["wavelength"], size, measurement.detector not in ARRAYS, np.nan)
    return float(np.hypot(_POINTING, beams.in_off_beams(optics, throws)))


def _all_light(plateaus: pl.DataFrame, pixels: pl.DataFrame) -> float:
    """The flux (Jy) in these pixels before a background was subtracted."""
    sky = plateaus.filter(pl.col("pixel").is_in(pixels["pixel"].implode()), beam="sky")
    return abs(float(sky.group_by("pixel").agg(pl.col("flux").mean())["flux"].sum()))


def _sum(cal: Calibration, measurement: Measurement, plateaus: pl.DataFrame, settings: PhotometrySettings) -> Columns:
    pixels = pixel_means(plateaus, measurement, ["pixel"], settings.weighted)
    chosen = ~pixels["pixel"].is_in(deselected(settings, measurement)).to_numpy()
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
        is_saturated = pixels.filter(~used).select(has("status", Status.SATURATED).any()).item()
        cause = Problem.SATURATED if is_saturated else Problem.FEW_DATA
        return judged(row | {"corrections": pixels["corrections"].bitwise_or()}, [cause])
    psf = cal.rows("pht_psf", measurement).row(0, named=True)
    is_central = photometry.is_central(used)
    share = psf["pixel_fraction" if is_central else "fraction"]
    if share is None:
        raise InputError(
            f"calibration pht_psf has no pixel_fraction for {measurement.filter}, which pixel 5 alone needs"
        )
    is_array = measurement.detector in ARRAYS
    if not is_array:
        row["diameter"] = cal.rows("pht_apertures", measurement)["diameter"][0]
    if pixels["ra"][0] is not None:
        row["ra"] = photometry.mean_right_ascension(pixels["ra"].to_numpy())
        row["dec"] = pixels["dec"].mean()
    shows_place = is_array and row["subtracted"]
    problems = _misplaced(pixels, psf) if shows_place else set()
    centring = photometry.centring_error(*pixels.select("flux", "flux_err").to_numpy().T) if shows_place else 0.0
    problems |= seen(
        {Problem.SATURATED: pixels.filter(chosen & ~used).select(has("status", Status.SATURATED).any()).item()}
    )
    pixels = pixels.filter(used)
    row |= photometry.pixel_sums(pixels, weights[used], share if is_array else 1)
    status = int(np.bitwise_or.reduce(pixels["status"].to_numpy())) & INHERITED
    status |= Status.REPLACED * (not used.all() and not is_central)
    if measurement.source_step is None:
        drifts = is_drifting(row["flux"], row["flux_err"], row["drift"], *_DRIFT)
        drifts &= abs(row["drift"]) * (share if is_array else 1) > _USUAL_DRIFT * _all_light(plateaus, pixels)
        status = status & ~int(Status.DRIFTING) | Status.DRIFTING * drifts
    of_beam = row["flux"] * np.hypot(_beam_error(measurement, row), centring)
    total_err = float(np.linalg.norm([row["flux_err"], row["drift"], of_beam]))
    row["flux_err"] = with_drift(row["flux"], row["flux_err"], row["drift"])
    row |= {
        "method": "central" if is_central else "array" if is_array else "aperture",
        "aperture_flux": row["flux"] * share,
        "total_flux": row["flux"],
        "total_flux_err": total_err,
        "status": int(status),
        "corrections": pixels["corrections"].bitwise_or(),
    }
    is_unchecked = status & Status.ONE_SIGNAL or np.isnan(row["flux_err"])
    return judged(row, problems | seen({Problem.FEW_DATA: is_unchecked}))


def _coloured(row: Row, cal: Calibration, settings: PhotometrySettings) -> Row:
    if settings.spectrum == "none":
        return row
    name, value = (
        ("index", settings.index) if settings.spectrum == "power_law" else ("temperature", settings.temperature)
    )
    table = cal.matching("pht_colour", row["detector"], filter=row["filter"], shape=settings.spectrum).sort("parameter")
    nodes = table["parameter"].to_numpy()
    if not nodes[0] <= value <= nodes[-1]:
        raise InputError(f"`{name}` is {value:g}, but calibration pht_colour covers {nodes[0]:g} to {nodes[-1]:g}")
    factor = float(np.interp(value, nodes, table["factor"].to_numpy()))
    row = row | {name: row[name] / factor for name in _COLOURED if row.get(name) is not None}
    return row | {"colour_correction": factor, "corrections": row["corrections"] | int(Correction.COLOUR)}


def _polarimetry(rows: list[Row]) -> list[pl.DataFrame]:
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
    """From `pht_aap` and the sources of maps to `pht_photometry` in Jy, and `pht_polarimetry`."""
    cal = Calibration(inputs)
    settings = inputs.settings(PhotometrySettings)
    rows = []
    polarised = []
    for measurement, plateaus in by_measurement(inputs, "pht_aap"):
        # Polarimetry with an array moves the source from pixel to pixel, so its small raster is averaged.
        if measurement.detector != "S" and (not measurement.is_raster or measurement.polariser is not None):
            row = _sum(cal, measurement, plateaus, settings)
            polarised.append(row)
            rows += [] if measurement.is_raster else [row]
    least = min((row["diameter"] for row in rows if "diameter" in row), default=None)
    for row in rows:
        if "diameter" in row:
            row["normalised_flux"] = row["aperture_flux"] * (least / row["diameter"]) ** 2
    if inputs.has("pht_map_sources"):
        rows += frame(inputs.table("pht_map_sources")).to_dicts()
    parts = (pl.DataFrame([_coloured(row, cal, settings)]) for row in rows)
    polarised = [_coloured(row, cal, settings) for row in polarised if row["polariser"] is not None]
    return {PHOTOMETRY.name: stored(PHOTOMETRY, parts), POLARIMETRY.name: stored(POLARIMETRY, _polarimetry(polarised))}
