"""Simulated parallel rasters and serendipity slews over a smooth cloud, among prime observations with flashes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.fits import write_product
from isodb.simulate.lws import instrument as lws
from isodb.simulate.lws.instrument import Floats
from isodb.simulate.lws.optics import per_brightness
from isodb.simulate.lws.setup import Setup
from isodb.simulate.orbit import REVOLUTION_SECONDS, Clock, observation_header

AOT = "PARALLEL"
CODES = {"L//": "LPSP", "LSS": "LSSP"}  # by the AOT of a setup
PEAK = (70.0, -40.0)  # arcsec east and north of the target
_WIDTH, _SPACING = 150.0, 60.0  # arcsec: the cloud's sigma, and the raster's step
_REST = np.array([[46.222, 56.2033, 66.1173, 75.6989, 84.7977, 102.425, 122.218, 141.809, 160.554, 177.971]])  # um
_TICKS = 2**14
_STARE, _MOVE = 20, 4  # samples, one a second


def arranged(setups: list[Setup]) -> list[Setup]:
    """Of each run of four, make a prime observation, a raster, a slew and a second prime observation.

    Half revolutions differ in response. Prime observations that `primes` leaves out move to the next revolutions.
    """
    found = []
    for start in range(0, len(setups), 4):
        first, raster, slew, last = setups[start : start + 4]
        own = replace(first.trends, response_offset=0.04 * np.cos(first.revolution))
        primes = [replace(setup, aot="L02", photometry=True, scans=1, raster=(1, 1)) for setup in (first, last)]
        found += [replace(prime, trends=own) for prime in primes[: first.options.primes]]
        found += [replace(raster, aot="L//", trends=own), replace(slew, aot="LSS", trends=own, source=raster.source)]
        for later in (1, 2) if first.options.primes < 2 else ():
            found += [replace(prime, tdt=f"{(prime.revolution + later) % 876:03d}{prime.tdt[3:]}") for prime in primes]
    return found


def cloud(east: Floats, north: Floats) -> Floats:
    """Relative brightness at offsets in arcsec."""
    return 0.5 + np.exp(-0.5 * ((east - PEAK[0]) ** 2 + (north - PEAK[1]) ** 2) / _WIDTH**2)


def _track(setup: Setup) -> tuple[Floats, Floats, np.ndarray, np.ndarray]:
    """Offsets east and north, whether the satellite rests, and the raster's counters, for each sample."""
    if setup.aot == "LSS":
        east = np.append(np.linspace(-1500, 0, 150, endpoint=False), np.zeros(_STARE))
        return east, east / 3, east == 0, np.ones((len(east), 2), int)
    points, lines = (9, 7) if setup.raster == (1, 1) else setup.raster
    line, point = np.divmod(np.arange(points * lines), points)
    place, within = np.divmod(np.arange(len(line) * (_STARE + _MOVE) - _MOVE), _STARE + _MOVE)
    progress = place + np.maximum(within - _STARE + 1, 0) / (_MOVE + 1)
    east, north = (np.interp(progress, np.arange(len(line)), _SPACING * (n - n.mean())) for n in (point, line))
    return east, north, within < _STARE, np.stack([point[place], line[place]], axis=1) + 1


def simulate_samples(folder: Path, setup: Setup, rng: np.random.Generator) -> pa.Table:
    """Write LPSP or LSSP. Returns the truth, whose `flux` is that of a point source with the same signal."""
    east, north, at_rest, raster = _track(setup)
    source, n = setup.source, len(east)
    itk = (round(setup.phase * REVOLUTION_SECONDS) + np.arange(n)) * _TICKS
    flux = cloud(east, north)[:, None] * source.continuum(_REST) * per_brightness(_REST)
    response = setup.trends.response(itk / _TICKS / REVOLUTION_SECONDS)
    sensitivity = lws.spectral_response(_REST) * lws.BANDWIDTH
    dark = 0.85 * lws.DARK
    current = dark + response * sensitivity * flux
    noise = np.hypot(2 * lws.READ_NOISE * lws.CAPACITANCE, np.sqrt(setup.effects.shot_factor * 1.6e-19 * current))
    glitch = rng.random(current.shape) < setup.effects.glitch_rate / 3
    measured = current + noise * (rng.standard_normal(current.shape) + glitch * rng.uniform(10, 200, current.shape))
    flagged = glitch & (rng.random(current.shape) < 0.5)

    clock = Clock(setup.revolution, _TICKS)
    jitter = rng.normal(0, 0.5, (2, n))
    dec = source.dec + (north + jitter[1]) / 3600
    columns = {
        "GPSCTKEY": itk.astype("i4"),
        "GPSCRPID": raster.astype("u1"),
        "GPSCFILL": np.zeros(n, "i2"),
        "UTK": clock.utk(itk).astype("i4"),
        "LWINTKEY": (itk // _TICKS - 10_000).astype("i4"),
        "FLUX": measured.astype("f4"),
        "PROCFLGS": flagged.astype("i2"),
        "OTF": at_rest.astype("i2"),
        "STABLE": at_rest.astype("i2"),
        "RA": (source.ra + (east + jitter[0]) / 3600 / np.cos(np.deg2rad(dec))) % 360,
        "DEC": dec,
        "ROLL": np.full(n, 30.0),
    }
    place = (source.name, source.ra, source.dec, setup.aot == "L//", setup.velocity)
    write_product(
        folder,
        CODES[setup.aot] + setup.tdt,
        observation_header(clock, int(itk[0]), int(itk[-1]), "L//", *place),
        columns,
    )
    truth = {
        "tdt": np.array(setup.tdt),
        "itk": itk[:, None],
        "detector": np.array(DETECTORS),
        "wavelength": _REST,
        "flux": flux,
        "noise": noise / response / sensitivity,
        "photocurrent": current,
        "dark": dark,
        "response": response,
        "glitch": glitch,
        "nominal": np.array(True),
    }
    table = pa.table({name: np.broadcast_to(values, flux.shape).ravel() for name, values in truth.items()})
    return table.replace_schema_metadata({"ORIGIN": "SIMULATED"})
