"""Simulated ISOCAM observations in the plain input format, with the truth."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

from isodb.errors import UsageError
from isodb.schema.values import Header
from isodb.settings import with_settings
from isodb.simulate import orbit
from isodb.simulate.cam import beam, detector, instrument, sky
from isodb.simulate.cam.setup import Position, Setup, positions
from isodb.simulate.request import Request, folders

_DEFAULTS = {"C01": Setup(), "C03": Setup(), "C04": Setup(filter="LW", frames=12), "C05": Setup()}
_MOST_FRAMES = 50_000
_TEMPERATURE = 3.7  # K
_TICKS = 50  # a second, so that a time unit of 0.14 s is whole


def _frame_table(setup: Setup, field: sky.Field, visited: list[Position], temperature: float) -> Table:
    pointing = sky.pointings(field, visited)
    if setup.offset_east or setup.offset_north:
        pointing = pointing.spherical_offsets_by(-setup.offset_east * u.arcsec, -setup.offset_north * u.arcsec)
    frames = [position.frames for position in visited]
    by_position = {
        **{name: [getattr(p, name) for p in visited] for name in ("mode", "usable", "filter", "beam", "polariser")},
        "wavelength": [p.wavelength if "CVF" in p.filter else np.nan for p in visited],
        "ra": pointing.ra.deg,
        "dec": pointing.dec.deg,
    }
    constant = {name: getattr(setup, name) for name in ("detector", "pfov", "integration_time", "gain", "accumulated")}
    constant |= {"temperature": temperature} if setup.dark_per_kelvin else {}
    columns = {
        "time": np.arange(sum(frames)) * setup.frame_seconds,
        **{name: np.full(sum(frames), value) for name, value in (constant | {"roll": field.roll}).items()},
        **{name: np.repeat(values, frames) for name, values in by_position.items()},
    }
    return Table({name.upper(): values for name, values in columns.items()})


def _write(path: Path, header: Header, image: Any, reset: Any, table: Table, pairs: bool) -> None:
    hdus = [fits.PrimaryHDU(image), fits.BinTableHDU(table, name="FRAMES")]
    if reset.shape != image.shape:
        hdus.append(fits.ImageHDU(reset, name="RESET"))
    else:
        hdus[0].data = np.stack([reset, image], axis=1) if pairs else image - reset
    known = {"ORIGIN": "SIMULATED", "TELESCOP": "ISO", "INSTRUME": "CAM", "FILENAME": path.stem.upper()}
    hdus[0].header.update(known | header)
    fits.HDUList(hdus).writeto(path)


def _rows(values: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(values.astype(np.float32).reshape(-1), 1024)


def _observe(
    raw: Path, request: Request, setup: Setup, visited: list[Position], tdt: str, phase: float
) -> tuple[pa.Table, dict[str, Any]]:
    """Writes the file, and returns the truth: by frame, and of the whole."""
    # Each effect has its own stream, so that switching one off leaves the others as they were.
    streams = np.random.default_rng([request.seed, int(tdt)]).spawn(11)
    for_sky, for_jitter, for_flat, for_dark, for_memory, for_hits, for_noise, for_reset = streams[:8]
    for_tails, for_losses, for_temperature = streams[8:]
    field = sky.random_field(setup, request.raster, for_sky)
    frames = [position.frames for position in visited]
    jitter = for_jitter.normal(0, setup.jitter, (sum(frames), 2))
    error = instrument.centred(1 + setup.flat_error * for_flat.standard_normal((32, 32)).clip(-4, 4))
    error[:, 0] *= 0.1 if setup.lens == "left" else 1
    flats = np.array([instrument.detector_flat(setup.detector, position.wavelength) for position in visited])
    flats *= instrument.optical_flat(setup.pfov) * error
    response = 1 - setup.settling * np.linspace(1, 0, sum(frames)) ** 2
    light = sky.light(field, setup, visited, jitter / setup.pfov)
    light *= np.repeat(flats.astype(np.float32), frames, axis=0) * response[:, None, None].astype(np.float32)

    library = instrument.dark(setup.detector, setup.integration_time)
    warmth = for_temperature.uniform(-0.1, 0.1)
    hours = (phase - 0.5) * orbit.REVOLUTION_SECONDS / 3600
    residual = library * request.dark_trend * (int(tdt[:3]) - 450)
    residual += library * (setup.dark_per_hour * hours + setup.dark_per_kelvin * warmth)
    if setup.residual_dark != "none":
        residual += instrument.residual_dark(setup.integration_time, setup.residual_dark == "lines", for_dark)
    before = light[0]
    if setup.start == "background":
        blank = replace(setup, galaxy=0)
        before = sky.light(field._replace(fluxes=0 * field.fluxes), blank, visited[:1], jitter)[0]
        before = before * flats[0] * response[0]
    signal = detector.with_memory(light, before, setup, for_memory)
    noise = detector.noise(signal, setup) * setup.noise
    hits = detector.glitches(len(light), setup, for_hits) / np.float32(2 * setup.frame_seconds)
    hits += detector.lasting_hits(signal, setup, for_tails)
    drift = detector.slow_drift(signal, np.repeat([p.mode == "OBS" for p in visited], frames), setup)
    signal = signal + (library + residual).astype(np.float32) + drift[:, None, None].astype(np.float32)
    highest = float(signal.max()) * setup.gain * setup.integration_time + setup.reset_level
    signal += hits
    signal += noise * for_noise.standard_normal(light.shape, np.float32)

    start = int(phase * orbit.REVOLUTION_SECONDS) * _TICKS
    end = start + int(len(light) * setup.frame_seconds) * _TICKS
    target = field.target
    header = orbit.observation_header(
        orbit.Clock(int(tdt[:3]), _TICKS),
        start,
        end,
        request.aot,
        f"SIM CAM {tdt}",
        target.ra.deg,
        target.dec.deg,
        max(request.raster) > 1,
        0.0,
    )
    kept = for_losses.random(len(light)) >= setup.lost
    table = _frame_table(setup, field, visited, _TEMPERATURE + warmth)
    image, reset = detector.read_out(signal, setup, for_reset)
    _write(raw / f"camf{tdt}.fits", header, image[kept], reset[kept], table[kept], setup.pairs)
    by_frame = {
        "tdt": [tdt] * len(light),
        "frame": np.arange(len(light)),
        "response": response,
        "drift": drift,
        "lost": ~kept,
        "jitter_x": jitter[:, 0],
        "jitter_y": jitter[:, 1],
        "light": _rows(light),
        "glitch": _rows(hits),
        "noise": _rows(noise),
    }
    stars = zip(
        field.stars.ra.deg, field.stars.dec.deg, field.fluxes, sky.star_pixels(field, setup, visited), strict=True
    )
    return pa.table(by_frame), {
        "stars": [{"ra": ra, "dec": dec, "flux_mjy": flux, "pixels": pixels} for ra, dec, flux, pixels in stars],
        "highest_adu": highest,
        "galaxy": {"ra": field.galaxy.ra.deg, "dec": field.galaxy.dec.deg, "sigma": sky.GALAXY_SIGMA * setup.pfov},
        "dark_level": np.delete(library + residual, [23] if setup.detector == "LW" else [], axis=1).mean(),
        "residual_dark": residual.round(6).ravel().tolist(),
        "flat": flats[-1].round(6).ravel().tolist(),
    }


def simulate(request: Request) -> list[str]:
    """Write the requested observations with their calibration and truth, and return their TDTs."""
    setup = with_settings(_DEFAULTS[request.aot], request.settings, request.aot)
    setup.check(request.aot)
    if request.aot == "C03" and request.raster != (1, 1):
        raise UsageError("a beam switch has no raster")
    visited = positions(setup, request.aot, request.raster)
    if sum(position.frames for position in visited) > _MOST_FRAMES:
        raise UsageError(f"an observation can have at most {_MOST_FRAMES} frames")
    number = int(request.aot[1:])
    slots = orbit.slots(
        request.count,
        request.revolution,
        10 * request.seed + number,
        np.random.default_rng([request.seed, 60 + number]),
    )
    truth: dict[str, Any] = {}
    with folders(request.out) as (raw, cal):
        instrument.write_calibration(cal, beam.GAUSSIAN_SIGMA if setup.beam == "gaussian" else None)
        writer = None
        for tdt, phase in slots:
            by_frame, truth[tdt] = _observe(raw, request, setup, visited, tdt, phase)
            writer = writer or pq.ParquetWriter(request.out / "truth.parquet", by_frame.schema, use_dictionary=False)
            writer.write_table(by_frame)
        assert writer is not None
        writer.close()
        (request.out / "truth.json").write_text(json.dumps({"settings": vars(setup), "observations": truth}) + "\n")
    return list(truth)
