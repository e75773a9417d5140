"""How wide lines are in LWS's spectra."""

import numpy as np

from isodb.algorithms.arrays import Floats
from isodb.algorithms.spectra.finder import Part, Source, WidthPrior, find_peaks
from isodb.algorithms.spectra.records import Record

# The grating's profile is close to a Gaussian (5.11.3), which only the fastest galaxies widen.
GRATING = WidthPrior(usual=1.0, spread=0.06, least=1.0, most=1.0, band_spread=0.0, line_spread=0.04)
# A Fabry-Perot's is a Lorentzian, and resolves lines. The grating sorts its orders, and is 35 of its elements wide.
ETALON = WidthPrior(
    usual=1.6, spread=0.45, least=1.5, most=5.0, band_spread=0.0, line_spread=0.1, lorentzian=1.0, bend=15.0
)


def width_prior(is_grating: bool) -> WidthPrior:
    """That of the grating, or of a Fabry-Perot."""
    return GRATING if is_grating else ETALON


def strongest_line(wavelength: Floats, flux: Floats, error: Floats, element: float) -> Record | None:
    """Of one Fabry-Perot scan, whose resolution element is given in um; None if it has no line."""
    rising = np.argsort(wavelength)
    part = Part(wavelength[rising], flux[rising], error[rising], np.full(len(flux), element), ETALON)
    peaks = find_peaks([Source([part])])
    return peaks[np.abs(peaks["sigmas"]).argmax()] if len(peaks) else None
