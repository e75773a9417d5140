"""The flat of one optical setup, by the method that the parameters choose (sections 4 and 5)."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms import projection
from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.cam import flats
from isodb.algorithms.cam.geometry import Optics, distance, pixel_overlaps
from isodb.algorithms.statistics import median
from isodb.errors import InputError
from isodb.pipeline.cam.settings import ImagesSettings

_FEWEST_POINTINGS = 5
_LEAST_OVERLAP = 1.5  # pointings that see a place in the map, on average
_LEAST_SIGNIFICANCE = 5.0  # of the background in one pixel


class Stack(NamedTuple):
    """The images of one setup."""

    rows: pl.DataFrame
    signal: Floats
    error: Floats
    n_used: Floats
    optics: Optics

    def sky(self, corners: bool = False) -> tuple[Floats, Floats]:
        """Right ascension and declination, in degrees, of each image's pixels or of their corners."""
        ra, dec, roll = (self.rows[name].to_numpy() for name in ("ra", "dec", "roll"))
        return self.optics.sky(ra, dec, roll, corners)


def uses_library(settings: ImagesSettings) -> bool:
    """Whether these settings need the library's flat, for itself or as a first guess."""
    return (settings.flat_start if settings.flat == "iterative" else settings.flat) == "library"


def _region(text: str, stack: Stack) -> Bools:
    """Which pixels of which images look at the blank sky that the user names."""
    if re.fullmatch(r"\s*\d+(\s*-\s*\d+)?(\s*,\s*\d+(\s*-\s*\d+)?)*\s*", text):
        number = stack.rows["configuration"].to_numpy()[:, None]
        spans = (list(map(int, span.split("-"))) for span in text.split(","))
        return np.any([(number >= span[0]) & (number <= span[-1]) for span in spans], axis=0)
    try:
        circles = np.array([circle.replace(",", " ").split() for circle in text.strip("; ").split(";")], float)
        ra, dec = stack.sky()
        return np.any([distance(ra, dec, *centre) <= radius for *centre, radius in circles], axis=0)
    except (TypeError, ValueError):
        raise InputError(
            f"cam_images.flat_region is {text!r}; it must be circles 'RA DEC ARCSEC; ...' or configurations '0-3, 8'"
        ) from None


def _normalised(sky: Floats, stack: Stack, images: Floats | int) -> Floats:
    level = flats.centre_level(sky)
    error = median((stack.error / np.sqrt(np.maximum(images, 1))).reshape(-1))
    if np.isfinite(sky).sum() < 0.9 * np.isfinite(stack.signal).any(axis=0).sum():
        raise InputError(f"only {np.isfinite(sky).sum()} pixels see the blank sky that the flat is to come from")
    if not level > _LEAST_SIGNIFICANCE * np.nan_to_num(error):
        raise InputError(f"its background of {level:.3g} ADU/G/s is too faint to give a flat")
    return sky / level


def _check_raster(stack: Stack, method: str) -> None:
    """With few pointings, a flat from the data would divide the sources away."""
    ra, dec = (stack.rows[name].to_numpy() for name in ("ra", "dec"))
    repeated = np.tril(distance(ra[:, None], dec[:, None], ra, dec) < stack.optics.pfov, -1).any(axis=1)
    if (pointings := (~repeated).sum()) < _FEWEST_POINTINGS:
        raise InputError(f"the {method} flat needs a raster of {_FEWEST_POINTINGS} pointings, and it has {pointings}")


def _iterated(stack: Stack, start: Floats, settings: ImagesSettings) -> tuple[Floats, Floats]:
    ra, dec = stack.sky(corners=True)
    grid = projection.covering(ra, dec, stack.optics.pfov, stack.rows["roll"][0])
    shared = pixel_overlaps(grid, ra, dec)
    if shared.area.sum() < _LEAST_OVERLAP * np.count_nonzero(np.bincount(shared.cell)):
        raise InputError("its pointings overlap too little for the iterative flat (eq. 9)")
    start = np.where(start >= settings.least_flat, start, np.nan)
    return flats.iterate(stack.signal, stack.n_used, shared, start, settings.flat_drift, settings.flat_rounds)


def choose(stack: Stack, library: Floats | None, settings: ImagesSettings) -> tuple[Floats, Floats]:
    """The flat, NaN for pixels that are not to be used, and each image's response."""
    method = settings.flat
    response: Floats = np.ones(len(stack.signal))
    flat = np.ones(stack.signal.shape[1]) if library is None else library
    if method in ("region", "reference"):
        blank = (
            _region(settings.flat_region, stack) if method == "region" else stack.rows["beam"].to_numpy()[:, None] > 0
        )
        flat = _normalised(flats.blank_sky(stack.signal, stack.n_used, blank), stack, blank.sum(axis=0))
    elif method in ("median", "iterative"):
        _check_raster(stack, method)
        if library is None:
            flat = _normalised(flats.median_sky(stack.signal), stack, len(stack.signal))
        if method == "iterative":
            flat, response = _iterated(stack, flat, settings)
    return np.where(flat >= settings.least_flat, flat, np.nan), response
