"""A run of simulated ISOPHOT observations, with their calibration and the truth."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from isodb.errors import UsageError
from isodb.schema.pht.instrument import FILTER_NAMES
from isodb.schema.values import Header
from isodb.settings import with_settings
from isodb.simulate.catalog import write_catalog
from isodb.simulate.orbit import REVOLUTION_SECONDS, slots
from isodb.simulate.pht import files, timeline
from isodb.simulate.pht.calibration import write_calibration, write_table
from isodb.simulate.pht.instrument import APERTURES, ARRAYS, DETECTOR_OF, detector
from isodb.simulate.pht.observation import PAUSE, Observation, observe, sky_flat, truth
from isodb.simulate.pht.setup import CHOPPING, LINES, MODES, Setup, Target
from isodb.simulate.request import Request, folders
from isodb.simulate.sky import random_source

AOTS = {
    "P03": Setup(filters="P_60"),
    "P04": Setup(mode="apertures", filters="P_60"),
    "P05": Setup(mode="absolute", filters="P_60", dwell=8.0, seconds=128.0),
    "P22": Setup(filters="C_100"),
    "P25": Setup(mode="absolute", filters="C_100", dwell=8.0, seconds=128.0),
    "P37": Setup(mode="sparse", filters="C_100"),
    "P40": Setup(point_seconds=64.0),
    "P50": Setup(mode="polarimetry", filters="P_25"),
    "P51": Setup(mode="polarimetry", filters="C_160"),
}
_LONGEST = REVOLUTION_SECONDS / 8
_MOST_VOLTS = 5e7


def check(setup: Setup, aot: str, default_filter: str) -> None:
    """Raise UsageError for a setting that this AOT cannot have."""
    bands = setup.filters.replace(",", " ").split()
    own = [name for name in FILTER_NAMES if name[:1] == default_filter[:1]]
    checks = (
        (setup.mode in MODES, f"mode is one of {', '.join(MODES)}"),
        (set(bands) <= set(own) and bool(bands) == bool(own), f"{aot} has the filters {', '.join(own) or 'none'}"),
        (bands or setup.mode in MODES[:3], "PHT-S stares, chops or rasters"),
        (setup.mode != "apertures" or default_filter[:1] == "P", "only PHT-P has apertures"),
        (setup.chopping in CHOPPING, f"chopping is one of {', '.join(CHOPPING)}"),
        (setup.beam in ("gaussian", "diffraction"), "beam is gaussian or diffraction"),
        (0 <= setup.late < 1 and setup.late_seconds > 0, "late is from 0 to under 1, and late_seconds is positive"),
        (setup.bits == 0 or 8 <= setup.bits <= 24, "bits is 0, or from 8 to 24"),
        (setup.aperture in APERTURES, "aperture is 1, 2 or 3"),
        (setup.format in ("fits", "parquet", "archive"), "format is fits, parquet or archive"),
        (setup.readouts in 2 ** np.arange(1, 8), "readouts is a power of 2, from 2 to 128"),
        (setup.reset_interval in 2.0 ** np.arange(-5, 4), "reset_interval is a power of 2, from 1/32 to 8"),
        (min(setup.seconds, setup.point_seconds, setup.dwell, setup.tail) > 0, "times must be positive"),
        (0.5 <= setup.heating <= 20 or (aot, setup.heating) == ("P32", 0), "heating is from 0.5 to 20 mW"),
        (0 <= setup.gaps <= 10_000, "gaps is from 0 to 10000"),
        (max(setup.seconds, setup.point_seconds) < _LONGEST, f"times must be under {_LONGEST:.0f} s"),
        (0 <= setup.flat_error < 0.3 and 0 <= setup.polarisation <= 1, "flat_error or polarisation is out of range"),
        (
            min(setup.flux, setup.size, setup.step, setup.background, setup.noise, setup.glitch_rate) >= 0,
            "flux, size, step, background, noise and glitch_rate cannot be negative",
        ),
    )
    for holds, cause in checks:
        if not holds:
            raise UsageError(cause)


def check_size(setup: Setup, seconds: float) -> None:
    """Raise UsageError if an observation of so many seconds would not fit into memory."""
    pixels = 9 if setup.filters else 128
    if seconds > _LONGEST or seconds / setup.reset_interval * setup.readouts * pixels > _MOST_VOLTS:
        raise UsageError(f"an observation of {seconds:.0f} s is too long for the simulator")


def raster_keywords(shape: tuple[int, int], steps: tuple[float, float]) -> Header:
    """The header keywords of a raster of (points, lines), with these steps in arcsec."""
    names = ("ATTRNPTS", "ATTRNLNS", "ATTRDPTS", "ATTRDLNS", "ATTRORIE", "ATTRROTA")
    return dict(zip(names, (*shape, *steps, 1, 0.0), strict=True))


def targets(
    request: Request, setup: Setup, spread: float
) -> Iterator[tuple[str, float, float, Target, np.random.Generator]]:
    """TDT, phase, roll, a target within `spread` arcsec of its intended position, and a generator, for each."""
    number = int(request.aot[1:])
    rng = np.random.default_rng([request.seed, number])
    for place, (tdt, phase) in enumerate(slots(request.count, request.revolution, request.seed + number, rng), 1):
        name = f"SIM {request.aot} {request.seed}-{place}"
        where = random_source(name, rng)
        (y, z) = rng.uniform(-spread, spread, 2)
        if setup.offset >= 0:
            y, z = setup.offset * np.cos(rng.uniform(0, 2 * np.pi) - np.array([0, np.pi / 2]))
        target = Target(
            name, where.ra, where.dec, setup.flux or round(rng.uniform(2, 8), 2), y=y, z=z, bands=setup.bands
        )
        yield tdt, phase, round(rng.uniform(0, 360), 2), target, np.random.default_rng([request.seed, int(tdt)])


def _sparse(whole: Observation) -> list[Observation]:
    """Three pointings, of which the first has the opening FCS measurement and the last the closing one."""
    dark, fcs, sky = whole.measurements[:3]
    step = 2 * timeline.raster_step(whole.setup, sky.band)
    seconds = whole.setup.seconds + 80 + 4 * PAUSE
    return [
        replace(
            whole,
            tdt=f"{whole.tdt[:6]}{(int(whole.tdt[6:]) + n) % 100:02d}",
            aot=f"P{37 + n}" if sky.detector in ARRAYS else f"P{17 + n}",
            phase=whole.phase + n * seconds / REVOLUTION_SECONDS,
            measurements=[dark, *[fcs] * (n == 0), replace(sky, y=sky.y + (n - 1) * step), *[fcs] * (n == 2)],
        )
        for n in range(3)
    ]


def _links(observations: Sequence[Observation]) -> Iterator[list[Any]]:
    for number, observation in enumerate(observations):
        own = list(enumerate(observation.measurements, 1))
        yield from ([observation.tdt, "background", "", n] for n, m in own if m.role == "background")
        if observation.setup.mode == "sparse":
            for other in observations[number - number % 3 :][:3]:
                if other.tdt != observation.tdt and any(m.role == "fcs" for m in other.measurements):
                    yield [observation.tdt, "responsivity", other.tdt, ""]
                if other.tdt != observation.tdt and number % 3 == 0:
                    yield [observation.tdt, "map", other.tdt, ""]


def write(request: Request, observations: Sequence[Observation], **put_in: Any) -> list[str]:
    """Write the observations with their calibration and truth, and return their TDTs."""
    setup = observations[0].setup
    names = {measurement.detector for observation in observations for measurement in observation.measurements}
    with folders(request.out) as (raw, cal):
        write_calibration(cal, names, request.drift, setup.beam)
        if links := list(_links(observations)):
            write_table(cal, "pht_links", "tdt role other_tdt other_measurement", links)
        if setup.format == "archive":
            files.write_decoding(cal, names)
        for observation in observations:
            columns, header = observe(observation, np.random.default_rng([request.seed, int(observation.tdt), 1]))
            if setup.format == "archive":
                files.write_archive(raw, observation.tdt, columns, header)
            else:
                files.write_plain(raw, observation.tdt, columns, header, setup.format == "parquet")
        rows = pa.Table.from_pylist([row for observation in observations for row in truth(observation)])
        pq.write_table(rows, request.out / "truth.parquet")
        sources = (observation.target for observation in observations)
        write_catalog(
            request.out / "iras.csv", sources, request.iras_ratio, np.random.default_rng([request.seed, 1983])
        )
        put_in |= {
            "sky_flat": {name: sky_flat(setup, detector(name)).tolist() for name in sorted(names)},
            "relative_dark_slope_per_revolution": request.dark_trend,
            "response_slope_per_hour": request.drift,
            "iso_over_iras": request.iras_ratio,
        }
        (request.out / "truth.json").write_text(json.dumps(put_in, indent=1) + "\n")
    return [observation.tdt for observation in observations]


def plan(request: Request) -> list[Observation]:
    """The requested observations."""
    usual = AOTS[request.aot]
    setup = with_settings(
        replace(usual, mode="raster") if request.raster != (1, 1) else usual, request.settings, request.aot
    )
    check(setup, request.aot, usual.filters)
    band = next(iter(setup.filters.replace(",", " ").split()), "")
    shape, keywords = request.raster, {}
    if setup.mode == "raster":
        side = 7 if DETECTOR_OF.get(band) in ARRAYS else 11
        shape = shape if shape != (1, 1) else (side, side) if band else (3, 1)
        setup = replace(setup, step=timeline.raster_step(setup, band))
        keywords = raster_keywords(shape, (setup.step, setup.step))
    elif shape != (1, 1):
        raise UsageError(f"the mode {setup.mode} takes no raster")
    check_size(setup, shape[0] * shape[1] * (setup.point_seconds if keywords else setup.seconds))
    observations = []
    for tdt, phase, roll, target, rng in targets(request, setup, 10.0 if keywords and band else 0.0):
        measurements = timeline.sequence(setup, shape, rng)
        whole = Observation(
            tdt, request.aot, phase, roll, setup, target, measurements, request.dark_trend, request.drift, keywords
        )
        observations += _sparse(whole) if setup.mode == "sparse" else [whole]
    return observations


def simulate(request: Request) -> list[str]:
    """Plan and write the requested observations, and return their TDTs."""
    return write(request, plan(request), **({} if AOTS[request.aot].filters else {"line_flux_per_jansky": LINES}))
