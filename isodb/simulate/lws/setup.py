"""What a simulated LWS observation is of, and what disturbs it."""

from dataclasses import dataclass, field

import numpy as np

from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.detector import Effects
from isodb.simulate.lws.instrument import Floats
from isodb.simulate.orbit import BOOSTS, REVOLUTION_SECONDS
from isodb.simulate.sky import Source


@dataclass(frozen=True)
class Options:
    """The settings of `simulate --set` for LWS, besides those of `Effects`."""

    source: str = "dust"  # or a calibrator, with its model.txt: uranus, saturn or star
    jansky: float = 0.0  # at 100 um; 0 leaves it to the source
    step: int = 10  # grating positions; about 40 make a resolution element
    fringes: float = 0.0  # relative amplitude at 180 um
    transients: bool = False
    lag: float = 0.0  # share of a change that comes late, by a plain exponential that is no model of the chain's
    lag_seconds: float = 2.0
    memory_seconds: float = 0.0  # time constant of such a lag, with each detector's own share; 0 for none
    bad_flash: float = 0.0  # share by which the closing flash is too bright
    wander: float = 0.0  # of the response, as a random walk: its relative rms after 1000 s
    dark: float = 1.0  # over the dark of the mission's trend
    idle: int = 0  # ramps with the wheel shut and the grating at rest, on either side of each flash
    tracking: bool = False  # the target moves, and the raster counter steps with each scan
    recession: float = 0.0  # km/s, of the lines in grating spectra
    leak: float = 0.0  # peak of the near-infrared leak in SW2, W cm-2 um-1
    offset: float = 0.0  # of the source from the axis, arcsec
    extended: bool = False  # the source is smooth, and `jansky` is in MJy/sr
    background: float = 0.0  # Jy at 100 um; each observation is then followed by its off position
    mismatch: float = 0.0  # of the detectors' scales against SW3's
    miscalibrated: bool = False  # LCGR, LCGW and LCFW are written a little wrong
    line_velocity: float = 12.0  # km/s, in Fabry-Perot spectra
    line_width: float = 20.0  # km/s, likewise
    shift: float = 3.0  # grating positions by which the grating misses during Fabry-Perot scans, rms
    start: str = "short"  # the side of the grating's wavelength on which those start, or long
    reach: float = 230.0  # km/s that an L04 scans on either side of its lines
    all_orders: bool = False  # an L04 scans each line in every order within reach
    primes: int = 2  # observations with flashes in the half revolution of a parallel one, up to 2
    products: bool = False  # also write LSAN, LIAC, LGIF and LSCA, to the folder products
    spd: bool = False  # also write LSPD and LIPD, to the folder spd; LSAN is then made from them


@dataclass(frozen=True)
class Trends:
    """How the detectors change over the mission."""

    dark_per_revolution: float = 2e-4  # relative to the dark of revolution 450
    response_per_hour: float = 0.02  # since the last boost, on a response of about 1
    response_offset: float = 0.0

    def dark(self, revolution: int) -> Floats:
        """Each detector's dark current in this revolution, in A."""
        return lws.DARK * (1 + self.dark_per_revolution * (revolution - 450))

    def response(self, phase: Floats) -> Floats:
        """The relative response at these orbital phases, by phase and detector."""
        hours = (phase - np.where(phase < BOOSTS[1], *BOOSTS)) * REVOLUTION_SECONDS / 3600
        return np.asarray(
            np.linspace(0.95, 1.13, len(DETECTORS)) + self.response_offset + self.response_per_hour * hours[:, None]
        )


@dataclass(frozen=True)
class Setup:
    """One observation: its mode, its source and its time."""

    tdt: str = "50001001"
    aot: str = "L01"
    phase: float = 0.3
    source: Source = field(default_factory=Source)
    scans: int = 4
    step: int = 10  # grating positions; about 40 make a resolution element
    readouts: int = 44
    raster: tuple[int, int] = (1, 1)
    photometry: bool = False
    gaps: int = 0  # stretches of lost telemetry
    velocity: float = 20.0  # km/s towards the source
    effects: Effects = field(default_factory=Effects)
    trends: Trends = field(default_factory=Trends)
    options: Options = field(default_factory=Options)

    @property
    def revolution(self) -> int:
        """The first three digits of the TDT."""
        return int(self.tdt[:3])
