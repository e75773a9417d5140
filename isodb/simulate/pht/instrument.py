"""An invented ISOPHOT: its true properties, which no calibration file of the real one was at hand to give."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal
from scipy.special import chndtr, j1, ndtr

from isodb.schema.pht.instrument import FILTERS, PIXELS
from isodb.schema.values import Numbers

Array = NDArray[np.float64]

CAPACITANCE = 9e-14  # F
WHEELS = {
    name: wheel
    for first, detectors in ((1, ("P1", "P2", "P3")), (2, ("C100",)), (9, ("C200",)))
    for wheel, name in enumerate((name for detector in detectors for name in FILTERS[detector]), first)
}
WAVELENGTHS = {name: wavelength for own in FILTERS.values() for name, wavelength in own.items()}
DETECTOR_OF = {name: detector for detector, own in FILTERS.items() for name in own}
APERTURES = {1: (52.0, 4.1548), 2: (79.0, 9.0792), 3: (99.0, 14.522)}  # arcsec, mm2
ARRAYS = {"C100": (3, 43.5, 46.0), "C200": (2, 89.4, 92.0)}  # pixels to a side; their size and pitch in arcsec
ARCSEC2 = (np.pi / 648000) ** 2  # sr
SETTLING = 2  # read-outs that a reset disturbs
CHOSEN_RAMPS = (3, 4, 7, 8)  # of a pattern

S_WAVELENGTHS = np.append(2.47 + 0.0383 * np.arange(64), 5.84 + 0.0918 * np.arange(64))  # um
S_FWHM = np.repeat([0.043, 0.100], 64)
S_RESPONSE = 0.06 * (1 + 0.4 * np.sin(S_WAVELENGTHS * 2.1)) * (S_WAVELENGTHS / 6) ** 0.7  # V/s per Jy, when faint
S_BEAM = 0.0135  # Jy per MJy/sr
S_GROWTH = 0.05  # of the response, per V/s


def conversion(name: str) -> float:
    """m2 Hz."""
    return 9e10 * 100 / WAVELENGTHS[name]


def blur(name: str) -> float:
    """Sigma of the Gaussian beam, in arcsec."""
    return 2 + 0.15 * WAVELENGTHS[name]


def on_square(y: Numbers, z: Numbers, side: float, sigma: float) -> Array:
    """Share of a Gaussian source that falls on a square pixel at these offsets from it."""
    along, across = (ndtr((offset + side / 2) / sigma) - ndtr((offset - side / 2) / sigma) for offset in (y, z))
    return along * across


def on_disc(y: Numbers, z: Numbers, diameter: float, sigma: float) -> Array:
    """The share of a Gaussian beam, centred at (y, z), that a round aperture lets through. All in arcsec."""
    return chndtr((diameter / 2 / sigma) ** 2, 2, (y**2 + z**2) / sigma**2)


@lru_cache(maxsize=8)
def _diffracted(wavelength: float, across: float, is_round: bool, size: float) -> tuple[Array, float]:
    """A quadrant of Airy's obscured pattern, summed over a pixel and a Gaussian source; and its step in arcsec."""
    step = across / 33
    unit = max(wavelength * 1e-6 / 0.6 / ARCSEC2**0.5, 2.5 * step)
    places = np.arange(-280, 281) * step
    phase = np.pi * np.maximum(np.hypot(places, places[:, None]), 1e-6) / unit
    light = (2 * (j1(phase) - 0.3 * j1(0.3 * phase)) / phase) ** 2 * np.pi / 4 / 0.91 * (step / unit) ** 2
    fine = (np.arange(33 * 5) - 82) / 5
    inside = np.hypot(fine, fine[:, None]) <= (16.5 if is_round else np.inf)
    light = signal.fftconvolve(light, inside.reshape(33, 5, 33, 5).mean(axis=(1, 3)), "same")
    if size:
        source = np.exp(-0.5 * (places / size) ** 2)
        light = signal.fftconvolve(light, np.outer(source, source) / source.sum() ** 2, "same")
    return light[280:, 280:], step


def diffracted(name: str, across: float, is_round: bool, size: float, y: Array, z: Array) -> Array:
    """As `on_square` and `on_disc`, for the beam of the telescope."""
    table, step = _diffracted(WAVELENGTHS[name], across, is_round, size)
    return ndimage.map_coordinates(table, np.abs(np.broadcast_arrays(y, z)) / step, order=1)


def fcs_light(name: str, heating: Any) -> Array:
    """W on a pixel of an array, or W/mm2."""
    return (3e-15 if DETECTOR_OF[name] in ARRAYS else 3e-16) * (heating / 4) ** 2.5


