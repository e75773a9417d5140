"""The shapes that a source on an ISOPHOT map may have. Lengths are in arcsec.

The real beams are not published, only the share of a centred source that a pixel takes. So a point source may have
any of a few shapes that give this share, and the data choose among them.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

from isodb.algorithms import point_sources
from isodb.algorithms.arrays import Floats
from isodb.algorithms.point_sources import Beam
from isodb.algorithms.projection import ARCSEC

_FINEST = 1 / 20  # of the pixel and its blur: finer diffraction hardly shows, and would need a huge table
_BLUR_STEP = 1.08  # between the blurs that are tabulated
_REACH = 7.0  # sigmas
_ALL_LIGHT = 0.98
_WIDER = np.array([1.5, 2.2, 3.3])


class Optics(NamedTuple):
    """A pixel or aperture, and what the calibration says of it. Shares count against its geometric area."""

    wavelength: float  # um
    size: float  # side of the pixel, or of a square with the aperture's area
    is_round: bool
    share: float  # of a centred point source; NaN if unknown
    corner: tuple[float, float] | None = None  # C200: offset in both axes of the array's centre, and the share there
    is_integrated: bool = False  # the map samples the beam so finely that its integral is the flux, as P32's does

    @property
    def across(self) -> float:
        """The pixel's side, or the aperture's diameter."""
        return self.size * (2 / np.sqrt(np.pi) if self.is_round else 1)

    @property
    def resolution(self) -> float:
        """The wavelength over the telescope's diameter."""
        return self.wavelength * 1e-6 / point_sources.DIAMETER / ARCSEC

    def diffraction(self, blur: float = 0.0) -> Beam:
        """The telescope's pattern, widened by a Gaussian of about this standard deviation."""
        blur = float(_BLUR_STEP ** np.round(np.log(blur) / np.log(_BLUR_STEP))) if blur else 0.0
        coarser = max(_FINEST * (self.across + 2 * blur) / self.resolution, 1)
        return point_sources.beam(self.wavelength * coarser, self.across, self.is_round, blur)

    def gaussian(self, sigma: float) -> Beam:
        """A core without wings."""
        step = sigma / 3
        places = np.arange(0, self.across / 2 + _REACH * sigma, step) / sigma
        half = self.across / 2 / sigma
        if self.is_round:
            table = special.chndtr(half**2, 2, places**2)
        else:
            table = np.outer(*2 * [special.ndtr(half - places) - special.ndtr(-half - places)])
        return Beam(ndimage.spline_filter(table, mode="mirror"), step, float(np.hypot(self.across, 2.355 * sigma)))

    @property
    def widths(self) -> tuple[float, float]:
        """The least and the largest standard deviation that is tried for a source."""
        return max(0.3 * self.resolution, self.across / 30), 5 * max(self.across, self.resolution)


def _miss(width: float, shape: Callable[[float], Beam], share: float) -> float:
    return shape(width).peak - min(share, 0.9999)


def _with_share(optics: Optics, shape: Callable[[float], Beam], least: float) -> tuple[Beam, ...]:
    """The shape at the width that gives the calibration's share, if there is one."""
    largest = optics.widths[1] / 4
    if _miss(least, shape, optics.share) > 0 > _miss(largest, shape, optics.share):
        return (shape(optimize.brentq(_miss, least, largest, (shape, optics.share), rtol=1e-3)),)
    return ()


@lru_cache(maxsize=64)
def gaussian_points(optics: Optics) -> tuple[Beam, ...]:
    """The Gaussians that can have the calibration's share."""
    least = optics.widths[0]
    found = _with_share(optics, optics.gaussian, least)
    if optics.share > _ALL_LIGHT:  # so wide an aperture has that share under many widths, which differ at its edge
        found += tuple(own for own in map(optics.gaussian, least * _WIDER) if own.peak > _ALL_LIGHT * optics.share)
    return found


@lru_cache(maxsize=64)
def winged_points(optics: Optics) -> tuple[Beam, ...]:
    """The diffraction pattern, and a blurred one if that can have the calibration's share."""
    return (optics.diffraction(), *_with_share(optics, optics.diffraction, optics.widths[0] / 3))


def throughput(optics: Optics, pattern: Beam, best: float) -> float:
    """The calibration's share over the pattern's, for samples of which the nearest takes the share `best`."""
    if optics.is_integrated or np.isnan(optics.share):
        return 1.0
    at_centre = optics.share / pattern.peak
    if optics.corner is None:
        return at_centre
    offset, share = optics.corner
    at_corner = float(pattern(offset, offset))
    return float(np.interp(best, [at_corner, pattern.peak], [share / at_corner, at_centre]))


def in_off_beams(optics: Optics, throws: Floats) -> float:
    """What a chopper's other beams, so far from a point source, take of its wings: a share of what the first takes."""
    pattern = optics.diffraction()
    return float(pattern(throws, 0.0).mean() / pattern.peak)


def encircled(pattern: Beam, size: float, x: float, y: float, radius: float) -> float:
    """The share of a source at (x, y) that an evenly sampled map has within `radius` of its origin."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    ring = radius * (nodes + 1) / 2
    angle = 2 * np.pi * (np.arange(96) + 0.5) / 96
    means = pattern(np.outer(ring, np.cos(angle)) - x, np.outer(ring, np.sin(angle)) - y).mean(axis=1)
    return float(np.pi * radius * (weights * ring) @ means / size**2)
