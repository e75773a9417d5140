"""The step `cam_images`: from the configurations' means to calibrated images (sections 3, 4, 5 and 8)."""

from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.cam import geometry, stripes
from isodb.algorithms.statistics import mean, median
from isodb.errors import InputError
from isodb.pipeline.cam import flats
from isodb.pipeline.cam.columns import images_of, scalars_of, stacked
from isodb.pipeline.cam.optics import Library, Setup
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.cam import FLATS, IMAGES, MJY_PER_SQUARE_ARCSEC, SIDE, STRIPES

_ARRAYS = ("signal", "signal_err", "rms", "n_used")
_FEWEST_FOR_MEDIAN = 3


def _with_lens(rows: pl.DataFrame, signal: Floats, given: str) -> pl.DataFrame:
    """The wheel rests in one position until another lens is chosen."""
    sides = []
    for own in rows.with_columns(rest=pl.struct("detector", "pfov").rle_id()).partition_by("rest"):
        sides += [geometry.lens_side(signal[own["row"]]) if given == "auto" else given] * len(own)
    return rows.with_columns(pl.col("lens").fill_null(pl.Series(sides, dtype=pl.String)))


def _stripes(inputs: Inputs, signal: Floats, n_used: Floats, flat: Floats) -> dict[str, Any]:
    """The pattern of images with one integration time. The library flat is kept out of it."""
    method, level = inputs.parameters["stripes"], median(divide(signal, flat).T)[:, None]
    signal = signal - level * (flat - 1)
    # Each image's level is taken out, or a pixel that lacks some images would stand out.
    weight = np.where(np.isfinite(signal), n_used, 0)
    image = divide(np.nansum((signal - level) * weight, axis=0), weight.sum(axis=0))
    if len(signal) >= _FEWEST_FOR_MEDIAN:  # the mean of a raster has a copy of each source for each pointing
        image = median(signal - level)
    image = image + np.nanmean(level)
    if method == "fourier":
        pattern = stripes.fourier_pattern(image, inputs.parameters["stripe_sigmas"])
    else:
        pattern = stripes.entropy_pattern(image, inputs.parameters["stripe_smoothing"])
    if inputs.parameters["flat"] not in ("library", "none"):
        # The library flat is in doubt, and its errors must be left for the new flat: so only whole lines move.
        pattern = np.repeat(pattern.reshape(SIDE, SIDE).mean(axis=1), SIDE)
    found: dict[str, Any] = {"method": method, "pattern": pattern[None]}
    for when, values in (("before", image), ("after", image - pattern)):
        found[f"rms_{when}"] = float(mean(values).deviation)
        found[f"even_minus_odd_{when}"] = stripes.even_minus_odd(values[None])
    return found


def _images(stack: flats.Stack, rms: Floats, flat: Floats, response: Floats, sensitivity: float) -> dict[str, Any]:
    """A flat measured on a uniform sky leaves surface brightness; only the flux within a pixel needs its area."""
    gain = flat * response[:, None]
    signal, error = stack.signal / gain, stack.error / gain
    to_flux = 1 / (sensitivity * stack.optics.area_flat())
    to_brightness = 1 / (sensitivity * stack.optics.reference_area() * MJY_PER_SQUARE_ARCSEC)
    ra, dec = stack.sky()
    return {
        **stack.rows.to_dict(),
        **{"response": response, "signal": signal, "rms": rms / gain, "n_used": np.where(flat > 0, stack.n_used, 0)},
        **{"brightness": signal * to_brightness, "brightness_err": error * to_brightness},
        **{"flux": signal * to_flux, "flux_err": error * to_flux, "pixel_ra": ra, "pixel_dec": dec},
    }


def calibrate(inputs: Inputs) -> Outputs:
    table, library = inputs.table("cam_configurations"), Library(inputs)
    signal, error, rms, n_used = (images_of(table, name) for name in _ARRAYS)
    rows = scalars_of(table).filter(pl.col("usable"), mode="OBS")
    has_data = np.isfinite(signal[rows["row"]]).sum(axis=1) > 0
    if len(rows) and not has_data.any():
        raise InputError("every pixel of its frames on the sky is blank, saturated or rejected")
    rows = rows.filter(has_data)
    rows = _with_lens(rows, signal, inputs.parameters["lens"]).with_columns(
        frame_seconds=pl.col("integration_time") * pl.col("accumulated")
    )
    setups = {Setup(*key): own for key, own in rows.partition_by(Setup._fields, as_dict=True).items()}
    known = {setup: library.flat(setup) for setup in setups if flats.uses_library(inputs.parameters)}

    patterns = []
    if inputs.parameters["stripes"] != "none":
        flat: Floats = np.ones(signal.shape)
        for setup, own in setups.items() if inputs.parameters["flat"] != "none" else ():
            values, _ = library.flat(setup)
            flat[own["row"]] = np.where(values >= inputs.parameters["least_flat"], values, np.nan)
        for (detector, seconds), own in rows.partition_by("detector", "integration_time", as_dict=True).items():
            found = _stripes(inputs, *(values[own["row"]] for values in (signal, n_used, flat)))
            signal[own["row"]] -= found["pattern"]
            patterns.append({"detector": detector, "integration_time": seconds, **found})

    images, used = [], []
    for number, (setup, own) in enumerate(setups.items()):
        optics, sensitivity = library.optics(setup), library.sensitivity(setup)
        stack = flats.Stack(own, signal[own["row"]], error[own["row"]], n_used[own["row"]], optics)
        start, wavelength = known.get(setup, (None, None))
        try:
            flat, response = flats.choose(stack, start, inputs.parameters)
        except InputError as cause:
            raise InputError(f"{setup.filter} at {setup.wavelength:g} um: {cause}") from cause
        images.append({"setup": number, **_images(stack, rms[own["row"]], flat, response, sensitivity)})
        corner_x, corner_y = optics.corners()
        used.append(
            {
                **{"setup": number, **setup._asdict(), "method": inputs.parameters["flat"], "flat": flat[None]},
                **{"library_wavelength": wavelength, "sensitivity": sensitivity, "area_flat": optics.area_flat()[None]},
                **{"row_angle": optics.row_angle, "corner_x": corner_x[None], "corner_y": corner_y[None]},
            }
        )
    return {
        table.name: stacked(table, parts) for table, parts in ((IMAGES, images), (FLATS, used), (STRIPES, patterns))
    }
