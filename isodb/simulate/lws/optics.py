"""What lies between the sky and the simulated LWS's detectors: its beam, its fringes and its leak."""

from functools import cache
from typing import Any

import numpy as np
from scipy import interpolate, special

from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.instrument import Floats
from isodb.simulate.lws.setup import Setup
from isodb.simulate.sky import Source

_RADII = np.array([39.0, 42.0, 43.0, 41.0, 40.0, 39.0, 39.0, 36.0, 35.0, 33.0])  # arcsec, of the apertures
_SOLID_ANGLES = np.pi * np.deg2rad(_RADII / 3600) ** 2
_DIAMETER, _HIDDEN = 0.6e6, 0.3  # um, and the secondary's share of that
_PERIODS = (3.5, 0.0099)  # cm-1, of the fringes that the grating and the Fabry-Perots resolve
# Peak and FWHM (um) of the leak's feature on each detector, and its height against SW2's.
_LEAK = np.array(
    [
        [51.6, 53.6, 52.2, 1, 1, 105.08, 109.39, 1, 1, 1],
        [2.4, 1.86, 4.0, 1, 1, 4.3, 3.91, 1, 1, 1],
        [0.6, 1.0, 0.5, 0, 0, 0.1, 0.06, 0, 0, 0],
    ]
)
BACKGROUND = Source(jansky=1, temperature=28, equivalent_widths=(0, 0, 0.1, 0, 0.05, 0, 1.2))


@cache
def _caught(offset: float) -> list[Any]:
    """Share of a point source's light within each aperture against wavelength, summed over the aperture's area."""
    ring, angle = np.meshgrid((np.arange(60) + 0.5) / 60, (np.arange(40) + 0.5) / 40 * np.pi)
    curves = []
    for radius, (start, end) in zip(_RADII, lws.NOMINAL.T, strict=True):
        distance = np.deg2rad(np.hypot(radius * ring * np.cos(angle) - offset, radius * ring * np.sin(angle)) / 3600)
        at = np.linspace(0.7 * start, 1.3 * end, 30)[:, None, None]
        v = np.pi * _DIAMETER * distance / at
        amplitude = 2 * (special.j1(v) - _HIDDEN * special.j1(_HIDDEN * v)) / v
        intensity = np.pi * (_DIAMETER / 2 / at) ** 2 * amplitude**2 / (1 - _HIDDEN**2)
        area = 2 * np.pi * np.deg2rad(radius / 3600) ** 2 * ring
        curves.append(interpolate.Akima1DInterpolator(at.ravel(), (intensity * area).mean(axis=(1, 2))))
    return curves


def caught(wavelength: Floats, offset: float = 0.0) -> Floats:
    """By row and detector."""
    curves = zip(_caught(offset), wavelength.T, strict=True)
    return np.column_stack([curve(np.clip(at, *curve.x[[0, -1]])) for curve, at in curves])


def per_brightness(wavelength: Floats) -> Floats:
    """The Jy of a point source that give the signal of a smooth 1 MJy/sr."""
    return 1e6 * _SOLID_ANGLES / caught(wavelength)


def beam_table() -> dict[str, Any]:
    """The columns of the calibration `lws_beam` that describe this beam."""
    at = np.linspace(lws.NOMINAL[0], lws.NOMINAL[1], 3)
    return {
        "detector": np.tile(DETECTORS, 3),
        "wavelength": at.ravel(),
        "extended_factor": caught(at).ravel(),
        "solid_angle": np.tile(_SOLID_ANGLES, 3),
    }


def modulation(wavelength: Floats, setup: Setup, in_etalon: bool = False) -> Floats:
    """The factor between the source's own flux and the one that reaches the detectors."""
    options = setup.options
    factor = np.ones(wavelength.shape)
    if options.offset:
        factor = caught(wavelength, options.offset) / caught(wavelength)
    if options.extended:
        factor = per_brightness(wavelength)
    amplitude = options.fringes * wavelength / 180
    if in_etalon:  # its profile smooths these fine fringes away towards short wavelengths
        amplitude = options.fringes * np.exp(-np.pi * 1e4 / 9000 / _PERIODS[1] * (1 / wavelength - 1 / 180))
    fringe = amplitude * np.cos(2 * np.pi * 1e4 / wavelength / _PERIODS[in_etalon] + 1)
    return factor * (1 + fringe) * (1 + options.mismatch * np.sin(2.0 * (np.arange(len(DETECTORS)) - 2)))


def distorted(flux: Floats, wavelength: Floats, setup: Setup, fwhm: Floats) -> Floats:
    """A grating spectrum (W cm-2 um-1) as the detectors get it."""
    peak, width, height = _LEAK
    leak = setup.options.leak * height * 0.5 ** ((2 * (wavelength - peak) / width) ** 2)
    return (flux + setup.options.background * BACKGROUND.flux(wavelength, fwhm)) * modulation(wavelength, setup) + leak
