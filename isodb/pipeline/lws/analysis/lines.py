"""The listed lines in observed and in ingested spectra, and across a raster."""

import math

import numpy as np
import polars as pl

from isodb.algorithms.binning import from_jansky
from isodb.algorithms.lws.line_maps import combine_detectors
from isodb.algorithms.measured_lines import Part
from isodb.algorithms.statistics import middle
from isodb.errors import InputError
from isodb.pipeline.frames import columns_of, frame, rows_of
from isodb.pipeline.line_rows import at_measured_widths
from isodb.pipeline.line_settings import Limits
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.listed_lines import SubSpectrum, commanded, fit_source, peaks_of, sub_spectrum
from isodb.pipeline.lws.analysis.points import KEYS
from isodb.pipeline.lws.analysis.settings import IngestedLinesSettings
from isodb.pipeline.lws.columns import floats
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.lws.analysis import LINES
from isodb.schema.problems import Problem, listed, named
from isodb.schema.values import Row

_LONE_ERRORS, _LONE_SHARE = 5, 0.1  # what a glitch may have left in a ramp: in its errors, and of its flux
_COARSE = 0.7  # resolution elements between points, from which a line may lie in one of them alone
_NARROWER = 0.6  # share of the grating's resolution element under which lines cannot have come through it


def _part(rows: points.Part) -> SubSpectrum:
    part = sub_spectrum(rows, rows.is_grating)
    is_coarse = middle(np.diff(part.x)) > _COARSE * part.resolution[0]
    is_single = middle(rows["n_ramps"]) < 2
    # Where scans were repeated, a lone ramp has escaped clipping, and what a glitch left in it would pass for a line.
    is_checked = (rows["n_ramps"] > 1) | is_single
    part = part._replace(shows_glitches=not (is_coarse and is_single))
    if is_checked.all():
        return part._replace(peaks=peaks_of(rows))
    doubt = np.where(is_checked, 0, _LONE_ERRORS * part.error + _LONE_SHARE * np.abs(part.flux))
    return part._replace(error=part.error + doubt)


def of_observation(inputs: Inputs) -> Outputs:
    """From the last corrected stage to `lws_lines`: each listed line in each sub-spectrum, in W cm-2."""
    spectra = points.spectra(inputs).parts()
    found = verdicts.of_parts(inputs, spectra)
    parts = [_part(own)._replace(fringe=verdict.fringe) for own, verdict in zip(spectra, found, strict=True)]
    rows = []
    for own, verdict, fitted in zip(spectra, found, fit_source(inputs, parts, commanded(inputs)), strict=True):
        whose = dict(zip(KEYS, own.key(KEYS), strict=True))
        inherited = named(verdict.problems) - {Problem.NEGATIVE}
        systematic = math.hypot(verdict.scale_err, verdict.response_err, verdict.fringe / math.sqrt(2))
        for row in fitted:
            problems = listed(named(row["problems"]) | inherited)
            rows.append(whose | row | {"problems": problems, "flux_sys_err": abs(row["flux"]) * systematic})
    return {LINES.name: columns_of(LINES, rows)}


def _is_sharper_than_lws(inputs: Inputs, within: Part) -> bool:
    """Whether the strong lines of a spectrum in LWS's range are too narrow for its grating."""
    strong = [row for _, row in at_measured_widths(inputs, [within]) if row["detected"] and row["fwhm_err"] > 0]
    at, widths = (np.array([row[name] for row in strong]) for name in ("wavelength", "fwhm"))
    return bool(strong) and np.median(widths / optics.element_at(inputs, at, is_grating=True)) < _NARROWER


def _of_points(inputs: Inputs, spectrum: pl.DataFrame, instrument: str | None) -> list[Row]:
    """LWS's resolution holds within its range, unless the spectrum is known to be another instrument's."""
    x = spectrum["wavelength"].to_numpy()
    is_grating = inputs.settings(IngestedLinesSettings).resolution == "grating"
    flux, error = (from_jansky(spectrum[name].to_numpy(), x) for name in ("flux_jy", "flux_err_jy"))
    ranges = inputs.calibration("lws_ranges")
    start = floats(ranges, "nominal_start").min()
    end = floats(ranges, "nominal_end").max()
    whole = Part(x, flux, error, x[0], x[-1])
    if instrument is None and is_grating:
        is_lws = not _is_sharper_than_lws(inputs, whole._replace(start=max(start, x[0]), end=min(end, x[-1])))
    else:
        is_lws = "LWS" in (instrument or "LWS").upper()
    if not is_lws:
        return [row for _, row in at_measured_widths(inputs, [whole])]
    outside = [part for part in (whole._replace(end=start), whole._replace(start=end)) if part.start < part.end]
    rows = [row for _, row in at_measured_widths(inputs, outside)]
    if (within := (x >= start) & (x <= end)).any():
        resolution = optics.element_at(inputs, x[within], is_grating)
        rows += fit_source(inputs, [SubSpectrum(x[within], flux[within], error[within], resolution, is_grating)])[0]
    return sorted(rows, key=lambda row: row["rest_wavelength"])


def of_spectrum(inputs: Inputs) -> Outputs:
    """Of an ingested file, which may hold several spectra."""
    instrument = inputs.table("spectra_binned", ["instrument"])["instrument"][0].as_py()
    rows = []
    spectra = frame(inputs.table("spectra")).sort("wavelength", maintain_order=True)
    for spectrum in sorted(spectra.partition_by("spectrum"), key=lambda own: own["spectrum"][0]):
        whose = spectrum.select("spectrum", "target").row(0, named=True)
        rows += [whose | row for row in _of_points(inputs, spectrum, instrument)]
    return {LINES.name: columns_of(LINES, rows)}


def of_raster(inputs: Inputs) -> Outputs:
    """From `lws_lines` to `lws_line_maps`, in which the detectors are combined at each raster position."""
    found = rows_of(inputs, LINES).drop("flux_sys_err")
    settings = inputs.settings(Limits)
    at = found["rest_wavelength"].to_numpy()
    factor, solid_angle = optics.beam(inputs.calibration("lws_beam"), points.detector_numbers(found), at)
    sky = frame(inputs.calibration("lws_raster")).select(*KEYS[:2], "ra", "dec").unique()
    if sky.select(KEYS[:2]).is_duplicated().any():
        raise InputError("calibration lws_raster gives a raster position two places; import it with --replace")
    cells = combine_detectors(found, factor / solid_angle, settings.detection_sigmas, settings.limit_sigmas)
    cells = cells.join(sky, on=KEYS[:2], how="left").sort("rest_wavelength", "mode", "raster_line", "raster_point")
    return {"lws_line_maps": points.columns(cells)}
