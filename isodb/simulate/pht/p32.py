"""P32 maps: a raster with chopper sweeps, seen by detectors that follow Tuffs & Gabriel (2003), or fail to."""

from dataclasses import dataclass, replace
from functools import partial

import numba
import numpy as np

from isodb.errors import UsageError
from isodb.schema.pht.p32_model import PUBLISHED
from isodb.settings import with_settings
from isodb.simulate.pht import mission, timeline
from isodb.simulate.pht.detector import low_pass
from isodb.simulate.pht.instrument import DETECTOR_OF, Array, Detector, compressed
from isodb.simulate.pht.observation import Observation
from isodb.simulate.pht.setup import Setup
from isodb.simulate.request import Request

# Chopper positions, and in arcsec their spacing and the raster's steps along Y and Z.
_SWEEPS = {"C100": (13, 15.0, (90.0, 69.0)), "C200": (7, 31.0, (93.0, 92.0))}


@dataclass(frozen=True)
class Sweeping(Setup):
    """The settings of a P32 map."""

    mode: str = "raster"
    filters: str = "C_100"
    flux: float = 20.0
    point_seconds: float = 28.0
    dwell: float = 0.5
    tau12_sign: int = 1
    hook: float = 0.0  # overshoot, as a share of each step, that the paper's model lacks
    parameter_error: float = 0.0  # by which beta1, beta2, tau1 and tau2 exceed the published ones
    parameter_scatter: float = 0.0  # rms of a further error of each, in each pixel
    hook_seconds: float = 2.0
    slip: float = 0.0  # s for which the chopper stops, before the last line
    dark_first: bool = False  # a dark measurement comes before the paper's sequence of FCS, map and FCS


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _follow(target: Array, jump: Array, kept: Array, now: Array) -> Array:
    """The mean in each step of time of what jumps at its start, and then relaxes. `now` is updated."""
    seen = np.empty(target.shape)
    for i in range(len(target)):
        for pixel in range(target.shape[1]):
            lag = now[pixel] + jump[i, pixel] - target[i, pixel]
            seen[i, pixel] = target[i, pixel] + lag * (kept[i, pixel] - 1) / np.log(kept[i, pixel])
            now[pixel] = target[i, pixel] + lag * kept[i, pixel]
    return seen


def _respond(setup: Sweeping, signal: Array, own: Detector, interval: float, memory: list[Array]) -> Array:
    lit = compressed(signal)
    table = {name: np.array(values) for name, values in PUBLISHED[own.name].items()}
    if not setup.transients:
        return lit

    def law(name: str, sign: int, limits: tuple[float, float]) -> Array:
        """Within the limits that the solver has too, since the published laws leave any sensible range."""
        value = table[name + "0"] + table[name + "1"] * np.maximum(lit, 1e-3) ** (sign * table[name + "2"])
        scatter = np.random.default_rng([*name.encode(), round(1e6 * setup.parameter_scatter)]).normal(
            size=own.n_pixels
        )
        return np.clip(value * (1 + setup.parameter_error + setup.parameter_scatter * scatter), *limits)

    steps = np.diff(lit, axis=0, prepend=memory[2][None])
    fast_share = law("beta2", 1, (0.0, 0.9))
    slow_kept, fast_kept = (
        np.exp(-interval / law(*tau, (0.02, 1000.0))) for tau in (("tau1", -setup.tau12_sign), ("tau2", -1))
    )
    seen = _follow((1 - fast_share) * lit, law("beta1", 1, (0.05, 1.5)) * steps, slow_kept, memory[0])
    seen += _follow(fast_share * lit, 0 * steps, fast_kept, memory[1])
    followed = low_pass(lit, interval, setup.hook_seconds, memory[3])
    memory[2:] = lit[-1], followed[-1]
    return seen + setup.hook * (lit - followed)


def _slipped(setup: Sweeping, sky: timeline.Measurement) -> timeline.Measurement:
    index = np.arange(len(sky.step))
    late = np.clip(
        index - np.argmax(sky.line == sky.line.max()), 0, round(setup.slip / setup.reset_interval) * setup.readouts
    )
    return replace(sky, step=sky.step[index - late])


def plan(request: Request) -> list[Observation]:
    """The requested P32 maps."""
    setup = with_settings(Sweeping(), request.settings, "P32")
    mission.check(setup, "P32", "C")
    band, *others = setup.filters.replace(",", " ").split()
    if others or setup.mode != "raster" or abs(setup.tau12_sign) != 1 or abs(setup.parameter_error) > 0.5:
        raise UsageError("P32 takes one filter, mode=raster, a tau12_sign of 1 or -1, and a parameter_error up to 0.5")
    if setup.hook_seconds <= 0 or setup.slip < 0 or not 0 <= setup.parameter_scatter <= 0.3:
        raise UsageError("hook_seconds is positive, slip is not negative, and parameter_scatter is from 0 to 0.3")
    n_steps, spacing, steps = _SWEEPS[DETECTOR_OF[band]]
    steps = (steps[0], setup.step or steps[1])
    shape = request.raster if request.raster != (1, 1) else (5, 7)
    mission.check_size(setup, shape[0] * shape[1] * (setup.point_seconds + timeline.SLEW_SECONDS))
    observations = []
    for tdt, phase, roll, target, rng in mission.targets(request, setup, 10.0):
        sky = timeline.chop(setup, timeline.raster(setup, band, shape, steps, rng), tuple(range(1, n_steps + 1)))
        sky = _slipped(setup, sky)
        sky = replace(sky, throw=(sky.step - (n_steps + 1) / 2) * spacing)
        fcs = timeline.stare(setup, "fcs", band, timeline.FCS_SECONDS)
        own = replace(setup, heating=setup.heating or float(np.exp(rng.uniform(0.7, 2.0))))
        measurements = [timeline.stare(setup, "dark", band, timeline.DARK_SECONDS)] * setup.dark_first + [fcs, sky, fcs]
        details = (request.dark_trend, request.drift, mission.raster_keywords(shape, steps), partial(_respond, setup))
        observations.append(Observation(tdt, "P32", phase, roll, own, target, measurements, *details))
    return observations


def simulate(request: Request) -> list[str]:
    """Plan and write the requested P32 maps, and return their TDTs."""
    return mission.write(request, plan(request))
