"""The beam of LWS: off-axis point sources and smooth extended ones (section 5.9)."""

import numpy as np
import scipy

from isodb.algorithms.arrays import Floats
from isodb.algorithms.binning import to_jansky

_ARCSEC = np.pi / 648_000  # rad


def _lens(distance: Floats, one: float, other: float) -> Floats:
    """Area that two discs of these radii share."""
    area = np.zeros_like(distance)
    for near, far in ((one, other), (other, one)) if min(one, other) > 0 else ():
        half_angle = np.arccos(np.clip((distance**2 + near**2 - far**2) / (2 * distance * near), -1, 1))
        area += near**2 * (half_angle - np.sin(2 * half_angle) / 2)
    return area


def coupling(wavelength: Floats, solid_angle: Floats, offset: float, diameter: float, obscuration: float) -> Floats:
    """Share of a point source's light that enters a round aperture (sr) at an offset (arcsec), as in 5.9.1.

    The telescope has this diameter (m), of which the share `obscuration` is hidden. The convolution of its
    diffraction pattern with the aperture is done as a product of their transforms. Wavelengths are in um.
    """
    nodes, weights = scipy.special.roots_sh_legendre(160)  # baselines, in diameters
    outer, inner = 0.5, obscuration / 2
    transfer = _lens(nodes, outer, outer) - 2 * _lens(nodes, outer, inner) + _lens(nodes, inner, inner)
    transfer /= np.pi * (outer**2 - inner**2)
    scale = 2 * np.pi * diameter / (wavelength[:, None] * 1e-6)
    radius = scale * np.sqrt(solid_angle[:, None] / np.pi)
    rings = scipy.special.j1(radius * nodes) * scipy.special.j0(scale * offset * _ARCSEC * nodes)
    return (radius * rings) @ (weights * transfer)


def surface_brightness(flux: Floats, wavelength: Floats, factor: Floats, solid_angle: Floats) -> Floats:
    """MJy/sr of a smooth source, from its flux (W cm-2 um-1) on the point source scale (5.9.4)."""
    return to_jansky(flux, wavelength) * factor / (solid_angle * 1e6)
