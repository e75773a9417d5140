"""The lines of an SWS spectrum."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, changes, edges, sums
from isodb.algorithms.binning import from_jansky
from isodb.algorithms.spectra.finder import Part, Source
from isodb.algorithms.statistics import middle
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline import problems
from isodb.pipeline.frames import codes, some_columns
from isodb.pipeline.spectra.lines import fit_observations
from isodb.pipeline.spectra.settings import MeasuredWidths
from isodb.pipeline.sws import widths
from isodb.pipeline.sws.checks import verdict_of
from isodb.schema.problems import Problem
from isodb.schema.sws.tables import CHECKS, LINES, SPECTRA

_UNHURRIED = ("S02", "S06", "S07")
_LEAST_EFFECT = 0.05  # error of a band's scale, from which its problems are those of its lines


def _part(inputs: Inputs, name: str | None, x: Floats, flux: Floats, error: Floats, is_nominal: Bools) -> Part:
    """A line is fitted in the band whose own range holds it, with that band's points beyond the range as well."""
    names, end, elements, is_etalon = widths.bands(inputs)
    prior = widths.UNHURRIED if inputs.facts["aot"] in _UNHURRIED else widths.GRATING
    if name in names:
        number = names.index(name)
        band, element = np.full(len(x), number), np.full(len(x), elements[number])
        if is_etalon[number]:
            element, prior = element * x / end[number], widths.ETALON
    else:
        band, element = widths.joined(inputs, x, is_atlas := "raw_swaa_image" in inputs.names)
        if is_atlas:
            prior = widths.of_atlas(x, element)
    if power := inputs.settings(MeasuredWidths).resolving_power:
        element, prior = x / power, widths.GIVEN
    # A step more, so that no line falls between the last point of one band and the first of the next.
    margin = middle(np.diff(x)) if len(x) > 1 else 0
    start, end = x[is_nominal][[0, -1]]
    return Part(x, flux, error, element, prior, band, start - margin, end + margin, is_rebinned=True)


def fit(inputs: Inputs) -> Outputs:
    """From `sws_spectra` to `sws_lines`."""
    rows = inputs.frame(SPECTRA.name, ["band", "wavelength", "flux_jy", "flux_err_jy", "nominal"])
    bands = edges(changes(rows["band"].rle_id().to_numpy(), codes(rows["tdt"])))
    x, is_nominal = rows["wavelength"].to_numpy(), rows["nominal"].to_numpy()
    flux, error = (from_jansky(rows[name].to_numpy(), x) for name in ("flux_jy", "flux_err_jy"))
    used = np.flatnonzero(sums(is_nominal, bands))
    keys = rows.select("tdt", "band")[bands[used]]
    sources = [Source([]) for _ in inputs.tdts]
    for owner, name, own in zip(
        codes(keys["tdt"]), keys["band"], map(slice, bands[used], bands[used + 1]), strict=True
    ):
        sources[owner].parts.append(_part(inputs, name, x[own], flux[own], error[own], is_nominal[own]))
    found = fit_observations(inputs, sources)
    whose, checks = keys[found.part], inputs.frame(CHECKS.name)
    verdicts = checks[verdict_of(checks, whose["tdt"], whose["band"], found.place)]
    scale_err, fringe = (verdicts[name].fill_null(0).to_numpy() for name in ("scale_err", "fringe"))
    # The noise that was measured has the fringes in it, and an error of the dark leaves a line as it is.
    is_doubted = scale_err > _LEAST_EFFECT
    handed_down = problems.of_signs(dict.fromkeys((Problem.MISMATCH, Problem.DISAGREEMENT), is_doubted))
    added = {
        "flux_sys_err": np.abs(found.columns["flux"]) * np.hypot(scale_err, fringe / np.sqrt(2)),
        "problems": found.problems(problems.of_texts(verdicts["problems"]) & handed_down),
    }
    return {LINES.name: some_columns(LINES, whose.to_dict() | found.columns | added)}
