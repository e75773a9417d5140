"""Simulated ISOCAM observations in the plain input format, with the truth."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits
from astropy.table import Table

from isodb.errors import UsageError
from isodb.settings import with_settings
from isodb.simulate import orbit
from isodb.simulate.cam import detector, instrument, sky
from isodb.simulate.cam.setup import Position, Setup, positions
from isodb.simulate.request import Request, folders

_DEFAULTS = {"C01": Setup(), "C03": Setup(), "C04": Setup(filter="LW", frames=12), "C05": Setup()}
_MOST_FRAMES = 50_000
_TICKS = 50  # a second, so that a time unit of 0.14 s is whole


def _frame_table(setup: Setup, field: sky.Field, visited: list[Position]) -> fits.BinTableHDU:
    pointing, frames = sky.pointings(field, visited), [position.frames for position in visited]
    by_position = {
        **{name: [getattr(p, name) for p in visited] for name in ("mode", "usable", "filter", "beam", "polariser")},
        "wavelength": [p.wavelength if "CVF" in p.filter else np.nan for p in visited],
        **{"ra": pointing.ra.deg, "dec": pointing.dec.deg},
    }
    constant = {name: getattr(setup, name) for name in ("detector", "pfov", "integration_time", "gain", "accumulated")}
    columns = {
        "time": np.arange(sum(frames)) * setup.frame_seconds,
        **{name: np.full(sum(frames), value) for name, value in (constant | {"roll": field.roll}).items()},
        **{name: np.repeat(values, frames) for name, values in by_position.items()},
    }
    return fits.BinTableHDU(Table({name.upper(): values for name, values in columns.items()}), name="FRAMES")


def _write(path: Path, header: dict[str, Any], image: Any, reset: Any, table: fits.BinTableHDU, pairs: bool) -> None:
    hdus = [fits.PrimaryHDU(image), table]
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
    streams = np.random.default_rng([request.seed, int(tdt)]).spawn(8)
    for_sky, for_jitter, for_flat, for_dark, for_memory, for_hits, for_noise, for_reset = streams
    field, frames = sky.random_field(setup, request.raster, for_sky), [position.frames for position in visited]
    jitter = for_jitter.normal(0, setup.jitter, (sum(frames), 2))
    error = instrument.centred(1 + setup.flat_error * for_flat.standard_normal((32, 32)).clip(-4, 4))
    error[:, 0] *= 0.1 if setup.lens == "left" else 1
    flats = np.array([instrument.detector_flat(setup.detector, position.wavelength) for position in visited])
    flats *= instrument.optical_flat(setup.pfov) * error
    response = 1 - setup.settling * np.linspace(1, 0, sum(frames)) ** 2
    light = sky.light(field, setup, visited, jitter / setup.pfov)
    light *= np.repeat(flats.astype(np.float32), frames, axis=0) * response[:, None, None].astype(np.float32)

    library = instrument.dark(setup.detector, setup.integration_time)
    residual = library * request.dark_trend * (int(tdt[:3]) - 450)
    if setup.residual_dark != "none":
        residual += instrument.residual_dark(setup.integration_time, setup.residual_dark == "lines", for_dark)
    signal = detector.with_memory(light, setup, for_memory)
    noise = detector.noise(signal, setup) * setup.noise
    hits = detector.glitches(len(light), setup, for_hits) / np.float32(2 * setup.frame_seconds)
    signal = signal + (library + residual).astype(np.float32) + hits
    signal += noise * for_noise.standard_normal(light.shape, np.float32)

    start = int(phase * orbit.REVOLUTION_SECONDS) * _TICKS
    end, target = start + int(len(light) * setup.frame_seconds) * _TICKS, field.target
    header = orbit.observation_header(
        *(orbit.Clock(int(tdt[:3]), _TICKS), start, end, request.aot, f"SIM CAM {tdt}"),
        *(target.ra.deg, target.dec.deg, max(request.raster) > 1, 0.0),
    )
    table = _frame_table(setup, field, visited)
    _write(raw / f"camf{tdt}.fits", header, *detector.read_out(signal, setup, for_reset), table, setup.pairs)
    by_frame = {
        **{"tdt": [tdt] * len(light), "frame": np.arange(len(light)), "response": response},
        **{"jitter_x": jitter[:, 0], "jitter_y": jitter[:, 1]},
        **{"light": _rows(light), "glitch": _rows(hits), "noise": _rows(noise)},
    }
    stars = zip(field.stars.ra.deg, field.stars.dec.deg, field.fluxes, strict=True)
    return pa.table(by_frame), {
        "stars": [{"ra": ra, "dec": dec, "flux_mjy": flux} for ra, dec, flux in stars],
        "galaxy": {"ra": field.galaxy.ra.deg, "dec": field.galaxy.dec.deg, "sigma": sky.GALAXY_SIGMA * setup.pfov},
        "dark_level": np.delete(library + residual, [23] if setup.detector == "LW" else [], axis=1).mean(),
        "residual_dark": residual.round(6).ravel().tolist(),
        "flat": flats[-1].round(6).ravel().tolist(),
    }


def simulate(request: Request) -> list[str]:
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
        instrument.write_calibration(cal)
        writer = None
        for tdt, phase in slots:
            by_frame, truth[tdt] = _observe(raw, request, setup, visited, tdt, phase)
            writer = writer or pq.ParquetWriter(request.out / "truth.parquet", by_frame.schema, use_dictionary=False)
            writer.write_table(by_frame)
        assert writer is not None
        writer.close()
        (request.out / "truth.json").write_text(json.dumps({"settings": vars(setup), "observations": truth}) + "\n")
    return list(truth)
