"""The points of ESA's finished spectra, LSAN (sections 7.2.7.1 and 7.2.8)."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from isodb.algorithms import repeats
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, in_order, spread
from isodb.algorithms.statistics import middle
from isodb.schema.lws import instrument as lws

UNUSABLE = lws.INVALID | lws.INVALID_FLUX | lws.NO_RESPONSE | lws.INVALID_PHOTOCURRENT
_LARGEST_ERROR = 1e-9  # W cm-2 um-1: far above the brightest source's flux
_JUMP = 4.0  # resolution elements between two ramps that no scan steps over
_SAME_END = 2.0  # resolution elements within which two scans start or end at one place


def is_valid(status: Ints, wavelength: Floats, flux: Floats) -> Bools:
    """Which points have a flux, by the status word of table 7.33."""
    return (status & UNUSABLE == 0) & np.isfinite(flux) & np.isfinite(wavelength) & (wavelength > 0)


def systematic_error(stated: Floats, flux: Floats) -> Floats:
    """LSANFLXU in W cm-2 um-1. The Handbook has it as a fraction (7.2.7.1) and as absolute (4.4.10); its size tells."""
    known = stated[np.isfinite(stated) & (stated > 0)]
    is_fraction = len(known) and middle(known) > _LARGEST_ERROR
    return np.abs(stated * flux if is_fraction else stated)


def miniscan_numbers(places: Sequence[Ints], scans: Sequence[Ints], wavelength: Floats, resolution: Floats) -> Ints:
    """Numbers, from 0, the settings of the grating in one detector's Fabry-Perot points, which are in order of time.

    The scans of one setting cover the same wavelengths (um), though the last may stop early. `places` are the keys
    whose change begins a setting in any case, and `scans` those whose change begins a scan.
    """
    moved = changes(*places)
    jumps = np.abs(np.diff(wavelength, prepend=wavelength[:1])) > _JUMP * resolution
    bounds = edges(moved | changes(*scans) | jumps)
    first = bounds[:-1]
    ends = np.array([np.minimum.reduceat(wavelength, first), np.maximum.reduceat(wavelength, first)])
    shifted = np.abs(np.diff(ends, prepend=ends[:, :1])) > _SAME_END * resolution[first]
    return spread(np.cumsum(moved[first] | shifted.all(axis=0)) - 1, bounds)


def positions_and_noise(
    parts: Sequence[Ints], wavelength: Floats, flux: Floats, resolution: Floats
) -> tuple[Ints, Floats]:
    """For valid points in order of time: a number that those of one mechanism position share, and their noise.

    Points that agree in all of `parts` are one sub-spectrum. `wavelength` and `resolution` are in um, and the noise,
    which comes from the scatter between scans, is in the unit of `flux`.
    """
    rising = np.argsort(wavelength, kind="stable")
    rising = rising[in_order(*(key[rising].astype(int) for key in reversed(parts)))]
    part_starts = changes(*(key[rising] for key in parts))
    starts = repeats.position_starts(part_starts, wavelength[rising], resolution[rising])
    position = np.empty(len(flux), np.int64)
    position[rising] = np.cumsum(starts) - 1
    # In order of time within a position: the order of their jitter would pair like scans.
    order = in_order(position)
    noise = np.empty(len(flux))
    for start, stop in pairwise(edges(part_starts)):
        own = order[start:stop]
        noise[own] = repeats.scan_noise(starts[start:stop], wavelength[rising[start:stop]], flux[own])
    return position, noise
