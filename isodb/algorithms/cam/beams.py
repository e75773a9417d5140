"""ISOCAM's beam: the telescope's diffraction pattern, or a table of the light within circles."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from isodb.algorithms import point_sources
from isodb.algorithms.arrays import Floats

ARCSEC_PER_MICRON = 1e-6 / point_sources.DIAMETER * 648_000 / np.pi  # wavelength over diameter
_FINE = 12  # cells of a rendered table to that
_GROWTH_STEPS, _GROWTH_STEP = 96, 0.25  # the step is in pixels


class Optical(NamedTuple):
    """The beam before the pixels take it."""

    wavelength: float  # um
    bandwidth: float = 0.0  # over the wavelength
    radii: tuple[float, ...] = ()  # arcsec; with these, a table takes the place of the diffraction pattern
    enclosed: tuple[float, ...] = ()

    @property
    def element(self) -> float:
        """The wavelength over the mirror's diameter, in arcsec."""
        return ARCSEC_PER_MICRON * self.wavelength


def _within(optical: Optical, radii: Floats) -> Floats:
    """The table's light, which is even within each of its rings."""
    return np.interp(radii**2, np.square([0, *optical.radii]), [0, *optical.enclosed])


@lru_cache(maxsize=32)
def in_pixel(optical: Optical, pfov: float, blur: float) -> point_sources.Beam:
    """The share of a star's light in a pixel, for a beam that a Gaussian of `blur` arcsec widens."""
    if not optical.radii:
        return point_sources.beam(optical.wavelength, pfov, blur=blur, bandwidth=optical.bandwidth)
    across = int(np.ceil(pfov / optical.element * _FINE)) // 2 * 2 + 1
    step = pfov / across
    half = int((min(optical.radii[-1], 24 * optical.element) + 4 * blur + pfov) / step)
    radius = step * np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])
    inner, outer = np.maximum(radius - step / 2, 0), radius + step / 2
    image = (_within(optical, outer) - _within(optical, inner)) / (outer**2 - inner**2)
    image *= _within(optical, np.array(half * step)) / image.sum()
    table = across**2 * ndimage.uniform_filter(ndimage.gaussian_filter(image, blur / step), across, mode="constant")
    half_light = np.interp(0.5, optical.enclosed, optical.radii)
    width = float(np.hypot(max(pfov, 2 * half_light), 2.355 * blur))
    return point_sources.Beam(ndimage.spline_filter(table[half:, half:], mode="mirror"), step, width)


@lru_cache(maxsize=256)
def growth(optical: Optical, pfov: float, cell: float) -> tuple[float, Floats]:
    """A step in arcsec, and the share of a star's light on a map within 0, 1, 2, ... steps, over all its places.

    Light is summed over a pixel and spread over it again, and likewise with a cell. That is taken as one Gaussian.
    """
    step = _GROWTH_STEP * max(pfov, cell, optical.element)
    radii = step * np.arange(_GROWTH_STEPS)
    borders = np.append(0, np.geomspace(optical.element / 20, 2 * radii[-1], 160))
    if optical.radii:
        enclosed = _within(optical, borders)
    else:
        phase = np.pi * np.linspace(1e-6, borders[-1], 20_000) / optical.element
        hidden = point_sources.OBSCURATION
        rings = 2 * (special.j1(phase) - hidden * special.j1(hidden * phase)) ** 2 / phase / (1 - hidden**2)
        enclosed = np.interp(np.pi * borders / optical.element, phase, np.cumsum(rings) * (phase[1] - phase[0]))
    variance = (pfov**2 + cell**2) / 6
    middles = (borders[1:] + borders[:-1]) / 2
    # The share of a Gaussian that a circle off its centre holds is a non-central chi-square.
    inside = special.chndtr(radii[:, None] ** 2 / variance, 2, middles**2 / variance)
    return step, inside @ np.diff(enclosed)
