"""The step `cam_images`: from the configurations' means to calibrated images (sections 3, 4, 5 and 8)."""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms import projection
from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.cam import backgrounds, geometry, overlapping, starts, stripes, transients
from isodb.algorithms.statistics import mean, median
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.cam import astrometry, flats
from isodb.pipeline.cam.columns import images_of, mask_of, pixel_lists, scalars_of, stacked
from isodb.pipeline.cam.optics import Library, Setup
from isodb.pipeline.cam.settings import ImagesSettings
from isodb.schema.cam.instrument import MJY_PER_SQUARE_ARCSEC, SIDE
from isodb.schema.cam.tables import FLATS, IMAGES, STRIPES
from isodb.schema.problems import Problem, listed, named, seen
from isodb.schema.values import Columns

_ARRAYS = ("signal", "signal_err", "n_used")
_LAYERS = ("rms", "change", "memory_err", "start_shift", "start_err")
_POOR_GHOST = 0.13  # a smaller one only enlarges the error
_FEWEST_FRAMES = 3  # at a position, to show its transient
_STRIPED = ("detector", "integration_time", "filter", "pfov")  # images that share these have one pattern


def _with_lens(rows: pl.DataFrame, signal: Floats, given: str) -> pl.DataFrame:
    """The wheel rests in one position until another lens is chosen."""
    sides = []
    for own in rows.with_columns(rest=pl.struct("detector", "pfov").rle_id()).partition_by("rest"):
        sides += [geometry.lens_side(signal[own["row"]]) if given == "auto" else given] * len(own)
    return rows.with_columns(pl.col("lens").fill_null(pl.Series(sides, dtype=pl.String)))


def _stripes(inputs: Inputs, signal: Floats, n_used: Floats, flat: Floats) -> Columns:
    """The pattern of images with one filter and integration time. The library flat is kept out of it."""
    settings = inputs.settings(ImagesSettings)
    method = settings.stripes
    image = stripes.mean_image(signal, n_used, flat)
    if method == "fourier":
        pattern = stripes.fourier_pattern(image, settings.stripe_sigmas)
    else:
        pattern = stripes.entropy_pattern(image, settings.stripe_smoothing)
    if settings.flat not in ("library", "none"):
        # The library flat is in doubt, and its errors must be left for the new flat: so only whole lines move.
        pattern = np.repeat(pattern.reshape(SIDE, SIDE).mean(axis=1), SIDE)
    found: dict[str, Any] = {"method": method, "pattern": pattern[None]}
    for when, values in (("before", image), ("after", image - pattern)):
        found[f"rms_{when}"] = float(mean(values).deviation)
        found[f"even_minus_odd_{when}"] = stripes.even_minus_odd(values[None])
    return found


def _compared(stack: flats.Stack, gain: Floats, flat: Floats, settings: ImagesSettings) -> tuple[Floats, Bools]:
    """The drift of each image, and the glitches that only other views of the same sky show."""
    drift: Floats = np.zeros(len(gain))
    outliers = np.zeros(gain.shape, bool)
    # A response for each pointing has taken the drift's place, and a beam switch cancels it.
    is_free = not (settings.flat == "iterative" and settings.flat_drift) and not (stack.rows["beam"] > 0).any()
    is_short = (stack.n_used > 0) & (stack.n_used <= settings.compare_up_to)
    if len(gain) < 2 or not (is_short.any() or (settings.drift and is_free)):
        return drift, outliers
    ra, dec = stack.sky()
    x, y = projection.Grid(ra[0, 0], dec[0, 0], stack.optics.pfov, stack.rows["roll"][0], 1, 1).locate(ra, dec)
    if not np.isfinite(x + y).all():
        return drift, outliers
    x, y = (np.rint(part - np.rint(part.min())).astype(np.int64) for part in (x, y))
    cell = np.unique(y * (x.max() + 1) + x, return_inverse=True)[1].reshape(x.shape)
    if settings.drift and is_free:
        drift = overlapping.drift(stack.signal / gain, flat, cell)
    if is_short.any():
        images, errors = (stack.signal - drift[:, None]) / gain, stack.error / gain
        detail = images - backgrounds.smooth_sky(images, 5)
        outliers = is_short & overlapping.outliers(images, backgrounds.noise(detail, errors, stack.n_used).total, cell)
    return drift, outliers


def _ghosts(stack: flats.Stack, signal: Floats, error: Floats) -> tuple[float, Floats]:
    """The share of a star that its pixels still show at the next pointing, and the error that this means."""
    ra, dec = (stack.rows[name].to_numpy() for name in ("ra", "dec"))
    has_moved = geometry.distance(ra[1:], dec[1:], ra[:-1], dec[:-1]) > 2 * stack.optics.pfov
    if stack.rows["detector"][0] != "LW" or not has_moved.any():
        return 0.0, np.zeros(1, np.float32)
    ghost = overlapping.ghost(signal, backgrounds.frame_noise(error, stack.n_used), has_moved)
    return ghost, ghost * (signal - median(signal.T)[:, None])


