"""What a simulated ISOPHOT observation is of, and how it is made."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from isodb.simulate.sky import Source

MODES = ("staring", "chopped", "raster", "absolute", "apertures", "polarimetry", "sparse")
CHOPPING = {"rectangular": (1, 2), "triangular": (1, 2, 3, 2), "sawtooth": (1, 2, 3)}
LINES = {3.29: 4e-14, 4.05: 2e-14, 6.99: 1.5e-14, 8.99: 0.6e-14, 10.51: 0.8e-14}  # um: W m-2 per Jy at 6 um
BANDS = {6.22: (0.2, 0.7), 7.7: (0.6, 1.0), 11.25: (0.25, 0.8)}  # um: width in um, and relative height


@dataclass(frozen=True)
class Setup:
    """Each field is a setting of `isodb simulate --set`."""

    mode: str = "staring"
    filters: str = ""  # separated by commas; none for PHT-S
    aperture: int = 3
    seconds: float = 64.0  # of a measurement on the sky
    point_seconds: float = 16.0  # at a raster point
    step: float = 0.0  # of the raster in arcsec; 0 suits the detector
    chopping: str = "rectangular"
    dwell: float = 2.0  # s
    reset_interval: float = 0.5  # s
    readouts: int = 16  # of a ramp, with the destructive one
    flux: float = 0.0  # Jy at 100 um, or for PHT-S at 6 um; 0 is drawn at random
    size: float = 0.0  # sigma of a Gaussian source, in arcsec
    background: float = 10.0  # MJy/sr at 100 um
    polarisation: float = 0.1
    polarisation_angle: float = 30.0  # deg from +Y towards +Z
    noise: float = 1.0  # times the usual
    glitch_rate: float = 0.1  # Hz, on each pixel
    tail: float = 0.7  # s: time constant of the response's rise after a glitch
    heating: float = 4.0  # mW of the FCS; for P32, 0 is drawn at random
    gaps: int = 0  # in the telemetry, of up to 3 s
    transients: bool = True
    flat_error: float = 0.0  # rms between pixels, on the sky only, of which the calibration knows nothing
    straylight: float = 0.0  # share of the background that adds to the FCS
    beam: str = "gaussian"  # or diffraction, with the rings and wings of the telescope
    offset: float = -1.0  # arcsec of the source from its intended position; under 0 suits the mode
    neighbour: float = 0.0  # a second source's flux, over the first's
    neighbour_offset: float = 100.0  # arcsec along Y
    late: float = 0.0  # share of a step that comes late, beyond what the calibration knows
    late_seconds: float = 8.0  # its time constant
    bits: int = 0  # of the digitiser, over 2.4 V; 0 does not round
    last_rise: float = 1.0  # factor on the last rise of every ramp
    lose_peak: bool = False  # the read-outs of a raster's central point do not arrive
    bands: float = 0.0  # PHT-S: height of the PAH bands, over the continuum at 6 um
    pointing: bool = True  # record the measured pointing
    format: str = "fits"  # or parquet; or archive, for raw files with invented bits


@dataclass(frozen=True)
class Target(Source):
    """Of constant nu F_nu, so that every band quotes its true flux density."""

    y: float = 0.0  # arcsec from the intended position
    z: float = 0.0
    bands: float = 0.0

    def jansky_at(self, wavelength: float) -> float:
        """The flux density at a wavelength in um."""
        return self.jansky * wavelength / 100

    def flux(self, wavelength: NDArray[np.float64], fwhm: NDArray[np.float64]) -> NDArray[np.float64]:
        """The same spectrum per unit of wavelength, at these wavelengths in um."""
        return self.jansky * self.JANSKY_AT_1_UM / (100 * wavelength)

    def spectrum(self, wavelength: NDArray[np.float64], fwhm: NDArray[np.float64]) -> NDArray[np.float64]:
        """What PHT-S sees, in Jy."""
        sigma = fwhm / np.sqrt(8 * np.log(2))
        lines = sum(power * np.exp(-0.5 * ((wavelength - at) / sigma) ** 2) for at, power in LINES.items())
        per_micron = lines / (sigma * np.sqrt(2 * np.pi))
        bands = sum(height * 16.0 ** -(((wavelength - at) / width) ** 2) for at, (width, height) in BANDS.items())
        return self.jansky * (
            (wavelength / 6) ** -0.5 + self.bands * bands + per_micron * wavelength**2 / 2.99792458e-12
        )