def vignetted(throw: np.ndarray) -> Array:
    """The share of the light that is left at these throws of the chopper, in arcsec."""
    return 1 - 0.02 * (throw / 180) ** 2 + 0.004 * throw / 180


def bent(volts: Numbers, strength: Any) -> Array:
    """What the read-out electronics give for a true voltage."""
    return volts - strength * (volts + 1) ** 2 + 0.004 * np.sin(4 * volts)


def compressed(signal: Numbers) -> Array:
    """What a photometer gives for the signal (V/s) of a linear one."""
    return signal * (0.92 + 0.05 * np.log1p(np.abs(signal) / 0.1))


def reset_effect(interval: float) -> tuple[float, float]:
    """Offset and factor from a signal at this reset interval to that at 1/4 s."""
    octaves = float(np.log2(interval / 0.25))
    return 0.002 * octaves, 1 + 0.04 * octaves


@dataclass(frozen=True)
class Detector:
    """One detector's true properties. Arrays are by pixel."""

    name: str
    responsivity: Array  # A/W, just after a curing
    dark: Array  # V/s, in mid-mission at the start of an orbit
    bending: Array
    illumination: Array  # by FCS and pixel
    flats: dict[str, Array]  # by filter
    lags: tuple[tuple[float, float], ...]  # share of a step that comes late, and its time constant in s

    @property
    def n_pixels(self) -> int:
        """The number of its pixels."""
        return len(self.dark)

    @property
    def offsets(self) -> tuple[Array, Array]:
        """Y and Z of the pixels, in arcsec."""
        if self.name not in ARRAYS:
            return np.zeros(self.n_pixels), np.zeros(self.n_pixels)
        side, _, pitch = ARRAYS[self.name]
        row, column = np.divmod(np.arange(side**2), side)
        return (column - (side - 1) / 2) * pitch, ((side - 1) / 2 - row) * pitch

    def area(self, aperture: int) -> float:
        """sr."""
        return ARCSEC2 * (ARRAYS[self.name][1] ** 2 if self.name in ARRAYS else np.pi * APERTURES[aperture][0] ** 2 / 4)

    def share(
        self, name: str, aperture: int, y: Numbers, z: Numbers, size: float = 0.0, beam: str = "gaussian"
    ) -> Array:
        """Of a source at offsets from the detector's centre, on each pixel along a new last axis."""
        y, z = (np.asarray(offset)[..., None] - own for offset, own in zip((y, z), self.offsets, strict=True))
        if beam == "diffraction":
            across = ARRAYS[self.name][1] if self.name in ARRAYS else APERTURES[aperture][0]
            return diffracted(name, across, self.name not in ARRAYS, size, y, z)
        sigma = float(np.hypot(blur(name), size))
        if self.name in ARRAYS:
            return on_square(y, z, ARRAYS[self.name][1], sigma)
        return on_disc(y, z, APERTURES[aperture][0], sigma)

    def dark_at(self, phase: Numbers) -> Array:
        """The dark signal at these orbital phases in V/s, with a new last axis of pixels."""
        return self.dark * (1 + 0.8 * np.asarray(phase)[..., None] ** 3)

    def seen_when_chopping(self, dwell: float, late: bool) -> float:
        """Share of a square wave's height in the slopes of half-second ramps: all, or the plateau's `late` half."""
        starts = np.arange(dwell / 2 if late else 0, dwell, 0.5)[:, None]
        time = starts + np.arange(SETTLING, 15) / 32
        missing = sum(share * 2 * tau * -np.exp(-time / tau) / (1 + np.exp(-dwell / tau)) for share, tau in self.lags)
        return float(1 - np.polyfit(np.arange(SETTLING, 15) / 32, np.transpose(missing), 1)[0].mean())


@cache
def detector(name: str) -> Detector:
    """The detector of this name. It is the same in every run."""
    rng = np.random.default_rng([1995, list(PIXELS).index(name)])
    n = PIXELS[name]
    uneven = name in ARRAYS
    return Detector(
        name,
        responsivity=20 * rng.uniform(0.75, 1.25, n),
        dark=(0.004 if name == "S" else 0.015) * rng.uniform(0.6, 1.4, n),
        bending=rng.uniform(0.02, 0.04, n),
        illumination=1 + uneven * rng.uniform(-0.15, 0.15, (2, n)),
        flats={
            own: rng.uniform(0.8, 1.0) * (1 + uneven * rng.uniform(-0.08, 0.08, n)) for own in FILTERS.get(name, ())
        },
        lags=((0.2, 0.6), (0.1, 15.0) if name == "S" else (0.03, 8.0)),
    )
