"""The AAP level: flux densities and surface brightnesses at their places on the sky (sections 5.4 and 5.5)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.pht import flats, maps
from isodb.algorithms.pht.fluxes import JANSKY, MEGAJANSKY, OBSCURATION
from isodb.algorithms.pht.plateaus import scaled
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.pht import HEADERS, corrections
from isodb.pipeline.pht.calibration import Calibration, pixel_index
from isodb.pipeline.pht.frames import Measurement, by_measurement, keywords, mark, stored
from isodb.pipeline.pht.links import other_background
from isodb.pipeline.pht.settings import AapSettings, FlatField
from isodb.pipeline.pht.spd import spectral_response
from isodb.schema.pht.instrument import ARRAYS, FILTERS, ITK_PER_SECOND, Correction
from isodb.schema.pht.tables import AAP
from isodb.schema.values import Columns

_RASTER_KEYWORDS = ("ATTRNPTS", "ATTRNLNS", "ATTRDPTS", "ATTRDLNS")
_POINTING = ("pointing_ra", "pointing_dec", "roll")


def to_brightness(cal: Calibration, measurement: Measurement) -> Floats:
    """MJy/sr per W, for each pixel of PHT-P or PHT-C."""
    c1 = cal.rows("pht_flux_conversion", measurement)["c1"][0]
    return 1 / (MEGAJANSKY * c1 * OBSCURATION * cal.factors("pht_solid_angle", measurement, "solid_angle")[0])


def _conversions(cal: Calibration, measurement: Measurement, rows: pl.DataFrame) -> Columns:
    pixel = pixel_index(rows)
    if measurement.detector == "S":
        point, extended, chopped_point, chopped_extended = (
            spectral_response(cal, measurement, prefix + name)[0][pixel]
            for prefix in ("", "chopped_")
            for name in ("point", "extended")
        )
        ratio = np.where(
            (rows["calibration"] == "chopped").to_numpy(), chopped_point / chopped_extended, point / extended
        )
        wavelength = cal.rows("pht_spectral_response", measurement)["wavelength"].to_numpy()[pixel]
        return {"to_flux": 1 / JANSKY, "to_brightness": ratio / JANSKY, "wavelength": wavelength}
    seen = 1.0 if measurement.detector in ARRAYS else cal.rows("pht_psf", measurement)["fraction"][0]
    return {
        "to_flux": 1 / (JANSKY * cal.rows("pht_flux_conversion", measurement)["c1"][0] * seen),
        "to_brightness": to_brightness(cal, measurement)[pixel],
        "wavelength": FILTERS[measurement.detector][str(measurement.filter)],
    }


def footprints(cal: Calibration, measurement: Measurement) -> tuple[Floats, Floats, Floats]:
    """Y, Z and side of each pixel, in arcsec."""
    if measurement.detector in ARRAYS:
        y, z, size = cal.rows("pht_pixels", measurement).select("y", "z", "size").to_numpy().T
        return y, z, size
    zeros = np.zeros(measurement.n_pixels)
    if measurement.detector == "S":
        return zeros, zeros, zeros + np.nan
    return zeros, zeros, zeros + cal.rows("pht_apertures", measurement)["diameter"][0] * np.sqrt(np.pi) / 2


def designed(inputs: Inputs, measurement: Measurement, rows: pl.DataFrame) -> tuple[Any, ...]:
    """The raster's centre and roll, and each row's Y and Z in it."""
    header = keywords(inputs, HEADERS) | {"ATTRA": inputs.facts["ra"], "ATTDEC": inputs.facts["dec"]}
    needed = ("ATTRA", "ATTDEC", "INSTROLL", *(_RASTER_KEYWORDS if measurement.is_raster else ()))
    if missing := [name for name in needed if not isinstance(header.get(name), float)]:
        raise InputError(f"without measured pointing, {measurement} needs the header keywords {', '.join(missing)}")
    y: Floats = np.zeros(len(rows))
    z = y
    if measurement.is_raster:
        if header.get("ATTRROTA"):
            raise InputError("the sense of ATTRROTA is not published, so a rotated raster needs measured pointing")
        points, lines, *steps = (header[name] for name in _RASTER_KEYWORDS)
        place = (rows[name].to_numpy() for name in ("raster_point", "raster_line"))
        y, z = maps.raster_offsets(next(place), next(place), (points, lines), (steps[0], steps[1]))
    return header["ATTRA"], header["ATTDEC"], header["INSTROLL"], y, z


def _placed(inputs: Inputs, cal: Calibration, measurement: Measurement, rows: pl.DataFrame) -> pl.DataFrame:
    asked = inputs.settings(AapSettings).pointing
    pointed = asked != "design" and not rows.select(_POINTING).drop_nulls().is_empty()
    if asked == "measured" and not pointed:
        raise InputError(f"{measurement} has no measured pointing, which the parameter `pointing` asks for")
    try:
        y, z, size = (values[pixel_index(rows)] for values in footprints(cal, measurement))
        measured = (*rows.select(_POINTING).to_numpy().T, 0.0, 0.0)
        ra, dec, roll, raster_y, raster_z = measured if pointed else designed(inputs, measurement, rows)
    except InputError:
        if measurement.is_raster and measurement.detector != "S":
            raise
        return rows  # one pointing needs no position to be of use
    ra, dec = maps.on_sky(ra, dec, roll, y + raster_y + rows["chopper_offset"].fill_null(0).to_numpy(), z + raster_z)
    return rows.with_columns(ra=ra, dec=dec, roll=roll + np.zeros(len(rows)), size=size, pointed=pointed)


def flat_factors(rows: pl.DataFrame, measurement: Measurement, settings: FlatField) -> Floats:
    """For rows of surface brightness."""
    method = settings.flat_field
    if method == "central":
        factor = flats.central(rows, maps.lay_out(rows, 0.0, False, rows["pointed"][0])[1])
    elif method == "median":
        factor = flats.median_filtered(rows, settings.flat_width)
    elif method == "partial":
        since = (pl.col("itk") - measurement.itk_start) / ITK_PER_SECOND
        factor = flats.partial(rows, since.is_between(settings.flat_start, settings.flat_end))
    else:
        factor = flats.first_quartile(rows)
    if not (factor[rows["value"].is_not_null().to_numpy()] > 0).all():
        raise InputError(
            f"the flat field {method!r} fails on {measurement}: the sky that it compares is "
            "not seen by every pixel, or is not brighter than 0"
        )
    return factor


def convert(inputs: Inputs) -> Outputs:
    """From `pht_spd` to `pht_aap`: fluxes in Jy and brightnesses in MJy/sr, each at its place on the sky."""
    cal = Calibration(inputs)
    settings = inputs.settings(AapSettings)
    parts = []
    for measurement, rows in by_measurement(inputs, "pht_spd", "power"):
        rows = rows.drop("valid").with_columns(**_conversions(cal, measurement, rows), flat=1.0)
        rows = other_background(inputs, cal, measurement, rows, "spd")
        if settings.flat_field != "none" and measurement.is_raster and measurement.detector in ARRAYS:
            sky = _placed(inputs, cal, measurement, scaled(rows.filter(beam="sky"), pl.col("to_brightness")))
            found = sky.select("pixel", "itk", flat=flat_factors(sky, measurement, settings)).sort("itk")
            rows = rows.drop("flat").with_row_index().sort("itk")
            rows = rows.join_asof(found, on="itk", by="pixel", strategy="nearest", check_sortedness=False)
            rows = mark(scaled(rows.sort("index").drop("index"), pl.col("flat")), Correction.FLAT_FIELD)
        rows = other_background(inputs, cal, measurement, rows, "aap")
        rows = _placed(inputs, cal, measurement, corrections.own_background(rows, cal, measurement, settings)[0])
        names = {"value": "flux", "error": "flux_err", "median": "flux_median", "offset_err": "flux_offset_err"}
        rows = rows.with_columns(
            *((pl.col(name) * pl.col("to_flux")).alias(flux) for name, flux in names.items()),
            valid=pl.col("value").is_not_null(),
        )
        parts.append(scaled(rows, pl.col("to_brightness")))
    return {AAP.name: stored(AAP, parts, "brightness")}
