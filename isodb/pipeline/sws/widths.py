"""How wide lines are in SWS's spectra.

Within a band the resolution element is nearly constant in um. A fast scan widens the lines of all bands by about one
factor, of up to 5 in the flight spectra that were tried, and so does a source that fills the aperture.
"""

import numpy as np
import polars as pl
import pyarrow as pa

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.spectra.finder import WidthPrior
from isodb.algorithms.statistics import middle
from isodb.engine.frames import coded
from isodb.engine.step import Inputs
from isodb.schema.sws.instrument import FIRST_FP_DETECTOR

GRATING = WidthPrior(usual=2.7, spread=0.55, least=1.0, most=7.6, band_spread=0.15, line_spread=0.12)
UNHURRIED = GRATING._replace(usual=1.25, spread=0.25)  # S02, S06 and S07 scan at the full resolution
ETALON = WidthPrior(usual=2.0, spread=0.7, least=1.5, most=7.6, band_spread=0.1, line_spread=0.15, lorentzian=1.0)
GIVEN = WidthPrior(usual=1.0, spread=0.1, least=0.44, most=2.25, band_spread=0.1, line_spread=0.12)

# um: where joined spectra leave a band, if not at its nominal end. The first part of band 3A is poor.
_JOINS = {"2C": 12.45}
_ATLAS_JOINS = {"2C": 12.4, "3D": 27.3, "3E": 27.7}  # by the keywords NSEG of its files
_ATLAS_STEPS = 15.0  # between points, in the width of a line: the atlas's grid goes with the speed of the scan
_ATLAS_RANGE = 27.0  # um, up to which it does


def bands(inputs: Inputs) -> tuple[list[str], Floats, Floats, np.ndarray]:
    """The bands' names, their ends and their resolution elements in um, and whether each is a Fabry-Perot's."""
    return inputs.calibration_as("sws_bands", _described)


def _described(table: pa.Table) -> tuple[list[str], Floats, Floats, np.ndarray]:
    end, power, detector = (table[name].to_numpy() for name in ("nominal_end", "resolving_power", "first_detector"))
    return table["band"].to_pylist(), end, end / power, detector >= FIRST_FP_DETECTOR


def joined(inputs: Inputs, wavelength: Floats, is_atlas: bool = False) -> tuple[Ints, Floats]:
    """For a spectrum whose bands were joined: the number of each point's grating band, and its resolution element."""
    names, end, element, is_etalon = bands(inputs)
    end = np.array([(_ATLAS_JOINS if is_atlas else _JOINS).get(*band) for band in zip(names, end, strict=True)])
    order = np.flatnonzero(~is_etalon)[np.argsort(end[~is_etalon])]
    band = order[np.minimum(np.searchsorted(end[order], wavelength), len(order) - 1)]
    # Beyond SWS's range, the resolving power stays that of its end.
    return band, element[band] * np.maximum(wavelength / end[order[-1]], 1)


def of_atlas(wavelength: Floats, element: Floats) -> WidthPrior:
    """The prior for a spectrum of the atlas of Sloan et al. (2003)."""
    steps = (np.diff(wavelength) / element[1:])[wavelength[1:] < _ATLAS_RANGE]
    usual = _ATLAS_STEPS * middle(steps)
    return GRATING._replace(usual=usual, spread=0.25) if GRATING.least < usual < GRATING.most else GRATING


def checked_band(inputs: Inputs, band: pl.Series, wavelength: Floats) -> pl.Series:
    """Each point's own band or, where a joined spectrum names none, that of its wavelength."""
    names = bands(inputs)[0]
    told = coded(band.name, joined(inputs, wavelength, "raw_swaa_image" in inputs.names)[0], names)
    return band.cast(pl.Enum(names)).fill_null(told)
