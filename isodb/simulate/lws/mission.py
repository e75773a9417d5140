"""A simulated LWS mission: observations spread over the revolutions, with their calibration files and the truth."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.catalog import write_catalog
from isodb.simulate.fits import write_table
from isodb.simulate.lws import fabry_perot, optics, parallel
from isodb.simulate.lws.instrument import write_calibration
from isodb.simulate.lws.observation import simulate_observation
from isodb.simulate.lws.setup import Options, Setup
from isodb.simulate.orbit import BOOSTS, slots
from isodb.simulate.request import folders
from isodb.simulate.sky import CALIBRATORS, Source, random_source

AOTS = ("L01", "L02", "L03", "L04", parallel.AOT)
_RASTER_STEP = 50 / 3600  # deg


def _chosen(source: Source, aot: str, options: Options) -> Source:
    """A Fabry-Perot needs a bright source. The parallel mode's is in MJy/sr."""
    source = CALIBRATORS.get(options.source, source)
    usual = 40 if aot in fabry_perot.AOTS else 10 if aot == parallel.AOT else 1
    jansky = options.jansky or source.jansky * (1 if options.source in CALIBRATORS else usual)
    return replace(source, jansky=jansky, recession=options.recession)


def schedule(template: Setup, count: int, seed: int, revolution: int | None = None) -> list[Setup]:
    """Observations in runs of four between bias boosts. About a third return to an earlier target."""
    options = template.options
    count *= 4 if template.aot == parallel.AOT else 2 if options.background else 1
    rng = np.random.default_rng([seed, AOTS.index(template.aot)])
    sky = np.random.default_rng(seed)
    sources = [random_source(f"SIM {seed}-{number + 1}", sky) for number in range(-(-2 * count // 3))]
    setups: list[Setup] = []
    for number, (tdt, phase) in enumerate(
        slots(count, revolution, 2 * seed + (0, 1, 50, 51, 25)[AOTS.index(template.aot)], rng)
    ):
        velocity = round(rng.uniform(-28, 28), 2)
        source = _chosen(sources[number % len(sources)], template.aot, options)
        if options.background and number % 2:
            source = replace(setups[-1].source, name=setups[-1].source.name + " off", jansky=0)
        setups.append(replace(template, tdt=tdt, phase=phase, source=source, velocity=velocity))
    return parallel.arranged(setups) if template.aot == parallel.AOT else setups


def _put_in(setups: Sequence[Setup], iras_ratio: float) -> dict[str, object]:
    """What the studies and the line fits should find."""
    trends, first = setups[0].trends, setups[0]
    return {
        "dark_at_revolution_450": dict(zip(DETECTORS, trends.dark(450), strict=True)),
        "dark_slope_per_revolution": dict(zip(DETECTORS, trends.dark(451) - trends.dark(450), strict=True)),
        "response_slope_per_hour": trends.response_per_hour,
        "boost_phases": BOOSTS,
        "iso_over_iras": iras_ratio,
        "line_velocity": first.options.line_velocity if first.aot in fabry_perot.AOTS else first.source.recession,
        "line_fluxes": {setup.tdt: dict(setup.source.lines()) for setup in setups},
    }


def _write_tables(out: Path, cal: Path, setups: Sequence[Setup]) -> None:
    """What a user would know of these observations, and a calibrator's model."""
    options = setups[0].options
    tdts = [setup.tdt for setup in setups]
    if options.offset or options.extended or any(setup.aot in parallel.CODES for setup in setups):
        write_table(cal / "lws_beam.ecsv", optics.beam_table())
    if options.offset:
        write_table(cal / "lws_offsets.ecsv", {"tdt": tdts, "distance": [options.offset] * len(tdts)})
    if options.background:
        write_table(cal / "lws_off_positions.ecsv", {"tdt": tdts[::2], "other_tdt": tdts[1::2]})
    places = [
        (
            setup.tdt,
            point + 1,
            line + 1,
            setup.source.ra,
            setup.source.dec,
            *np.subtract((point, line), np.subtract(setup.raster, 1) / 2),
        )
        for setup in setups
        if setup.raster != (1, 1) and setup.aot in AOTS
        for point, line in np.ndindex(setup.raster)
    ]
    if places:
        tdt, point, line, ra, dec, east, north = map(np.array, zip(*places, strict=True))
        sky = {"ra": (ra + east * _RASTER_STEP / np.cos(np.deg2rad(dec))) % 360, "dec": dec + north * _RASTER_STEP}
        write_table(cal / "lws_raster.ecsv", {"tdt": tdt, "raster_point": point, "raster_line": line} | sky)
    if options.source in CALIBRATORS:
        at = np.geomspace(30, 230, 400)
        model = {"wavelength": at, "flux": setups[0].source.continuum(at)}
        write_table(out / "model.ecsv", model, {"wavelength": "um", "flux": "W cm-2 um-1"})


def write_mission(out: Path, setups: Sequence[Setup], seed: int, iras_ratio: float = 1.12) -> None:
    """Write `raw/`, `cal/`, `iras.csv`, `truth.parquet` and `truth.json`. Nothing is overwritten."""
    catalog = out / "iras.csv"
    trends = out / "truth.json"
    truth = out / "truth.parquet"
    with folders(out) as (raw, cal):
        write_calibration(cal, setups[0].options.miscalibrated)
        _write_tables(out, cal, setups)
        write_catalog(
            catalog,
            (setup.source for setup in setups if setup.source.jansky),
            iras_ratio,
            np.random.default_rng([seed, 1983]),
        )
        trends.write_text(json.dumps(_put_in(setups, iras_ratio), indent=1) + "\n")
        tables = (
            (parallel.simulate_samples if setup.aot in parallel.CODES else simulate_observation)(
                raw, setup, np.random.default_rng([seed, int(setup.tdt)])
            )
            for setup in setups
        )
        first = next(tables)
        with pq.ParquetWriter(truth, first.schema, compression="zstd") as writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)
