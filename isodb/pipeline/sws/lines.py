"""The listed lines in an SWS spectrum."""

import numpy as np

from isodb.algorithms.binning import from_jansky
from isodb.algorithms.measured_lines import Part
from isodb.pipeline.frames import columns_of, rows_of
from isodb.pipeline.line_rows import at_measured_widths
from isodb.pipeline.step import Inputs, Outputs
from isodb.schema.sws.tables import LINES, SPECTRA


def fit(inputs: Inputs) -> Outputs:
    """A line is fitted in the band whose own range holds it, with that band's points beyond the range as well."""
    bands = [band for band in rows_of(inputs, SPECTRA).partition_by("band") if band["nominal"].any()]
    parts = []
    for band in bands:
        wavelength = band["wavelength"].to_numpy()
        flux, error = (from_jansky(band[name].to_numpy(), wavelength) for name in ("flux_jy", "flux_err_jy"))
        nominal = wavelength[band["nominal"].to_numpy()]
        # A step more, so that no line falls between the last point of one band and the first of the next.
        margin = np.median(np.diff(wavelength)) if len(wavelength) > 1 else 0
        parts.append(Part(wavelength, flux, error, nominal[0] - margin, nominal[-1] + margin))
    rows = [row | {"band": bands[number]["band"][0]} for number, row in at_measured_widths(inputs, parts)]
    return {LINES.name: columns_of(LINES, rows)}
