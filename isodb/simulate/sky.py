"""Simulated sources: warm dust and the usual fine-structure lines."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

LINES = (51.815, 57.330, 63.184, 88.356, 121.898, 145.525, 157.741)  # um
_CO = tuple(299_792.458 / (115.271936 * j - 7.34022e-4 * j**3) for j in range(14, 41))  # um
_HC_OVER_K = 14387.77  # um K
_LIGHT = 299_792.458  # km/s


@dataclass(frozen=True)
class Source:
    """A point source of dust and lines."""

    JANSKY_AT_1_UM: ClassVar = 2.99792458e-16  # W cm-2 um-1

    name: str = "SIM 1"
    ra: float = 83.8
    dec: float = -5.4
    jansky: float = 400.0  # continuum at 100 um
    temperature: float = 50.0  # K
    equivalent_widths: tuple[float, ...] = (0.15, 0.05, 0.3, 0.25, 0.1, 0.15, 0.9)  # um, of LINES
    emissivity: int = 1  # power of 1 / wavelength
    recession: float = 0.0  # km/s, of the lines
    ladder: float = 0.0  # equivalent width of CO's line at 186 um; the others fall with the wavelength's fourth power

    def _widths(self) -> dict[float, float]:
        ladder = {line: self.ladder * (line / _CO[0]) ** 4 for line in _CO if self.ladder}
        return dict(zip(LINES, self.equivalent_widths, strict=True)) | ladder

    @property
    def centres(self) -> NDArray[np.float64]:
        """Where the lines are seen, in um."""
        return np.array([*self._widths()]) * (1 + self.recession / _LIGHT)

    def continuum(self, wavelength: NDArray[np.float64]) -> NDArray[np.float64]:
        """A black body times its emissivity, in W cm-2 um-1."""
        planck = np.expm1(_HC_OVER_K / 100 / self.temperature) / np.expm1(_HC_OVER_K / wavelength / self.temperature)
        return np.asarray(
            self.jansky * self.JANSKY_AT_1_UM / 100**2 * (100 / wavelength) ** (5 + self.emissivity) * planck
        )

    def lines(self) -> list[tuple[float, float]]:
        """Rest wavelength (um) and flux (W cm-2) of each line."""
        strengths = np.array([*self._widths().values()]) * self.continuum(self.centres)
        return [(line, float(strength)) for line, strength in zip(self._widths(), strengths, strict=True) if strength]

    def flux(self, wavelength: NDArray[np.float64], fwhm: NDArray[np.float64]) -> NDArray[np.float64]:
        """The spectrum (W cm-2 um-1) with its lines broadened to `fwhm` (um)."""
        sigma = fwhm / np.sqrt(8 * np.log(2))
        lines = sum(
            width * np.exp(-0.5 * ((wavelength - centre) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
            for centre, width in zip(self.centres, self._widths().values(), strict=True)
        )
        return np.asarray(self.continuum(wavelength) * (1 + lines))


_SMOOTH = {"equivalent_widths": (0.0,) * len(LINES), "emissivity": 0}
CALIBRATORS = {
    name.lower(): Source(f"SIM {name}", jansky=jansky, temperature=temperature, **_SMOOTH)  # type: ignore[arg-type]
    for name, jansky, temperature in (("Uranus", 900, 58), ("Saturn", 30_000, 95), ("Star", 40, 4000))
}


def random_source(name: str, rng: np.random.Generator) -> Source:
    """A source at a random place, with a random brightness, temperature and lines."""
    return Source(
        name,
        ra=round(rng.uniform(0, 360), 5),
        dec=round(np.degrees(np.arcsin(rng.uniform(-1, 1))), 5),
        jansky=10 ** rng.uniform(1.9, 2.9),
        temperature=rng.uniform(35, 80),
        equivalent_widths=tuple(np.array(Source.equivalent_widths) * rng.uniform(0.5, 1.5, len(LINES))),
    )
