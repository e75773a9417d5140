"""What a simulated ISOCAM observation can be set to, and the positions that it then visits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from isodb.errors import UsageError
from isodb.simulate.cam import instrument


@dataclass(frozen=True)
class Setup:
    """The settings of `simulate --set`. Fluxes hold at 6.7 um."""

    filter: str = "LW2"  # several, with commas, follow each other; in a C04, LW or SW
    pfov: float = 6.0  # arcsec
    integration_time: float = 5.04  # s
    gain: int = 2
    accumulated: int = 1
    frames: int = 20  # at each position
    dark_frames: int = 10  # before the first
    slew_frames: int = 1  # between two pointings
    step: float = 9.3  # of a raster, in pixels
    cycles: int = 4  # of a beam switch
    cvf_steps: int = 60
    lens: str = "right"
    pairs: bool = True  # write reset and end of integration, and not their difference
    background: float = 5.0  # MJy/sr
    source: float = 60.0  # mJy, of the point source at the target
    stars: int = 4  # other point sources, of a third to a tenth of that
    galaxy: float = 8.0  # peak of an extended source, in MJy/sr
    polarisation: float = 0.1  # of the sources
    polarisation_angle: float = 30.0  # degrees east of north
    noise: bool = True  # rounding to whole ADU remains
    hits: float = 50.0  # pixels that LW glitches hit in 5.04 s; SW has a fifth of it
    jitter: float = 0.1  # arcsec rms along each axis
    # none; paper: eq. 22; departing: with other constants in each pixel, and a slow part; fouks_schubert;
    # lagging: eq. 22 for 85% of the light, and one time constant of 30 s for the rest
    memory: str = "paper"
    flat_error: float = 0.0  # rms by which the true flat differs from the library's
    settling: float = 0.0  # by how much the response is low at the start; it recovers by the end
    residual_dark: str = "none"  # that of table 2: with offsets of `lines`, or with all but the stripes `white`
    beam: str = "gaussian"  # or airy
    bandwidth: float = 0.4  # of a filter, over its wavelength; it smears the Airy pattern's rings
    blur: float = 0.0  # arcsec rms by which the optics widen the beam
    scatter: float = 0.0  # pixels by which the first star may miss the target, along each axis
    fouks_beta: float = 0.55
    fouks_lambda: float = 600.0  # ADU/G
    fouks_spread: float = 0.0  # relative rms of beta between pixels; that of lambda is three times as large
    start: str = "settled"  # what the array saw before the first frame: the same light, or the `background` alone
    faders: float = 0.0  # hits a second on the array whose tail decays slowly
    dippers: float = 0.0  # those after which the pixel stays low for minutes
    drift: float = 0.0  # share of the background that all pixels lack at the start, and regain within an hour
    reset_level: float = 400.0  # ADU
    reset_noise: int = 20  # ADU by which it varies at most
    lost: float = 0.0  # share of the frames that are missing from the file
    offset_east: float = 0.0  # arcsec by which the telescope points beside the position that the file gives
    offset_north: float = 0.0
    dark_per_hour: float = 0.0  # relative change of the dark along the orbit
    dark_per_kelvin: float = 0.0  # that with the temperature, which the file then gives

    @property
    def filters(self) -> list[str]:
        """The names in the setting `filter`."""
        return [name.strip().upper() for name in self.filter.split(",")]

    @property
    def detector(self) -> str:
        """LW or SW, as the first filter tells."""
        return self.filters[0][:2]

    @property
    def frame_seconds(self) -> float:
        """The time that one frame takes."""
        return self.integration_time * self.accumulated

    def check(self, aot: str) -> None:
        """Raise UsageError for a setting that this AOT cannot have."""
        filters = ("LW", "SW") if aot == "C04" else [name for name in instrument.FILTERS if name[:2] == self.detector]
        choices: dict[str, tuple[set[Any], Any]] = {
            "filter": (set(self.filters), filters or instrument.FILTERS),
            "pfov": ({self.pfov}, instrument.PFOVS),
            "integration_time": ({self.integration_time}, instrument.DARKS.get(self.detector, ())),
            "gain": ({self.gain}, (1, 2, 4)),
            "lens": ({self.lens}, ("left", "right") if self.detector == "LW" else ("right",)),
            "memory": ({self.memory}, ("none", "paper", "departing", "fouks_schubert", "lagging")),
            "beam": ({self.beam}, ("gaussian", "airy")),
            "start": ({self.start}, ("settled", "background")),
            "residual_dark": ({self.residual_dark}, ("none", "lines", "white")),
        }
        for name, (given, allowed) in choices.items():
            if not given <= set(allowed):
                raise UsageError(f"{name} must be one of {', '.join(map(str, allowed))}")
        if self.residual_dark != "none" and self.integration_time not in instrument.RESIDUALS:
            raise UsageError("residual darks are known for integration times of 2.1, 5.04 and 10.08 s")
        if min(self.frames, self.accumulated, self.cycles, self.cvf_steps - 1) < 1 or self.accumulated > 16:
            raise UsageError("frames and cycles must be at least 1, cvf_steps at least 2, and accumulated 1 to 16")
        amounts = ("dark_frames", "slew_frames", "step", "background", "source", "stars", "galaxy", "hits", "jitter")
        others = ("blur", "scatter", "faders", "dippers", "reset_level", "reset_noise")
        if negative := [name for name in (*amounts, *others) if getattr(self, name) < 0]:
            raise UsageError(f"{negative[0]} cannot be negative")
        if not (0 <= self.flat_error <= 0.2 and 0 <= self.settling <= 0.5 and 0 <= self.polarisation <= 1):
            raise UsageError("flat_error runs from 0 to 0.2, settling to 0.5, and polarisation to 1")
        if not (0.3 <= self.fouks_beta <= 0.8 and self.fouks_lambda >= 10 and 0 <= self.fouks_spread <= 0.08):
            raise UsageError("fouks_beta runs from 0.3 to 0.8, fouks_lambda from 10, and fouks_spread from 0 to 0.08")
        if not all(0 <= share <= 0.8 for share in (self.bandwidth, self.drift, self.lost)):
            raise UsageError("bandwidth, drift and lost run from 0 to 0.8")


class Position(NamedTuple):
    """A stretch of frames that look at one place through one filter."""

    frames: int
    filter: str
    wavelength: float
    across: float = 0.0  # arcsec from the target, along the spacecraft's Y and Z
    along: float = 0.0
    beam: int = 0
    polariser: float = np.nan
    mode: str = "OBS"
    usable: bool = True


def _scan(setup: Setup) -> list[tuple[str, float]]:
    if setup.detector == "SW":
        return [("SWCVF", value) for value in np.linspace(*instrument.CVF["SWCVF"], setup.cvf_steps).round(3)]
    return [("CVF1" if value < 9.3 else "CVF2", value) for value in np.geomspace(16.5, 5.1, setup.cvf_steps).round(3)]


def positions(setup: Setup, aot: str, raster: tuple[int, int]) -> list[Position]:
    """The configurations that an observation goes through, in their order. `raster` is points and lines."""
    step = setup.step * setup.pfov
    throw = 50 * setup.pfov
    points, lines = (step * (np.arange(n) - (n - 1) / 2) for n in raster)
    places = [(x, y, 0) for n, y in enumerate(lines) for x in points[:: -1 if n % 2 else 1]]
    if aot == "C03":
        references = [(throw * (-1) ** cycle, 0.0, 1 + cycle % 2) for cycle in range(setup.cycles)]
        places = [place for reference in references for place in ((0.0, 0.0, 0), reference)]
    bands = _scan(setup) if aot == "C04" else [(name, instrument.FILTERS[name][0]) for name in setup.filters]
    visited = [Position(setup.dark_frames, *bands[0], *places[0][:2], mode="DARK")]
    for band in bands:
        for polariser in instrument.POLARISERS if aot == "C05" else (np.nan,):
            for x, y, beam in places:
                last = visited[-1]
                here = Position(setup.frames, *band, x, y, beam, polariser)
                if (x, y) != (last.across, last.along):
                    middle = {"across": (x + last.across) / 2, "along": (y + last.along) / 2}
                    visited.append(here._replace(frames=setup.slew_frames, usable=False, **middle))
                visited.append(here)
    return [position for position in visited if position.frames]
