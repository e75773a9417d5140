"""The lines of ingested spectra, whose instrument may be unknown, or two joined."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.binning import from_jansky
from isodb.algorithms.lws.profiles import ETALON, GRATING
from isodb.algorithms.spectra.finder import Part, Source, WidthPrior
from isodb.algorithms.statistics import middle
from isodb.engine.step import Inputs, Outputs
from isodb.pipeline.frames import frame, some_columns
from isodb.pipeline.lws import artefacts, optics
from isodb.pipeline.lws.analysis.settings import IngestedLinesSettings
from isodb.pipeline.lws.columns import floats
from isodb.pipeline.spectra.line_list import line_list
from isodb.pipeline.spectra.lines import fit_sources, redshifts_of
from isodb.pipeline.sws import widths
from isodb.schema.lws.analysis import LINES

# LWS's detectors of either order overlap near 88 um, so a joined spectrum may have the width of the one or the other.
_LWS_JOINED = GRATING._replace(least=0.67, most=1.5)
_PERHAPS_LWS = GRATING._replace(least=0.2, most=1.5)
_PERHAPS_SWS = widths.GRATING._replace(least=0.67)
_FINEST = 16  # steps between points in a resolution element, beyond which they are no longer SWS's
# In steps between points, for an instrument of which nothing is known.
_ANY = WidthPrior(usual=3.0, spread=0.7, least=1.0, most=25.0, band_spread=0.0, line_spread=0.25)
_OURS = ("", "SWS", "LWS")
_OVERLAP = 1.03  # factor in wavelength by which a part's points reach beyond the range of its lines


def _steps(x: Floats, unit: Floats) -> float:
    """The usual distance between points, in a unit that is given for each."""
    steps = np.diff(x) / unit[1:]
    return middle(steps[steps > 0])


def _below_lws(inputs: Inputs, part: Part, instrument: str) -> Part:
    """With the widths that are given, or SWS's, or for another instrument any that its points can show."""
    x = part.wavelength
    if power := inputs.settings(IngestedLinesSettings).resolving_power:
        return part._replace(element=x / power, prior=widths.GIVEN)
    if instrument not in _OURS:
        return part._replace(element=x * _steps(x, x), prior=_ANY)
    band, element = widths.joined(inputs, x)
    return part._replace(element=element * min(_FINEST * _steps(x, element), 1), prior=_PERHAPS_SWS, band=band)


def _within_lws(inputs: Inputs, part: Part, instrument: str) -> Part:
    is_grating = inputs.settings(IngestedLinesSettings).resolution == "grating"
    prior = ETALON if not is_grating else _LWS_JOINED if instrument else _PERHAPS_LWS
    return part._replace(element=optics.element_at(inputs, part.wavelength, is_grating), prior=prior)


def _parts(inputs: Inputs, x: Floats, flux: Floats, error: Floats, instrument: str) -> list[Part]:
    """LWS's resolution holds within its range, unless the spectrum is known to be another instrument's."""
    instrument = "LWS" if "LWS" in instrument else "SWS" if "SWS" in instrument else instrument
    edge = floats(inputs.calibration("lws_ranges"), "nominal_start").min() if instrument in ("", "LWS") else np.inf
    parts = []
    for start, end, with_widths in ((0.0, edge, _below_lws), (edge, np.inf, _within_lws)):
        own = slice(*np.searchsorted(x, [start / _OVERLAP, end * _OVERLAP]))
        if ((x >= start) & (x < end)).any() and np.ptp(x[own]) > 0:
            part = Part(x[own], flux[own], error[own], x[own], _ANY, start=start, end=end, is_rebinned=True)
            parts.append(with_widths(inputs, part, instrument))
    return parts


def _source(inputs: Inputs, spectrum: pl.DataFrame, instrument: str) -> Source:
    x = spectrum["wavelength"].to_numpy()
    flux, error = (from_jansky(spectrum[name].to_numpy(), x) for name in ("flux_jy", "flux_err_jy"))
    return Source(_parts(inputs, x, flux, error, instrument), redshifts_of(inputs)[0])


def fit(inputs: Inputs) -> Outputs:
    """Of one file, which may hold several spectra."""
    instrument = (inputs.table("spectra_binned", ["instrument"])["instrument"][0].as_py() or "").upper()
    spectra = (
        frame(inputs.table("spectra")).sort("spectrum", "wavelength", maintain_order=True).partition_by("spectrum")
    )
    sources = [_source(inputs, spectrum, instrument) for spectrum in spectra]
    found = fit_sources(line_list(inputs), inputs.settings(IngestedLinesSettings), sources)
    found = artefacts.named(found, may_be_sw2="LWS" in instrument or not instrument)
    owners = [spectrum for spectrum, source in zip(spectra, sources, strict=True) for _ in source.parts]
    whose = {name: [owners[part][name][0] for part in found.part] for name in ("spectrum", "target")}
    return {LINES.name: some_columns(LINES, whose | found.columns | {"problems": found.problems()})}
