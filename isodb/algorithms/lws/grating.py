"""Wavelengths and fluxes of grating data (sections 4.4.3 to 4.4.5, 4.4.8 and 4.4.10)."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial, polynomial

from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.constants import SPEED_OF_LIGHT


class Geometry(NamedTuple):
    """One value per detector."""

    coefficients: Floats  # of the input angle (deg) in powers of the grating position; one row per power
    angle: Floats  # deg
    order: Floats
    lines: Floats  # per um


class Measured(NamedTuple):
    """Values and their errors, of one shape and unit."""

    value: Floats
    error: Floats


def wavelength_at_angle(input_angle: Floats, geometry: Geometry) -> Floats:
    """The grating equation, eq. 4.10: um, from the input angle in degrees."""
    half = np.radians(geometry.angle) / 2
    scale, angle = 2 * np.cos(half) / (geometry.lines * geometry.order), np.radians(input_angle)
    # The equation's difference of two sines, expanded so that an input angle serves all detectors.
    return np.sin(angle) * (scale * np.cos(half)) - np.cos(angle) * (scale * np.sin(half))


def wavelength(position: Floats, geometry: Geometry) -> Floats:
    """Wavelength (um) on each detector at each measured grating position, eq. 4.9 and 4.10."""
    # The detectors share the grating, and so as a rule the input angle.
    is_shared = (geometry.coefficients == geometry.coefficients[:, :1]).all()
    angle = polynomial.polyval(position, geometry.coefficients[:, :1] if is_shared else geometry.coefficients)
    return wavelength_at_angle(np.moveaxis(angle, 0, -1), geometry)


def doppler_factor(time: Floats, sample_time: Floats, velocity: Floats) -> Floats:
    """Heliocentric over observed wavelength, eq. 4.14, with a parabola through the velocities (km/s).

    The samples span the observation; outside them the velocity is held, not extrapolated.
    """
    degree = len(np.unique(sample_time)) - 1
    if degree == 0:
        return np.full(len(time), 1 + velocity.mean() / SPEED_OF_LIGHT)
    curve = Polynomial.fit(sample_time, velocity, degree)
    return np.asarray(1 + curve(np.clip(time, sample_time.min(), sample_time.max())) / SPEED_OF_LIGHT)


def spectral_response(at: Floats, wavelengths: Floats, response: Floats) -> Floats:
    """One detector's response, interpolated; NaN outside its table and next to an entry without a response."""
    return np.interp(at, wavelengths, np.where(response > 0, response, np.nan), left=np.nan, right=np.nan)


def flux(
    current: Measured, dark: Measured, response: Measured, drift: Floats, spectral: Floats, bandwidth: Measured
) -> tuple[Floats, Floats, Floats]:
    """Flux, its statistical and its systematic error, all in W cm-2 um-1 (eq. 4.15 to 4.18).

    Currents are in A, `spectral` in A cm2 W-1 and the bandwidth in um. `drift` is the response relative to
    that of the group's reference time. The fractional errors that eq. 4.17 and 4.18 misprint are squared whole.
    """
    scale = divide(1.0, response.value * drift * spectral * bandwidth.value)
    signal = current.value - dark.value
    systematic = np.sqrt(
        dark.error**2
        + (current.value**2 + dark.value**2) * divide(response.error, response.value) ** 2
        + (signal * bandwidth.error / bandwidth.value) ** 2
    )
    return signal * scale, current.error * scale, systematic * scale
