"""Which points of an SWAA file can be used, and which band each belongs to (ISO Handbook V, table 2.1)."""

from typing import NamedTuple

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, spread, sums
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


def is_usable(flag: Ints, status: Ints, files: Ints) -> Bools:
    """From SWAAFLAG and SWAASTAT: the point has data, of one order, and saw the sky and nothing else.

    Programs that average the points may clear these words, so a 0 counts only in a file that has other values too.
    `files` are the edges among the points.
    """
    order = grating_order(flag)
    aperture = status & sws.APERTURE
    has_data = flag & (sws.OUT_OF_LIMITS | sws.NO_DATA | isap.MASKED) == 0
    has_one_order = (order != sws.SEVERAL_ORDERS) & ((order > 0) | spread(sums(order > 0, files) == 0, files))
    is_open = (aperture > 0) | spread(sums(aperture > 0, files) == 0, files)
    is_sky = status & (sws.INTERNAL_SOURCES | sws.PHOTOMETRIC_CHECK | sws.DARK) == 0
    return has_data & has_one_order & is_open & is_sky


def band_numbers(bands: Bands, wavelength: Floats, detector: Ints, order: Ints, aperture: Ints) -> Ints:
    """The place among `bands` of each point's band; -1 for a point (um) far beyond all bands of its detector.

    Order and aperture tell overlapping bands apart. Where they fit none, the wavelength decides.
    """
    at = np.log(np.where(wavelength > 0, wavelength, np.nan))
    detectors = np.arange(bands.last_detector.max() + 2)[:, None]
    has_detector = (detectors >= bands.first_detector) & (detectors <= bands.last_detector)
    # Without a detector, a point is taken for one of the gratings'.
    has_detector |= ~has_detector.any(axis=1, keepdims=True) & (bands.first_detector < sws.FIRST_FP_DETECTOR)
    detector = detector.clip(0, len(detectors) - 1)
    number, least = np.full(len(at), -1), np.full(len(at), np.inf)
    for band, (start, end) in enumerate(zip(np.log(bands.start), np.log(bands.end), strict=True)):
        near = np.flatnonzero((at > start - _OVERLAP) & (at < end + _OVERLAP))
        near = near[has_detector[detector[near], band]]
        is_named = (order[near] == bands.order[band]) & (aperture[near] == bands.aperture[band])
        cost = np.maximum(np.maximum(start - at[near], at[near] - end), 0) + ~is_named
        is_better = cost < least[near]
        number[near[is_better]], least[near[is_better]] = band, cost[is_better]
    return number


def is_best_seen(wavelength: Floats, band: Ints, spectrum: Ints, start: Floats, end: Floats) -> Bools:
    """Which points (um) belong in the final spectrum: those within their band's range, and those that fill a gap.

    `band` is each point's place in `start` and `end`, and `spectrum` numbers the bands that belong together. A band's
    data may stop short of its range, and its neighbour's then stand in, up to a little beyond that stop, so that a
    line there lies whole within one of them.
    """
    low = np.full((spectrum.max(initial=0) + 1, len(start)), np.inf)
    high = -low
    np.minimum.at(low, (spectrum, band), wavelength * _MARGIN)
    np.maximum.at(high, (spectrum, band), wavelength / _MARGIN)
    is_best = (wavelength >= start[band]) & (wavelength < end[band])
    others = np.flatnonzero(~is_best & (wavelength >= start.min()) & (wavelength < end.max()))
    at, own = wavelength[others, None], spectrum[others]
    is_best[others] = ~((at >= np.maximum(start, low)[own]) & (at < np.minimum(end, high)[own])).any(axis=1)
    return is_best
