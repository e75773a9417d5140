"""A simulated field, and the light that it puts on each pixel."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

from isodb.schema.values import Numbers
from isodb.simulate.cam import beam, instrument
from isodb.simulate.cam.instrument import COLUMN, LINE
from isodb.simulate.cam.setup import Position, Setup

GALAXY_SIGMA = 3.0  # pixels


class Field(NamedTuple):
    """A target, with the stars and the galaxy around it."""

    target: SkyCoord
    roll: float
    stars: SkyCoord  # the first is the target
    fluxes: np.ndarray  # mJy at 6.7 um
    galaxy: SkyCoord


def random_field(setup: Setup, raster: tuple[int, int], rng: np.random.Generator) -> Field:
    """A field at a random place and roll, as large as the raster of (points, lines)."""
    target = SkyCoord(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-0.98, 0.98))), unit="deg")
    roll = rng.uniform(0, 360)
    pixel = setup.pfov * u.arcsec
    # All keep clear of the target, so that its photometry has a blank ring.
    reach = 14 + setup.step * (min(raster) - 1) / 2
    away = np.append(0, rng.uniform(12, reach, setup.stars))
    angles = roll + rng.uniform(80, 330, setup.stars + 1)
    fluxes = setup.source * np.append(1, rng.uniform(0.1, 1 / 3, setup.stars))
    if setup.scatter:
        across, along = rng.uniform(-setup.scatter, setup.scatter, 2)
        angles[0] = roll + np.degrees(np.arctan2(across, along))
        away[0] = np.hypot(across, along)
    stars = target.directional_offset_by(angles * u.deg, away * pixel)
    return Field(target, roll, stars, fluxes, target.directional_offset_by((roll + 35) * u.deg, 17 * pixel))


def source_spectrum(wavelength: Numbers, resolved: bool) -> Any:
    """Relative to 6.7 um. A CVF resolves bands at 7.7 and 11.3 um."""
    bands = sum(0.8 / (1 + ((wavelength - centre) / 0.3) ** 2) for centre in (7.7, 11.3))
    return (wavelength / 6.7) ** 0.5 * (1 + bands * resolved)


def background_spectrum(wavelength: Numbers) -> Any:
    """The sky's brightness at these wavelengths in um, relative to that at 6.7 um."""
    return (wavelength / 6.7) ** 1.5


def pointings(field: Field, visited: list[Position]) -> SkyCoord:
    """Where the telescope points in each configuration."""
    across, along = np.array([(position.across, position.along) for position in visited]).T
    angle = field.roll * u.deg + np.arctan2(across, along) * u.rad
    return field.target.directional_offset_by(angle, np.hypot(across, along) * u.arcsec)


def _in_focal_plane(places: SkyCoord, pointing: SkyCoord, field: Field, setup: Setup) -> tuple[Any, Any]:
    """In undistorted pixels from the middle, for each pointing and place."""
    row_angle, mirrored = instrument.ORIENTATION[setup.detector]
    angle = pointing[:, None].position_angle(places).rad - np.radians(field.roll + row_angle)
    distance = pointing[:, None].separation(places).arcsec / setup.pfov
    return distance * np.sin(angle) * (1 if mirrored else -1), distance * np.cos(angle)


def _on_array(x: Any, y: Any, setup: Setup) -> tuple[Any, Any]:
    column, line = x, y
    for _ in range(12):
        seen = instrument.on_sky(column, line, setup.pfov, setup.lens)
        column = column + x - seen[0]
        line = line + y - seen[1]
    return column, line


def star_pixels(field: Field, setup: Setup, visited: list[Position]) -> list[list[list[float]]]:
    """For each star, its column and line in the usable pointings that have it on the array."""
    seen = list({(p.across, p.along): p for p in visited if p.usable and p.mode == "OBS"}.values())
    x, y = (np.clip(part, -25, 25) for part in _in_focal_plane(field.stars, pointings(field, seen), field, setup))
    places = np.stack(_on_array(x, y, setup)).T + 15.5
    return [own[(np.abs(own - 15.5) < 16).all(axis=1)].round(2).tolist() for own in places]


def light(field: Field, setup: Setup, visited: list[Position], jitter: np.ndarray) -> np.ndarray:
    """The signal of each frame in a perfect array, in ADU/G/s. `jitter` moves the stars, in pixels along x and y."""
    pointing = pointings(field, visited)
    star_x, star_y = _in_focal_plane(field.stars, pointing, field, setup)
    galaxy_x, galaxy_y = _in_focal_plane(field.galaxy, pointing, field, setup)
    x, y = instrument.on_sky(COLUMN - 15.5, LINE - 15.5, setup.pfov, setup.lens)
    areas = instrument.pixel_areas(setup.pfov, setup.lens)
    to_mjy = (u.MJy / u.sr * (setup.pfov * u.arcsec) ** 2).to(u.mJy) * areas[15, 15]
    frames = np.zeros((len(jitter), 32, 32), np.float32)
    end = 0
    for n, position in enumerate(visited):
        own = slice(end, end + position.frames)
        end = end + position.frames
        if position.mode == "DARK":
            continue
        is_cvf = "CVF" in position.filter
        passed = 1.0
        sources = source_spectrum(position.wavelength, "CVF" in position.filter)
        if np.isfinite(position.polariser):
            passed, efficiency = instrument.POLARISERS[position.polariser]
            between = np.radians(field.roll + 90 - position.polariser - setup.polarisation_angle)
            sources *= 1 + setup.polarisation * efficiency * (2 * np.cos(between) ** 2 - 1)  # Malus
        galaxy = setup.galaxy * np.exp(-((x - galaxy_x[n]) ** 2 + (y - galaxy_y[n]) ** 2) / (2 * GALAXY_SIGMA**2))
        frames[own] = to_mjy * (setup.background * background_spectrum(position.wavelength) + sources * galaxy)
        for star in np.flatnonzero(np.maximum(np.abs(star_x[n]), np.abs(star_y[n])) < 22):
            centre = _on_array(star_x[n, star], star_y[n, star], setup) + jitter[own]
            shares = beam.shares(centre, position.wavelength, not is_cvf, setup)
            frames[own] += sources * field.fluxes[star] * shares * areas[15, 15] / areas
        frames[own] *= passed * (
            instrument.cvf_sensitivity(position.wavelength) if is_cvf else instrument.FILTERS[position.filter][1]
        )
    return frames
