"""The measurements of each mode: where the instrument looks at every read-out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isodb.simulate.pht.instrument import APERTURES, ARRAYS, DETECTOR_OF, Array
from isodb.simulate.pht.setup import CHOPPING, Setup

FCS_SECONDS = 32.0
DARK_SECONDS = 32.0
SLEW_SECONDS = 2.0
OFF_POSITION = 600.0  # arcsec along Z
_FCS_THROW = 460.0


@dataclass(frozen=True)
class Measurement:
    """The arrays have an element for each read-out."""

    role: str  # source, background, fcs or dark
    band: str  # the filter; empty for PHT-S
    aperture: int
    polariser: float
    beam: Any
    step: np.ndarray
    throw: Array
    y: Array  # of the spacecraft, in arcsec from the intended position
    z: Array
    point: Any
    line: Any
    on_target: Any

    @property
    def detector(self) -> str:
        """The detector that its filter belongs to; S without a filter."""
        return DETECTOR_OF.get(self.band, "S")


def count(setup: Setup, seconds: float) -> int:
    """Read-outs of the whole ramps in a time."""
    return max(round(seconds / setup.reset_interval), 1) * setup.readouts


def stare(setup: Setup, role: str, band: str, seconds: float, y: float = 0.0, z: float = 0.0) -> Measurement:
    """A measurement at one place, (y, z) arcsec from the target. Its `role` may be the FCS or the dark."""
    ones = np.ones(count(setup, seconds), int)
    beam = {"fcs": "fcs1", "dark": "dark"}.get(role, "sky")
    aperture = 0 if DETECTOR_OF.get(band, "S") in (*ARRAYS, "S") else setup.aperture
    throw = ones * _FCS_THROW * (role == "fcs")
    return Measurement(
        role,
        band,
        aperture,
        np.nan,
        np.full(len(ones), beam, "U4"),
        ones,
        throw,
        ones * y,
        ones * z,
        ones,
        ones,
        ones > 0,
    )


def chop(setup: Setup, base: Measurement, steps: tuple[int, ...]) -> Measurement:
    """The measurement `base`, with the chopper going through these steps again and again."""
    plateau = np.arange(len(base.step)) // count(setup, setup.dwell)
    return replace(base, step=np.array(steps)[plateau % len(steps)])


def _chopped(setup: Setup, band: str) -> Measurement:
    own = chop(setup, stare(setup, "source", band, setup.seconds), CHOPPING[setup.chopping])
    if setup.chopping == "rectangular":  # the spacecraft points between the beams
        return replace(own, throw=(own.step - 1.5) * 300, y=own.y - 150)
    return replace(own, throw=(own.step - 2) * 180.0)


def _absolute(setup: Setup, band: str) -> Measurement:
    own = chop(setup, stare(setup, "source", band, setup.seconds), (1, 2))
    return replace(own, beam=np.where(own.step == 1, "sky", "fcs1"), throw=(own.step - 1) * _FCS_THROW)


def raster_step(setup: Setup, band: str) -> float:
    """The distance between raster points in arcsec: that of the settings, or the detector's usual one."""
    detector = DETECTOR_OF.get(band, "S")
    usual = ARRAYS[detector][2] / 2 if detector in ARRAYS else APERTURES[setup.aperture][0] / 3
    return setup.step or (60.0 if detector == "S" else usual)


def raster(
    setup: Setup, band: str, shape: tuple[int, int], steps: tuple[float, float], rng: np.random.Generator
) -> Measurement:
    """To and fro, from low Y and high Z. Each point is missed by a little."""
    line, along = np.divmod(np.arange(shape[0] * shape[1]), shape[0])
    point = np.where(line % 2, shape[0] - 1 - along, along)
    aims = np.array([(point - (shape[0] - 1) / 2) * steps[0], ((shape[1] - 1) / 2 - line) * steps[1]])
    aims += rng.normal(0, 0.5, aims.shape)
    slew = count(setup, SLEW_SECONDS)
    stay = count(setup, setup.point_seconds)
    n = len(point) * (slew + stay) - slew
    visit, since = np.divmod(np.arange(n) + slew, slew + stay)
    y, z = (np.interp(visit - 1 + np.minimum(since / slew, 1), np.arange(len(point)), aim) for aim in aims)
    base = stare(setup, "source", band, n / setup.readouts * setup.reset_interval)
    return replace(base, y=y, z=z, point=point[visit] + 1, line=line[visit] + 1, on_target=since >= slew)


def _on_sky(setup: Setup, band: str, shape: tuple[int, int], rng: np.random.Generator) -> list[Measurement]:
    if setup.mode == "raster":
        return [raster(setup, band, shape, (raster_step(setup, band),) * 2, rng)]
    if setup.mode in ("chopped", "absolute"):
        return [(_chopped if setup.mode == "chopped" else _absolute)(setup, band)]
    on = stare(setup, "source", band, setup.seconds)
    off = stare(setup, "background", band, setup.seconds, z=OFF_POSITION)
    if setup.mode == "apertures":
        return [replace(on, aperture=aperture) for aperture in APERTURES] + [off]
    if setup.mode == "polarimetry":
        return [replace(own, polariser=angle) for own in (on, off) for angle in (0.0, 120.0, 240.0)]
    if setup.mode == "sparse":
        return [on]
    return [on, off] if band else [on, stare(setup, "dark", band, DARK_SECONDS), off]


def sequence(setup: Setup, shape: tuple[int, int], rng: np.random.Generator) -> list[Measurement]:
    """For each detector: a dark, then the sky in each filter between two FCS measurements in the first."""
    bands = setup.filters.replace(",", " ").split() or [""]
    found = []
    for detector in dict.fromkeys(DETECTOR_OF.get(band, "S") for band in bands):
        own = [band for band in bands if DETECTOR_OF.get(band, "S") == detector]
        fcs = [stare(setup, "fcs", own[0], FCS_SECONDS)] * (detector != "S" and setup.mode != "absolute")
        sky = [measurement for band in own for measurement in _on_sky(setup, band, shape, rng)]
        found += [stare(setup, "dark", own[0], DARK_SECONDS), *fcs, *sky, *fcs]
    return found
