"""Repeated scans of which only wavelengths and fluxes are known: which points repeat each other, and their noise."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, changes, edges, spread
from isodb.algorithms.averaging import local_scatter
from isodb.algorithms.statistics import middle

_FINEST_STEP = 1 / 8  # of a resolution element: the densest sampling that observers could ask for
_FEWEST_STEPS = 8  # between repeats, for their median to tell the noise
_FEWEST_POINTS = 7
_ROUNDING = 1e-7  # of a flux in single precision


def position_starts(starts: Bools, wavelength: Floats, resolution: Floats) -> Bools:
    """True at the first of each run of points that the mechanism took at one position.

    `starts` marks the first point of each sub-spectrum, within which `wavelength` rises. `resolution` is the width of
    the resolution element, in the same unit. The mechanism never returns exactly, so a position ends at a gap of half
    the finest step. Where jitter has filled those gaps, the points are cut into pieces of one such step.
    """
    finest = _FINEST_STEP * resolution
    at_gaps = starts | (np.diff(wavelength, prepend=wavelength[:1]) > finest / 2)
    bounds = edges(at_gaps)
    first = spread(wavelength[bounds[:-1]], bounds)
    piece = np.floor((wavelength - first) / finest)
    return at_gaps | changes(piece)


def neighbour_noise(wavelength: Floats, flux: Floats) -> Floats:
    """The noise of each point, from how far points lie off the line through their neighbours; NaN if there are few.

    Wavelengths must rise. The result is in the unit of `flux`, and is too small if neighbours share their noise.
    """
    if len(flux) < _FEWEST_POINTS:
        return np.full(len(flux), np.nan)
    span = wavelength[2:] - wavelength[:-2]
    share = np.divide(wavelength[1:-1] - wavelength[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    between = (1 - share) * flux[:-2] + share * flux[2:]
    deviations = (flux[1:-1] - between) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    return np.pad(local_scatter(deviations), 1, mode="edge")


def scan_noise(starts: Bools, wavelength: Floats, flux: Floats) -> Floats:
    """The noise of each point of one sub-spectrum, from the scatter between scans around it; NaN if nothing tells.

    `starts` marks each position's first point. With too few repeats, neighbouring positions stand in for them.
    """
    repeats = np.flatnonzero(~starts)
    steps = (flux[repeats] - flux[repeats - 1]) / np.sqrt(2)
    if len(repeats) >= _FEWEST_STEPS:
        noise: Floats = np.interp(np.arange(len(flux)), repeats, local_scatter(steps))
    elif len(flux) - len(repeats) >= _FEWEST_POINTS or not len(repeats):
        noise = neighbour_noise(wavelength, flux)
    else:
        noise = np.full(len(flux), np.sqrt(np.mean(steps**2)))
    return np.maximum(noise, _ROUNDING * middle(np.abs(flux)))
