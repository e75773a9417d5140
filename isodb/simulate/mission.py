"""A simulated mission: observations spread over the revolutions, with their calibration files and the truth."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from isodb.errors import UsageError
from isodb.files.sources import PathLike
from isodb.schema.lws import DETECTORS
from isodb.settings import Settings, with_settings
from isodb.simulate import cam, pht
from isodb.simulate.catalog import write_catalog
from isodb.simulate.lws_detector import Effects
from isodb.simulate.lws_instrument import write_calibration
from isodb.simulate.lws_observation import Setup, Trends, simulate_observation
from isodb.simulate.orbit import BOOSTS, REVOLUTION_SECONDS, slots
from isodb.simulate.request import Request, folders
from isodb.simulate.sky import random_source

AOTS = ("L01", "L02")


def schedule(template: Setup, count: int, seed: int, revolution: int | None = None) -> list[Setup]:
    """Observations in runs of four between bias boosts. About a third return to an earlier target."""
    rng = np.random.default_rng([seed, AOTS.index(template.aot)])
    sky = np.random.default_rng(seed)
    sources = [random_source(f"SIM {seed}-{number + 1}", sky) for number in range(-(-2 * count // 3))]
    setups = []
    for number, (tdt, phase) in enumerate(slots(count, revolution, 2 * seed + AOTS.index(template.aot), rng)):
        velocity = round(rng.uniform(-28, 28), 2)
        setups.append(replace(template, tdt=tdt, phase=phase, source=sources[number % len(sources)], velocity=velocity))
    return setups


def _put_in(trends: Trends, iras_ratio: float) -> dict[str, object]:
    """What the studies should find."""
    return {
        "dark_at_revolution_450": dict(zip(DETECTORS, trends.dark(450), strict=True)),
        "dark_slope_per_revolution": dict(zip(DETECTORS, trends.dark(451) - trends.dark(450), strict=True)),
        "response_slope_per_hour": trends.response_per_hour,
        "boost_phases": BOOSTS,
        "iso_over_iras": iras_ratio,
    }


def write_mission(out: Path, setups: Sequence[Setup], seed: int, iras_ratio: float = 1.12) -> None:
    """Write `raw/`, `cal/`, `iras.csv`, `truth.parquet` and `truth.json`. Nothing is overwritten."""
    catalog, trends, truth = out / "iras.csv", out / "truth.json", out / "truth.parquet"
    with folders(out) as (raw, cal):
        write_calibration(cal)
        write_catalog(catalog, (setup.source for setup in setups), iras_ratio, np.random.default_rng([seed, 1983]))
        trends.write_text(json.dumps(_put_in(setups[0].trends, iras_ratio), indent=1) + "\n")
        tables = (simulate_observation(raw, setup, np.random.default_rng([seed, int(setup.tdt)])) for setup in setups)
        first = next(tables)
        with pq.ParquetWriter(truth, first.schema, compression="zstd") as writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)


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
    aot, others = aot.upper(), pht.SIMULATORS | cam.SIMULATORS
    ramps = scans * raster[0] * raster[1] * (24 if photometry else 253 if aot == "L01" else 63)
    checks = (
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
            aot in others or ramps * ramp_seconds < REVOLUTION_SECONDS / 2,
            "so many scans do not fit into one revolution",
        ),
    )
    for holds, cause in checks:
        if not holds:
            raise UsageError(cause)
    if aot in others:
        return others[aot](
            Request(Path(out), aot, count, seed, revolution, raster, dark_trend, drift, iras_ratio, settings or {})
        )
    template = Setup(
        aot=aot,
        scans=scans,
        readouts=round(88 * ramp_seconds),
        raster=raster,
        photometry=photometry,
        gaps=gaps,
        trends=Trends(dark_trend, drift),
        effects=with_settings(Effects(), settings or {}, aot),
    )
    setups = schedule(template, count, seed, revolution)
    write_mission(Path(out), setups, seed, iras_ratio)
    return [setup.tdt for setup in setups]