def _images(
    stack: flats.Stack, table: pa.Table, flat: Floats, response: Floats, sensitivity: float, settings: ImagesSettings
) -> Columns:
    """A flat measured on a uniform sky leaves surface brightness; only the flux within a pixel needs its area.

    `table` has the stack's rows of `cam_configurations`.
    """
    gain = flat * response[:, None]
    drift, outliers = _compared(stack, gain, flat, settings)
    gain = np.where(outliers, np.nan, gain).astype(np.float32)
    signal = (stack.signal - drift[:, None]).astype(np.float32) / gain
    error = stack.error.astype(np.float32) / gain
    to_flux = (1 / (sensitivity * stack.optics.area_flat())).astype(np.float32)
    to_brightness = 1 / (sensitivity * stack.optics.reference_area() * MJY_PER_SQUARE_ARCSEC)
    rms, change, memory_err, *of_start = (images_of(table, name, np.float32) / gain for name in _LAYERS)
    start = starts.Start(of_start[0], of_start[1], images_of(table, "start_share", np.float32))
    shift, start_err = starts.pooled(signal - median(signal.T)[:, None], start)
    signal += shift
    ghost, of_ghosts = _ghosts(stack, signal, error)
    of_memory = transients.joined_errors(memory_err, of_ghosts, signal) if ghost else memory_err
    is_hurried = stack.rows["detector"][0] == "LW" and np.median(stack.rows["n_frames"]) < _FEWEST_FRAMES
    found = seen({Problem.POOR_FIT: ghost > _POOR_GHOST, Problem.FEW_DATA: is_hurried})
    return {
        **stack.rows.to_dict(),
        "problems": pl.Series([listed(named(own) | found) for own in stack.rows["problems"]], dtype=pl.String),
        "response": response,
        "drift": drift,
        "signal": signal,
        "rms": rms,
        "n_used": np.where(gain > 0, stack.n_used, 0).astype(np.int32),
        "brightness": signal * to_brightness,
        "brightness_err": error * to_brightness,
        "flux": signal * to_flux,
        "flux_err": error * to_flux,
        "change": change * to_brightness,
        "memory_err": of_memory * to_brightness,
        "start_err": start_err * to_brightness,
        "saturated": pixel_lists(mask_of(table, "saturated") & (flat > 0)),
        "outliers": pixel_lists(outliers),
    }


def calibrate(inputs: Inputs) -> Outputs:
    """From `cam_configurations` to `cam_images` in MJy/sr, with the flats and stripes that were removed."""
    settings = inputs.settings(ImagesSettings)
    table = inputs.table("cam_configurations")
    library = Library(inputs)
    signal, error, n_used = (images_of(table, name) for name in _ARRAYS)
    rows = scalars_of(table).filter(pl.col("usable"), mode="OBS")
    has_data = np.isfinite(signal[rows["row"]]).sum(axis=1) > 0
    if len(rows) and not has_data.any():
        raise InputError("every pixel of its frames on the sky is blank, saturated or rejected")
    rows = rows.filter(has_data)
    rows = _with_lens(rows, signal, settings.lens).with_columns(
        frame_seconds=pl.col("integration_time") * pl.col("accumulated")
    )
    setups = {Setup(*key): own for key, own in rows.partition_by(Setup._fields, as_dict=True).items()}
    known = {setup: library.flat(setup) for setup in setups if flats.uses_library(settings)}

    patterns = []
    if settings.stripes != "none":
        flat: Floats = np.ones(signal.shape)
        for setup, own in setups.items() if settings.flat != "none" else ():
            values, _ = library.flat(setup)
            flat[own["row"]] = np.where(values >= settings.least_flat, values, np.nan)
        for key, own in rows.partition_by(_STRIPED, as_dict=True).items():
            found = _stripes(inputs, *(values[own["row"]] for values in (signal, n_used, flat)))
            signal[own["row"]] -= found["pattern"]
            patterns.append(dict(zip(_STRIPED, key, strict=True)) | found)

    images, used, lenses = [], [], []
    for number, (setup, own) in enumerate(setups.items()):
        optics = library.optics(setup)
        sensitivity = library.sensitivity(setup)
        stack = flats.Stack(own, signal[own["row"]], error[own["row"]], n_used[own["row"]], optics)
        start, wavelength = known.get(setup, (None, None))
        try:
            flat, response = flats.choose(stack, start, settings)
        except InputError as cause:
            raise InputError(f"{setup.filter} at {setup.wavelength:g} um: {cause}") from cause
        measured = table.select([*_LAYERS, "start_share", "saturated"]).take(own["row"].to_numpy())
        images.append({"setup": number, **_images(stack, measured, flat, response, sensitivity, settings)})
        lenses.append(optics)
        corner_x, corner_y = optics.corners()
        used.append(
            {
                "setup": number,
                **setup._asdict(),
                "method": settings.flat,
                "flat": flat[None],
                "library_wavelength": wavelength,
                "sensitivity": sensitivity,
                "area_flat": optics.area_flat()[None],
                "row_angle": optics.row_angle,
                "corner_x": corner_x[None],
                "corner_y": corner_y[None],
            }
        )
    images = astrometry.placed(inputs, images, lenses)
    return {
        table.name: stacked(table, parts) for table, parts in ((IMAGES, images), (FLATS, used), (STRIPES, patterns))
    }
