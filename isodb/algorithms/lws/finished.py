"""The points of ESA's finished spectra, LSAN (sections 7.2.7.1 and 7.2.8)."""

from collections.abc import Sequence

import numpy as np

from isodb.algorithms import repeats, segments
from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, numbered, spread
from isodb.schema.lws import instrument as lws

UNUSABLE = lws.INVALID | lws.INVALID_FLUX | lws.NO_RESPONSE | lws.INVALID_PHOTOCURRENT
_LARGEST_ERROR = 1e-9  # W cm-2 um-1: far above the brightest source's flux
_JUMP = 4.0  # resolution elements between two ramps that no scan steps over
_SAME_END = 2.0  # resolution elements within which two scans start or end at one place
# Steps, as shares of the wavelength.
_RESTING = 1e-6  # several roundings of single precision
_COARSEST_ETALON = 2e-4  # more than a Fabry-Perot's resolution element, and half the grating's finest usual step
_COARSEST_GRATING = 7.5e-3  # more than its resolution element, and less than a jump between the orders of FPS
_ALIKE = 1.2  # factor within which the detectors' steps count as equal


def is_valid(status: Ints, wavelength: Floats, flux: Floats) -> Bools:
    """Which points have a flux, by the status word of table 7.33."""
    return (status & UNUSABLE == 0) & np.isfinite(flux) & np.isfinite(wavelength) & (wavelength > 0)


def moving(detector: Ints, wavelength: Floats) -> tuple[bool, bool]:
    """Whether the grating scanned, and whether a Fabry-Perot did, from one file's wavelengths in order of time.

    An etalon's wavelengths are 2d / m (eq. 4.13), so each of its fine steps is the same share of all detectors'
    wavelengths. The grating's steps are coarser, and their share differs by a factor of two between detectors.
    Both answers are false if the wavelengths do not tell. NaN marks points that do not count.
    """
    rows, shared = segments.sorted_runs(np.array([0, len(detector)]), wavelength > 0, detector)
    if not len(rows):
        return False, False
    step = np.abs(np.diff(np.log(wavelength[rows]), prepend=0))
    usual = segments.medians(step, edges(shared == 0), (shared > 0) & (step > _RESTING))
    usual = usual[np.isfinite(usual)]
    if (usual > _COARSEST_ETALON).any():
        return bool(usual.max() < _COARSEST_GRATING), False
    return False, len(usual) == len(lws.DETECTORS) and bool(usual.max() < _ALIKE * usual.min())


def systematic_error(stated: Floats, flux: Floats, files: Ints) -> Floats:
    """LSANFLXU in W cm-2 um-1, of files whose records lie between the edges `files`.

    The Handbook has it as a fraction (7.2.7.1) and as absolute (4.4.10); its size tells.
    """
    is_fraction = segments.medians(stated, files, np.isfinite(stated) & (stated > 0)) > _LARGEST_ERROR
    return np.abs(np.where(spread(is_fraction, files), stated * flux, stated))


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
    files: Ints, valid: Bools, parts: Sequence[Ints], wavelength: Floats, flux: Floats, resolution: Floats
) -> tuple[Ints, Floats]:
    """For points in order of time: a number that the valid ones of one mechanism position share, and their noise.

    Each file, between the edges `files`, counts its positions from 0, and other points get -1 and NaN. Those that
    agree in all of `parts` are one sub-spectrum. `wavelength` and `resolution` are in um, and the noise, which comes
    from the scatter between scans, is in the unit of `flux`.
    """
    rows, shared = segments.sorted_runs(files, valid, *reversed(parts))
    part_edges = edges(shared < len(parts))
    rising = rows[segments.rising(wavelength[rows], part_edges)]
    at = wavelength[rising]
    starts = repeats.position_starts(shared < len(parts), at, resolution[rising])
    position = np.full(len(flux), -1, np.int32)
    position[rising] = numbered(starts, np.flatnonzero(valid).searchsorted(files))
    # In order of time within a position: the order of their jitter would pair like scans.
    order, _ = segments.sorted_runs(files, valid, position)
    noise = np.full(len(flux), np.nan)
    noise[order] = repeats.scan_noise(starts, at, flux[order], part_edges)
    return position, noise
