"""The listed lines in observed and in ingested spectra, and across a raster."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from isodb.algorithms import lines
from isodb.algorithms.arrays import Floats
from isodb.algorithms.binning import to_jansky
from isodb.algorithms.lws.grating import SPEED_OF_LIGHT
from isodb.algorithms.lws.profiles import line_shape
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.points import KEYS
from isodb.pipeline.lws.columns import floats
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.lws import ETALONS
from isodb.schema.lws_analysis import LINES

Row = dict[str, Any]


def _fit(inputs: Inputs, x: Floats, flux: Floats, error: Floats, resolution: Floats, is_grating: bool) -> Iterator[Row]:
    """A row for each listed line that these points, in rising wavelength, span."""
    settings, (listed, expected) = inputs.parameters, points.expected_lines(inputs)
    near = np.flatnonzero((expected > x[0] - resolution[0]) & (expected < x[-1] + resolution[-1]))
    species, rest = np.array(listed["species"].to_pylist())[near], floats(listed, "rest_wavelength")[near]
    runs = [slice(*run) for run in pairwise(lines.unresolved(expected[near], np.interp(expected[near], x, resolution)))]
    names = np.array([" + ".join(dict.fromkeys(species[run])) for run in runs])
    centres = np.array([expected[near][run].mean() for run in runs])
    for number, (run, centre) in enumerate(zip(runs, centres, strict=True)):
        shape = line_shape(float(np.interp(centre, x, resolution)), is_grating)
        reach = max(0.4 * shape.width(), centre * settings["velocity_range"] / SPEED_OF_LIGHT)
        line = lines.fit_line(x, flux, error, centres, number, shape, reach, settings["detection_sigmas"])
        if line is None:
            continue
        position, position_error = (line.centre, line.centre_err) if line.detected else (np.nan, np.nan)
        others = (np.abs(centres - centre) < 2 * line.width) & (centres != centre)
        yield {
            "species": names[number],
            "rest_wavelength": (at_rest := rest[run].mean()),
            "wavelength": position,
            "wavelength_err": position_error,
            "velocity": SPEED_OF_LIGHT * (position / at_rest - 1),
            "velocity_err": SPEED_OF_LIGHT * position_error / at_rest,
            "upper_limit": np.nan if line.detected else max(line.flux, 0) + settings["limit_sigmas"] * line.flux_err,
            "continuum_slope": line.slope,
            "fwhm": line.width,
            "fwhm_err": line.width_err,
            "blend": ", ".join(names[others]) or None,
            **{
                name: getattr(line, name)
                for name in ("flux", "flux_err", "detected", "continuum", "chi_square", "n_points")
            },
        }


def _table(rows: list[Row]) -> Outputs:
    return {LINES.name: {name: [row.get(name) for row in rows] for name in LINES.names}}


def of_observation(inputs: Inputs) -> Outputs:
    rows = []
    # Where scans were repeated, a lone ramp has escaped clipping, and what a glitch left in it would pass for a line.
    checked = (pl.col("n_ramps") > 1) | (pl.col("n_ramps").median().over(KEYS) < 2)
    for _, part in points.parts(points.latest(inputs).filter(checked)):
        x, flux, error, resolution = (
            part[name].to_numpy() for name in ("wavelength", "flux", "flux_err", "resolution")
        )
        keys = dict(zip(KEYS, part.row(0), strict=False))
        rows += [keys | row for row in _fit(inputs, x, flux, error, resolution, keys["mode"] == "grating")]
    return _table(rows)


def of_spectrum(inputs: Inputs) -> Outputs:
    """Each point gets the resolution of the detector whose range has its middle nearest."""
    spectrum = inputs.table("spectra").sort_by("wavelength")
    x, is_grating = floats(spectrum, "wavelength"), inputs.parameters["resolution"] == "grating"
    start, end = (floats(inputs.calibration("lws_ranges"), name) for name in ("nominal_start", "nominal_end"))
    detector = np.searchsorted((start[1:] + end[:-1]) / 2, x)
    if is_grating:
        resolution = floats(inputs.calibration("lws_ranges"), "resolution")[detector]
    else:
        resolution = optics.fp_element(inputs.calibration("lws_resolving_power"), detector >= len(ETALONS["FPS"]), x)
    flux, error = (floats(spectrum, name) / to_jansky(np.ones(len(x)), x) for name in ("flux_jy", "flux_err_jy"))
    whose = {name: spectrum[name][0].as_py() for name in ("spectrum", "target")}
    return _table([whose | row for row in _fit(inputs, x, flux, error, resolution, is_grating)])


def of_raster(inputs: Inputs) -> Outputs:
    found, settings = points.rows_of(inputs, LINES), inputs.parameters
    at = found["rest_wavelength"].to_numpy()
    factor, solid_angle = optics.beam(inputs.calibration("lws_beam"), points.detector_numbers(found), at)
    sky = frame(inputs.calibration("lws_raster")).select(*KEYS[:2], "ra", "dec").unique()
    if sky.select(KEYS[:2]).is_duplicated().any():
        raise InputError("calibration lws_raster gives a raster position two places; import it with --replace")
    line = ["species", "rest_wavelength", "mode"]

    def combined(name: str) -> list[pl.Expr]:
        weight = (pl.col(f"{name}_err").min() / pl.col(f"{name}_err")) ** 2
        error = pl.col(f"{name}_err").min() / weight.sum().sqrt()
        return [((weight * pl.col(name)).sum() / weight.sum()).alias(name), error.alias(f"{name}_err")]

    scale, flux, error = pl.Series(factor / solid_angle, dtype=pl.Float64), pl.col("flux"), pl.col("flux_err")
    cells = (
        found.with_columns(intensity=flux * scale, intensity_err=error * scale)
        .filter(pl.col("detected").any().over(line))
        .group_by(*line, *KEYS[:2])
        .agg(*combined("flux"), *combined("intensity"))
        .with_columns(detected=flux.abs() >= settings["detection_sigmas"] * error)
        .with_columns(upper_limit=pl.when(~pl.col("detected")).then(flux.clip(0) + settings["limit_sigmas"] * error))
        .join(sky, on=KEYS[:2], how="left")
        .sort("rest_wavelength", "mode", "raster_line", "raster_point")
    )
    return {"lws_line_maps": points.columns(cells)}
