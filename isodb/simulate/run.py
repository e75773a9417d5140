"""`simulate`: checks a request, and hands it to the AOT's simulator."""

from dataclasses import fields
from pathlib import Path

from isodb.errors import UsageError
from isodb.files.sources import PathLike
from isodb.settings import Settings, with_settings
from isodb.simulate import cam, pht, sws
from isodb.simulate.lws import fabry_perot as lws_fabry_perot
from isodb.simulate.lws import parallel as lws_parallel
from isodb.simulate.lws.detector import Effects
from isodb.simulate.lws.mission import AOTS, schedule, write_mission
from isodb.simulate.lws.setup import Options, Setup, Trends
from isodb.simulate.orbit import REVOLUTION_SECONDS
from isodb.simulate.request import Request
from isodb.simulate.sky import CALIBRATORS

_RAMPS = {"L01": 253, "L02": 63, "L03": 900, "L04": 230}  # in one scan of everything


def _require(*checks: tuple[object, str]) -> None:
    for holds, cause in checks:
        if not holds:
            raise UsageError(cause)


def _lws_settings(aot: str, settings: Settings) -> tuple[Options, Effects]:
    of_detectors = {name: settings[name] for name in settings.keys() & {field.name for field in fields(Effects)}}
    effects = with_settings(Effects(), of_detectors, aot)
    options = with_settings(Options(), {name: settings[name] for name in settings.keys() - of_detectors}, aot)
    sizes: tuple[float, ...] = (
        options.jansky,
        options.leak,
        options.offset,
        options.background,
        options.shift,
        options.line_width,
    )
    sizes += (options.wander, options.dark, options.idle)
    of_grating = options.transients or options.leak or options.background or options.recession
    _require(
        (options.source in ("dust", *CALIBRATORS), f"source is one of dust, {', '.join(CALIBRATORS)}"),
        (options.start in ("short", "long"), "start is short or long"),
        (min(*sizes, effects.glitch_rate, effects.shot_factor) >= 0 and effects.bias > 0, "a setting is negative"),
        (max(abs(options.fringes), abs(options.mismatch)) < 0.9, "fringes and mismatch must stay under 0.9"),
        (1 <= options.step <= 200 and 0 <= options.primes <= 2, "step runs from 1 to 200, and primes from 0 to 2"),
        (abs(options.line_velocity) <= 1000, "line_velocity is at most 1000 km/s"),
        (0 <= options.lag < 1 and options.lag_seconds > 0, "lag runs from 0 to 1, and lag_seconds is positive"),
        (-3000 <= options.recession <= 30_000, "recession runs from -3000 to 30000 km/s"),
        (
            not (options.products or options.spd) or aot != lws_parallel.AOT,
            "the parallel mode's products have no published layout",
        ),
        (not of_grating or aot not in (*lws_fabry_perot.AOTS, lws_parallel.AOT), "that setting is for the grating"),
    )
    return options, effects


def simulate(
    out: PathLike,
    aot: str = "L01",
    count: int = 1,
    seed: int = 0,
    *,
    revolution: int | None = None,
    scans: int = 4,
    ramp_seconds: float = 0.5,
    raster: tuple[int, int] = (1, 1),
    photometry: bool = False,
    gaps: int = 0,
    dark_trend: float = Trends.dark_per_revolution,
    drift: float = Trends.response_per_hour,
    iras_ratio: float = 1.12,
    settings: Settings | None = None,
) -> list[str]:
    """Write simulated raw files to `out/raw`, calibration to `out/cal`, a catalogue and the truth to `out`.

    The same arguments give the same files, and all runs share one calibration. `settings` are those of the
    AOT's own simulator. Returns the TDTs.
    """
    aot = aot.upper()
    others = sws.SIMULATORS | pht.SIMULATORS | cam.SIMULATORS
    ramps = scans * raster[0] * raster[1] * (24 if photometry else _RAMPS.get(aot, 0))
    _require(
        (aot in (*AOTS, *others), f"the simulator knows {', '.join([*AOTS, *others])}, not {aot}"),
        (aot in AOTS or (scans, ramp_seconds, gaps) == (4, 0.5, 0), "scans, ramp seconds and gaps are for LWS"),
        (min(count, scans, *raster) >= 1, "count, scans and the raster's sides must be at least 1"),
        (max(raster) <= 32, "a raster has at most 32 points to a side"),
        (min(seed, gaps) >= 0, "seed and gaps cannot be negative"),
        (revolution is None or 1 <= revolution <= 875, "revolutions run from 1 to 875"),
        (abs(dark_trend) < 2e-3 and 0 <= drift <= 1 and iras_ratio > 0, "a trend or the IRAS ratio is out of range"),
        (ramp_seconds in (0.25, 0.5), "ramps last 0.25 or 0.5 s"),
        (aot == "L02" or not photometry, "fixed-grating photometry is a mode of L02"),
        (
            ramps * ramp_seconds < REVOLUTION_SECONDS / 2,
            "so many scans do not fit into one revolution",
        ),
    )
    if aot in others:
        return others[aot](
            Request(Path(out), aot, count, seed, revolution, raster, dark_trend, drift, iras_ratio, settings or {})
        )
    options, effects = _lws_settings(aot, settings or {})
    template = Setup(
        step=options.step,
        options=options,
        aot=aot,
        scans=scans,
        readouts=round(88 * ramp_seconds),
        raster=raster,
        photometry=photometry,
        gaps=gaps,
        trends=Trends(dark_trend, drift),
        effects=effects,
    )
    setups = schedule(template, count, seed, revolution)
    write_mission(Path(out), setups, seed, iras_ratio)
    return [setup.tdt for setup in setups]
