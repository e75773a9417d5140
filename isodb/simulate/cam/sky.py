"""A simulated field, and the light that it puts on each pixel."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from scipy.special import ndtr

from isodb.simulate.cam import instrument
from isodb.simulate.cam.instrument import COLUMN, LINE
from isodb.simulate.cam.setup import Position, Setup

GALAXY_SIGMA = 3.0  # pixels
_BEAM_SIGMA = 0.15  # arcsec per um, of a Gaussian as wide as the diffraction pattern of 60 cm


class Field(NamedTuple):
    target: SkyCoord
    roll: float
    stars: SkyCoord  # the first is the target
    fluxes: np.ndarray  # mJy at 6.7 um
    galaxy: SkyCoord


def random_field(setup: Setup, raster: tuple[int, int], rng: np.random.Generator) -> Field:
    target = SkyCoord(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-0.98, 0.98))), unit="deg")
    roll, pixel = rng.uniform(0, 360), setup.pfov * u.arcsec
    # All keep clear of the target, so that its photometry has a blank ring.
    reach = 14 + setup.step * (min(raster) - 1) / 2
    away = np.append(0, rng.uniform(12, reach, setup.stars))
    stars = target.directional_offset_by((roll + rng.uniform(80, 330, setup.stars + 1)) * u.deg, away * pixel)
    fluxes = setup.source * np.append(1, rng.uniform(0.1, 1 / 3, setup.stars))
    return Field(target, roll, stars, fluxes, target.directional_offset_by((roll + 35) * u.deg, 17 * pixel))


def source_spectrum(wavelength: Any, resolved: bool) -> Any:
    """Relative to 6.7 um. A CVF resolves bands at 7.7 and 11.3 um."""
    bands = sum(0.8 / (1 + ((wavelength - centre) / 0.3) ** 2) for centre in (7.7, 11.3))
    return (wavelength / 6.7) ** 0.5 * (1 + bands * resolved)


def background_spectrum(wavelength: Any) -> Any:
    return (wavelength / 6.7) ** 1.5


def pointings(field: Field, visited: list[Position]) -> SkyCoord:
    across, along = np.array([(position.across, position.along) for position in visited]).T
    angle = field.roll * u.deg + np.arctan2(across, along) * u.rad
    return field.target.directional_offset_by(angle, np.hypot(across, along) * u.arcsec)


def _in_focal_plane(places: SkyCoord, pointing: SkyCoord, field: Field, setup: Setup) -> tuple[Any, Any]:
    """In undistorted pixels from the middle, for each pointing and place."""
    row_angle, mirrored = instrument.ORIENTATION[setup.detector]
    angle = pointing[:, None].position_angle(places).rad - np.radians(field.roll + row_angle)
    distance = pointing[:, None].separation(places).arcsec / setup.pfov
    return distance * np.sin(angle) * (1 if mirrored else -1), distance * np.cos(angle)


def _on_array(x: float, y: float, setup: Setup) -> tuple[float, float]:
    column, line = x, y
    for _ in range(12):
        seen = instrument.on_sky(column, line, setup.pfov, setup.lens)
        column, line = column + x - seen[0], line + y - seen[1]
    return column, line


def light(field: Field, setup: Setup, visited: list[Position], jitter: np.ndarray) -> np.ndarray:
    """The signal of each frame in a perfect array, in ADU/G/s. `jitter` moves the stars, in pixels along x and y."""
    pointing = pointings(field, visited)
    star_x, star_y = _in_focal_plane(field.stars, pointing, field, setup)
    galaxy_x, galaxy_y = _in_focal_plane(field.galaxy, pointing, field, setup)
    x, y = instrument.on_sky(COLUMN - 15.5, LINE - 15.5, setup.pfov, setup.lens)
    areas, borders = instrument.pixel_areas(setup.pfov, setup.lens), np.arange(33) - 16.0
    to_mjy = (u.MJy / u.sr * (setup.pfov * u.arcsec) ** 2).to(u.mJy) * areas[15, 15]
    frames, end = np.zeros((len(jitter), 32, 32), np.float32), 0
    for n, position in enumerate(visited):
        own, end = slice(end, end + position.frames), end + position.frames
        if position.mode == "DARK":
            continue
        is_cvf, passed, sources = (
            "CVF" in position.filter,
            1.0,
            source_spectrum(position.wavelength, "CVF" in position.filter),
        )
        if np.isfinite(position.polariser):
            passed, efficiency = instrument.POLARISERS[position.polariser]
            between = np.radians(field.roll + 90 - position.polariser - setup.polarisation_angle)
            sources *= 1 + setup.polarisation * efficiency * (2 * np.cos(between) ** 2 - 1)  # Malus
        galaxy = setup.galaxy * np.exp(-((x - galaxy_x[n]) ** 2 + (y - galaxy_y[n]) ** 2) / (2 * GALAXY_SIGMA**2))
        frames[own] = to_mjy * (setup.background * background_spectrum(position.wavelength) + sources * galaxy)
        for star in np.flatnonzero(np.maximum(np.abs(star_x[n]), np.abs(star_y[n])) < 22):
            centre = _on_array(star_x[n, star], star_y[n, star], setup) + jitter[own]
            shares = np.diff(ndtr((borders - centre[..., None]) * setup.pfov / (_BEAM_SIGMA * position.wavelength)))
            frames[own] += (
                sources * field.fluxes[star] * shares[:, 1, :, None] * shares[:, 0, None] * areas[15, 15] / areas
            )
        frames[own] *= passed * (
            instrument.cvf_sensitivity(position.wavelength) if is_cvf else instrument.FILTERS[position.filter][1]
        )
    return frames
