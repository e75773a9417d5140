"""The lines of LWS's spectra, and across a raster."""

import math
import re

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.lws.line_maps import combine_detectors
from isodb.algorithms.lws.profiles import width_prior
from isodb.algorithms.spectra import finder
from isodb.algorithms.spectra.line_fit import SURE
from isodb.algorithms.statistics import middle
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame, rows_of, some_columns
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.points import KEYS
from isodb.pipeline.spectra.line_list import given_redshift, line_list
from isodb.pipeline.spectra.lines import fit_source
from isodb.pipeline.spectra.settings import Limits
from isodb.schema.lws.analysis import LINES
from isodb.schema.problems import Problem, named

_LONE_ERRORS, _LONE_SHARE = 5, 0.1  # what a glitch may have left in a ramp: in its errors, and of its flux
_COARSE = 0.7  # resolution elements between points, from which a line may lie in one of them alone
# How much likelier than any other a wavelength is to lie on a line: a commanded one, and the middle of any scan.
_COMMANDED, _MIDDLE = 300.0, 10.0


def as_part(rows: points.Part) -> finder.Part:
    """A sub-spectrum as the finder takes it."""
    x, flux, error, resolution = (rows[name] for name in ("wavelength", "flux", "flux_err", "resolution"))
    return finder.Part(x, flux, error, resolution, width_prior(rows.is_grating))


def _with_doubt(rows: points.Part) -> finder.Part:
    """Where scans were repeated, a lone ramp has escaped clipping, and what a glitch left would pass for a line."""
    part = as_part(rows)
    is_lone = rows["n_ramps"] <= 1
    if not is_lone.any() or middle(rows["n_ramps"]) < 2:
        return part
    return part._replace(error=part.error + is_lone * (_LONE_ERRORS * part.error + _LONE_SHARE * np.abs(part.flux)))


def _may_hide_glitches(rows: points.Part) -> bool:
    return middle(rows["n_ramps"]) < 2 and middle(np.diff(rows["wavelength"])) > _COARSE * rows["resolution"][0]


def lines_to_avoid(inputs: Inputs, spectra: points.Part) -> Floats:
    """The wavelengths (um) that a fit of the continuum keeps clear of: listed lines, and strong ones elsewhere."""
    peaks = finder.find_peaks([finder.Source([as_part(part) for part in spectra.parts()])])
    peaks = peaks[np.abs(peaks["sigmas"]) >= SURE]
    expected = line_list(inputs).lines.rest * (1 + (given_redshift(inputs) or 0))
    is_new = (np.abs(expected[:, None] - peaks["centre"]) > peaks["width"] / 3).all(axis=0)
    return np.append(expected, peaks["centre"][is_new])


def _middles(inputs: Inputs) -> list[float]:
    """The middle (um) of each scan of each detector. Ramps that are not valid count, since they were aimed too."""
    ramps = frame(inputs.table("lws_aar", ["group_number", "detector", "wavelength"])).drop_nulls("wavelength")
    middle = (pl.col("wavelength").min() + pl.col("wavelength").max()) / 2
    return ramps.group_by("group_number", "detector").agg(middle)["wavelength"].sort().to_list()


def _aims(inputs: Inputs) -> tuple[list[float], float]:
    """The wavelengths (um) that an L02 or L04 was aimed at, by a header (table 7.15), and the odds of each.

    Without one, they are the middles of all scans, most of which are of detectors that looked at nothing special.
    """
    if inputs.facts["aot"] not in ("L02", "L04"):
        return [], 0.0
    headers = [inputs.header(code) for code in ("lspd", "lsan") if inputs.has(f"headers_{code}")]
    values = (value for header in headers for key, value in header.items() if re.fullmatch(r"LEIWAV\d+", key))
    given = sorted({value for value in values if isinstance(value, float) and value > 0})
    return (given, _COMMANDED) if given else (_middles(inputs), _MIDDLE)


def of_observation(inputs: Inputs) -> Outputs:
    """From the last corrected stage to `lws_lines`: each line in each sub-spectrum, in W cm-2."""
    spectra = points.spectra(inputs).parts()
    checked = verdicts.of_parts(inputs, spectra)
    source = finder.Source([_with_doubt(own) for own in spectra], math.nan, *_aims(inputs))
    found = fit_source(inputs, source, [_may_hide_glitches(own) for own in spectra])
    whose = {name: np.array([own.first(name) for own in spectra], object)[found.part].tolist() for name in KEYS}
    systematic = np.array([math.hypot(own.scale_err, own.response_err, own.fringe / math.sqrt(2)) for own in checked])
    added = {
        "problems": found.problems([named(own.problems) - {Problem.NEGATIVE} for own in checked]),
        "flux_sys_err": np.abs(found.columns["flux"]) * systematic[found.part],
    }
    return {LINES.name: some_columns(LINES, whose | found.columns | added)}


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
