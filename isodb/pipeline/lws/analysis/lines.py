"""The lines of LWS's spectra, and across a raster."""

import numpy as np
import polars as pl

from isodb.algorithms import segments
from isodb.algorithms.arrays import Ints, spread, starts_of
from isodb.algorithms.lws.line_maps import combine_detectors
from isodb.algorithms.lws.profiles import width_prior
from isodb.algorithms.spectra import finder
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline import problems
from isodb.pipeline.frames import codes, frame, rows_of, runs, some_columns
from isodb.pipeline.lws import artefacts, optics
from isodb.pipeline.lws.analysis import points, verdicts
from isodb.pipeline.lws.analysis.points import KEYS
from isodb.pipeline.spectra.lines import fit_observations
from isodb.pipeline.spectra.settings import Limits
from isodb.schema.lws.analysis import LINES
from isodb.schema.problems import Problem

_HEADERS = ("headers_lspd", "headers_lsan")
_RASTER = points.PLACE[1:]
_SYSTEMATIC = {"scale_err": 1, "response_err": 1, "line_err": 1, "fringe": 2}  # what each size's square is divided by
_LONE_ERRORS, _LONE_SHARE = 5, 0.1  # what a glitch may have left in a ramp: in its errors, and of its flux
_COARSE = 0.7  # resolution elements between points, from which a line may lie in one of them alone
# How much likelier than any other a wavelength is to lie on a line: a commanded one, and the middle of any scan.
_COMMANDED, _MIDDLE = 300.0, 10.0


def as_sources(rows: pl.DataFrame, parts: Ints, n_observations: int) -> list[finder.Source]:
    """Each observation's sub-spectra, which lie between the edges `parts`, as the finder takes them."""
    x, flux, error, element = (rows[name].to_numpy() for name in ("wavelength", "flux", "flux_err", "resolution"))
    firsts = rows[parts[:-1]]
    priors = width_prior(False), width_prior(True)
    sources = [finder.Source([]) for _ in range(n_observations)]
    owner, is_grating = codes(firsts["tdt"]).tolist(), points.is_grating(firsts).tolist()
    for number, own in enumerate(map(slice, parts[:-1].tolist(), parts[1:].tolist())):
        part = finder.Part(x[own], flux[own], error[own], element[own], priors[is_grating[number]])
        sources[owner[number]].parts.append(part)
    return sources


def _aims(inputs: Inputs) -> list[tuple[list[float], float]]:
    """The wavelengths (um) that each L02 or L04 was aimed at, by a header (table 7.15), and the odds of each.

    Without one, they are the middles of all scans, most of which are of detectors that looked at nothing special.
    Ramps that are not valid count, since they were aimed too.
    """
    if inputs.facts["aot"] not in ("L02", "L04"):
        return [([], 0.0)] * len(inputs.tdts)
    ramps = inputs.frame("lws_aar", ["group_number", "detector", "wavelength"]).drop_nulls("wavelength")
    middle = (pl.col("wavelength").min() + pl.col("wavelength").max()) / 2
    scans = ramps.group_by("tdt", "group_number", "detector").agg(middle)
    aims = {tdt: (own, _MIDDLE) for tdt, own in scans.group_by("tdt").agg(pl.col("wavelength").sort()).iter_rows()}
    headers = [inputs.frame(table, ["keyword", "number"]) for table in _HEADERS if inputs.has(table)]
    if headers:
        given = pl.concat(headers).filter(pl.col("keyword").str.contains(r"^LEIWAV\d+$"), pl.col("number") > 0)
        given = given.group_by("tdt").agg(pl.col("number").unique().sort())
        aims |= {tdt: (own, _COMMANDED) for tdt, own in given.iter_rows()}
    return [aims.get(tdt, ([], _MIDDLE)) for tdt in inputs.tdts]


def of_observation(inputs: Inputs) -> Outputs:
    """From the last corrected stage to `lws_lines`: each line in each sub-spectrum, in W cm-2."""
    rows = points.latest(inputs)
    parts = runs(rows, KEYS)
    x, flux, error, n = (rows[name].to_numpy() for name in ("wavelength", "flux", "flux_err", "n_ramps"))
    is_repeated = segments.medians(n, parts) >= 2
    # Where scans were repeated, a lone ramp has escaped clipping, and what a glitch left would pass for a line.
    doubt = ((n <= 1) & spread(is_repeated, parts)) * (_LONE_ERRORS * error + _LONE_SHARE * np.abs(flux))
    step = segments.medians(np.diff(x, prepend=0), parts, ~starts_of(parts))
    may_hide_glitches = ~is_repeated & (step > _COARSE * rows["resolution"].to_numpy()[parts[:-1]])
    sources = as_sources(rows.with_columns(flux_err=error + doubt), parts, len(inputs.tdts))
    sources = [own._replace(aims=aims, aim_odds=odds) for own, (aims, odds) in zip(sources, _aims(inputs), strict=True)]
    found = fit_observations(inputs, sources, may_hide_glitches)
    whose = rows.select(KEYS)[parts[found.part]]
    found = artefacts.named(found, (whose["detector"] == artefacts.DETECTOR).to_numpy())
    checked = verdicts.of_rows(inputs, whose)
    systematic = np.sqrt(sum(checked[name].to_numpy() ** 2 / share for name, share in _SYSTEMATIC.items()))
    loss, inherited = (
        checked["line_loss"].to_numpy(),
        problems.without(checked["problems"].to_numpy(), Problem.NEGATIVE),
    )
    mended = {name: found.columns[name] / (1 - loss) for name in ("flux", "flux_err", "upper_limit")}
    added = mended | {
        "problems": found.problems(np.where(loss != 0, problems.without(inherited, Problem.TRANSIENTS), inherited)),
        "flux_sys_err": np.abs(mended["flux"]) * systematic,
        "memory_loss": loss,
    }
    return {LINES.name: some_columns(LINES, whose.to_dict() | found.columns | added)}


def of_raster(inputs: Inputs) -> Outputs:
    """From `lws_lines` to `lws_line_maps`, in which the detectors are combined at each raster position."""
    found = rows_of(inputs, LINES).drop("flux_sys_err")
    settings = inputs.settings(Limits)
    at = found["rest_wavelength"].to_numpy()
    factor, solid_angle = optics.beam(inputs.calibration("lws_beam"), points.detector_numbers(found), at)
    sky = frame(inputs.calibration("lws_raster")).select(*_RASTER, "ra", "dec").unique()
    if sky.select(_RASTER).is_duplicated().any():
        raise InputError("calibration lws_raster gives a raster position two places; import it with --replace")
    cells = combine_detectors(found, factor / solid_angle, settings.detection_sigmas, settings.limit_sigmas)
    cells = cells.join(sky, on=_RASTER, how="left").sort("rest_wavelength", "mode", "raster_line", "raster_point")
    return {"lws_line_maps": cells}
