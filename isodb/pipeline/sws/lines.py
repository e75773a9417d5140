"""The lines of an SWS spectrum."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.binning import from_jansky
from isodb.algorithms.spectra.finder import Part, Source
from isodb.algorithms.statistics import middle
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.frames import rows_of, some_columns
from isodb.pipeline.spectra.lines import fit_source
from isodb.pipeline.spectra.settings import MeasuredWidths
from isodb.pipeline.sws import widths
from isodb.schema.problems import Problem
from isodb.schema.sws.tables import CHECKS, LINES, SPECTRA

_UNHURRIED = ("S02", "S06", "S07")
_LEAST_EFFECT = 0.05  # error of a band's scale, from which its problems are those of its lines


def _part(inputs: Inputs, points: pl.DataFrame) -> Part:
    """A line is fitted in the band whose own range holds it, with that band's points beyond the range as well."""
    x = points["wavelength"].to_numpy()
    flux, error = (from_jansky(points[name].to_numpy(), x) for name in ("flux_jy", "flux_err_jy"))
    names, end, elements, is_etalon = widths.bands(inputs)
    prior = widths.UNHURRIED if inputs.facts["aot"] in _UNHURRIED else widths.GRATING
    if points["band"][0] in names:
        number = names.index(points["band"][0])
        band, element = np.full(len(x), number), np.full(len(x), elements[number])
        if is_etalon[number]:
            element, prior = element * x / end[number], widths.ETALON
    else:
        band, element = widths.joined(inputs, x, is_atlas := "raw_swaa_image" in inputs.names)
        if is_atlas:
            prior = widths.of_atlas(x, element)
    if power := inputs.settings(MeasuredWidths).resolving_power:
        element, prior = x / power, widths.GIVEN
    nominal = x[points["nominal"].to_numpy()]
    # Half a step more, so that no line falls between the last point of one band and the first of the next.
    margin = middle(np.diff(x)) if len(x) > 1 else 0
    return Part(x, flux, error, element, prior, band, nominal[0] - margin, nominal[-1] + margin, is_rebinned=True)


def _verdicts(inputs: Inputs, band: np.ndarray, wavelength: Floats) -> pl.DataFrame:
    """The row of `sws_checks` for each line: that of its band, or in a joined spectrum of its wavelength."""
    checks = rows_of(inputs, CHECKS)
    place = {name: number for number, name in enumerate(checks["band"])}
    by_wavelength = np.maximum(np.searchsorted(checks["start"].to_numpy(), wavelength) - 1, 0)
    return checks[np.array([place.get(name, other) for name, other in zip(band, by_wavelength, strict=True)], int)]


def fit(inputs: Inputs) -> Outputs:
    """From `sws_spectra` to `sws_lines`."""
    bands = [band for band in rows_of(inputs, SPECTRA).partition_by("band") if band["nominal"].any()]
    found = fit_source(inputs, Source([_part(inputs, band) for band in bands]))
    band = np.array([band["band"][0] for band in bands], object)[found.part]
    verdicts = _verdicts(inputs, band, found.place)
    scale_err, fringe = (verdicts[name].fill_null(0).to_numpy() for name in ("scale_err", "fringe"))
    # The noise that was measured has the fringes in it, and an error of the dark leaves a line as it is.
    problems = verdicts["problems"].fill_null("")
    is_doubted = scale_err > _LEAST_EFFECT
    signs = {
        own: problems.str.contains(own).to_numpy() & is_doubted for own in (Problem.MISMATCH, Problem.DISAGREEMENT)
    }
    added = {
        "band": band,
        "flux_sys_err": np.abs(found.columns["flux"]) * np.hypot(scale_err, fringe / np.sqrt(2)),
        "problems": found._replace(signs=found.signs | signs).problems(),
    }
    return {LINES.name: some_columns(LINES, found.columns | added)}
