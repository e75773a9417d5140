"""Which points of an SWAA file can be used, and which band each belongs to (ISO Handbook V, table 2.1)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints
from isodb.schema import isap
from isodb.schema.sws import instrument as sws

_OVERLAP = 0.15  # in ln(wavelength): how far a band was scanned beyond its range, at most
_MARGIN = 1.01


class Bands(NamedTuple):
    """A value for each band."""

    first_detector: Ints
    last_detector: Ints
    order: Ints
    aperture: Ints
    start: Floats  # um
    end: Floats


def grating_order(flag: Ints) -> Ints:
    """The order that each word of SWAAFLAG names: 0 for none, and 7 for several."""
    return flag >> sws.ORDER_SHIFT & 7


def is_usable(flag: Ints, status: Ints) -> Bools:
    """From SWAAFLAG and SWAASTAT: the point has data, of one order, and saw the sky and nothing else.

    Programs that average the points may clear these words, so a 0 counts only in a file that has other values too.
    """
    order = grating_order(flag)
    aperture = status & sws.APERTURE
    has_data = flag & (sws.OUT_OF_LIMITS | sws.NO_DATA | isap.MASKED) == 0
    has_one_order = (order != sws.SEVERAL_ORDERS) & ((order > 0) | ~order.any())
    is_open = (aperture > 0) | ~aperture.any()
    is_sky = status & (sws.INTERNAL_SOURCES | sws.PHOTOMETRIC_CHECK | sws.DARK) == 0
    return has_data & has_one_order & is_open & is_sky


def band_numbers(bands: Bands, wavelength: Floats, detector: Ints, order: Ints, aperture: Ints) -> Ints:
    """The place among `bands` of each point's band; -1 for a point (um) far beyond all bands of its detector.

    Order and aperture tell overlapping bands apart. Where they fit none, the wavelength decides.
    """
    at = np.log(np.where(wavelength > 0, wavelength, np.nan))[:, None]
    beyond = np.maximum(np.maximum(np.log(bands.start) - at, at - np.log(bands.end)), 0)
    has_detector = (detector[:, None] >= bands.first_detector) & (detector[:, None] <= bands.last_detector)
    # Without a detector, a point is taken for one of the gratings'.
    has_detector |= ~has_detector.any(axis=1, keepdims=True) & (bands.first_detector < sws.FIRST_FP_DETECTOR)
    is_possible = has_detector & (beyond < _OVERLAP)
    is_named = (order[:, None] == bands.order) & (aperture[:, None] == bands.aperture)
    cost = np.where(is_possible, beyond + ~is_named, np.inf)
    return np.where(is_possible.any(axis=1), cost.argmin(axis=1), -1)


def is_best_seen(wavelength: Floats, band: Ints, start: Floats, end: Floats) -> Bools:
    """Which points (um) belong in the final spectrum: those within their band's range, and those that fill a gap.

    `band` is each point's place in `start` and `end`. A band's data may stop short of its range, and its neighbour's
    then stand in, up to a little beyond that stop, so that a line there lies whole within one of them.
    """
    low = np.full(len(start), np.inf)
    high = np.full(len(start), -np.inf)
    np.minimum.at(low, band, wavelength * _MARGIN)
    np.maximum.at(high, band, wavelength / _MARGIN)
    at = wavelength[:, None]
    is_covered = ((at >= np.maximum(start, low)) & (at < np.minimum(end, high))).any(axis=1)
    is_own = (wavelength >= start[band]) & (wavelength < end[band])
    return is_own | (~is_covered & (wavelength >= start.min()) & (wavelength < end.max()))
