"""Repeated scans of which only wavelengths and fluxes are known: which points repeat each other, and their noise."""

import numpy as np

from isodb.algorithms.arrays import Bools, Floats, Ints, changes, edges, spread
from isodb.algorithms.averaging import at_all, scatter_around
from isodb.algorithms.compiler import kernel, plain, routine
from isodb.algorithms.segments import medians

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


@routine
def _from_neighbours(wavelength: Floats, flux: Floats, noise: Floats) -> None:
    """From how far points lie off the line through their neighbours. It is too small if those share their noise."""
    n = len(flux)
    deviations = np.empty(n - 2)
    for point in range(1, n - 1):
        span = wavelength[point + 1] - wavelength[point - 1]
        share = (wavelength[point] - wavelength[point - 1]) / span if span > 0 else 0.5
        between = (1 - share) * flux[point - 1] + share * flux[point + 1]
        deviations[point - 1] = (flux[point] - between) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    scatter = scatter_around(deviations)
    for point in range(n):
        noise[point] = scatter[min(max(point - 1, 0), n - 3)]


@kernel
def _noise(starts: Bools, wavelength: Floats, flux: Floats, parts: Ints) -> Floats:
    noise, spare = np.empty(len(flux)), np.empty(len(flux) + 1)
    for part in range(len(parts) - 1):
        first, stop = parts[part], parts[part + 1]
        n, squares = 0, 0.0
        for point in range(first + 1, stop):
            if not starts[point]:
                spare[n] = (flux[point] - flux[point - 1]) / np.sqrt(2)
                squares += spare[n] ** 2
                n += 1
        if n >= _FEWEST_STEPS:
            at_all(starts[first:stop], scatter_around(spare[:n]), noise[first:stop])
        elif stop - first - n >= _FEWEST_POINTS:
            _from_neighbours(wavelength[first:stop], flux[first:stop], noise[first:stop])
        else:
            noise[first:stop] = np.sqrt(squares / n) if n else np.nan
    return noise


def neighbour_noise(wavelength: Floats, flux: Floats, parts: Ints) -> Floats:
    """The noise of each point of spectra in rising wavelength, in the unit of `flux`; NaN if there are few."""
    return _noise(np.ones(len(flux), bool), plain(wavelength), plain(flux), parts)


def scan_noise(starts: Bools, wavelength: Floats, flux: Floats, parts: Ints) -> Floats:
    """The noise of each point, from the scatter between scans around it in its sub-spectrum; NaN if nothing tells.

    `starts` marks each position's first point, and `parts` are the edges of the sub-spectra. With too few repeats,
    neighbouring positions stand in for them.
    """
    least = _ROUNDING * medians(np.abs(flux), parts)
    return np.maximum(_noise(np.array(starts), plain(wavelength), plain(flux), parts), spread(least, parts))
