"""Simulated SWS observations, as ESA's finished product SWAA. Bands are those of ISO Handbook V, table 2.1."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isodb.errors import UsageError
from isodb.settings import with_settings
from isodb.simulate.fits import write_product
from isodb.simulate.orbit import REVOLUTION_SECONDS, Clock, observation_header, slots
from isodb.simulate.request import Request, Simulator, folders
from isodb.simulate.sky import Source, random_source

Floats = NDArray[np.float64]

# First detector, order, aperture, range in um, and the resolving power at either end.
_BANDS = (
    (1, 4, 1, 2.38, 2.60, 1870, 2110),
    (1, 3, 1, 2.60, 3.02, 1470, 1750),
    (1, 3, 2, 3.02, 3.52, 1750, 2150),
    (1, 2, 2, 3.52, 4.08, 1290, 1540),
    (13, 2, 2, 4.08, 5.30, 1540, 2130),
    (13, 1, 2, 5.30, 7.00, 930, 1250),
    (13, 1, 3, 7.00, 12.0, 1250, 2450),
    (25, 2, 1, 12.0, 16.5, 1250, 1760),
    (25, 2, 2, 16.5, 19.5, 1760, 2380),
    (25, 1, 2, 19.5, 27.5, 980, 1270),
    (25, 1, 3, 27.5, 29.0, 1300, 1300),
    (37, 1, 3, 29.0, 45.2, 1020, 1630),
)
# Wavelength and equivalent width, in um.
_LINES = {4.05226: 0.01, 8.99138: 0.004, 10.51049: 0.02, 12.81354: 0.04, 15.55505: 0.03, 18.71303: 0.02, 33.48: 0.03}
_PER_ELEMENT = 1.5  # points of one detector's scan


@dataclass(frozen=True)
class Setup:
    """Each field is a setting of `isodb simulate --set`."""

    smear: float = 4.0  # factor by which an S01's speed widens the lines; an S02 has the full resolution
    noise: float = 0.03  # of a point, as a share of the continuum
    mismatch: float = 0.03  # rms between the gains of a band's detectors
    fringes: float = 0.0  # relative amplitude in band 3
    bad: float = 0.03  # share of points that are flagged, and wrong
    glitches: float = 0.005  # share that is wrong without a flag
    lines: float = 1.0  # factor on their strengths
    velocity: float = 20.0  # km/s


def continuum(source: Source, wavelength: Floats) -> Floats:
    """Jy: the source's dust, with a warmer component so that all bands have a signal."""
    return source.continuum(wavelength) * wavelength**2 / Source.JANSKY_AT_1_UM + source.jansky * wavelength / 300


def line_fluxes(source: Source, setup: Setup) -> dict[float, float]:
    """W cm-2, by rest wavelength in um."""
    at = np.array(list(_LINES))
    fluxes = setup.lines * np.array(list(_LINES.values())) * continuum(source, at) * Source.JANSKY_AT_1_UM / at**2
    return dict(zip(_LINES, fluxes.tolist(), strict=True))


def _sky(source: Source, setup: Setup, wavelength: Floats, power: Floats) -> Floats:
    sigma = wavelength / power / np.sqrt(8 * np.log(2))
    flux = continuum(source, wavelength)
    for rest, strength in line_fluxes(source, setup).items():
        offset = (wavelength - rest * (1 + setup.velocity / 299792.458)) / sigma
        flux += (
            strength * np.exp(-(offset**2) / 2) / (sigma * np.sqrt(2 * np.pi)) * wavelength**2 / Source.JANSKY_AT_1_UM
        )
    return flux


def _scans(
    source: Source, setup: Setup, number: int, span: tuple[float, float], smear: float, rng: np.random.Generator
) -> dict[str, Any]:
    """Up and down over part of a band, with its twelve detectors."""
    first, order, aperture, start, end, *powers = _BANDS[number]
    step = smear / max(powers) / _PER_ELEMENT
    grid = np.arange(np.log(span[0]), np.log(span[1]), step)
    detector = np.tile(np.arange(12), 2 * len(grid))
    direction = np.repeat([1, -1], 12 * len(grid))
    wavelength = np.exp(np.repeat(np.append(grid[::-1], grid), 12) + step * rng.random(12)[detector])
    flux = _sky(source, setup, wavelength, np.interp(wavelength, (start, end), powers) / smear)
    n = len(wavelength)
    gains = rng.normal(0, setup.mismatch, 12)
    flux *= (
        1 + (gains - gains.mean())[detector] + setup.fringes * (first == 25) * np.sin(2e4 * np.pi / wavelength / 1.8)
    )
    hits = rng.exponential(30, n) * (rng.random(n) < setup.glitches)
    flux += setup.noise * continuum(source, wavelength) * (rng.normal(size=n) + hits)
    # No data, out of limits, or several orders.
    flag = rng.choice([16, 8, 7 << 5], n) * (rng.random(n) < setup.bad)
    return {
        "SWAAWAVE": wavelength.astype("f4"),
        "SWAAFLUX": (flux * np.where(flag > 0, 0.9, 1) * (flag != 16)).astype("f4"),
        "SWAADETN": (first + detector).astype("i4"),
        "SWAALINE": np.full(n, number + 1, "i4"),
        "SWAASDIR": direction.astype("i4"),
        "SWAASCNT": np.ones(n, "i4"),
        "SWAASTAT": np.full(n, aperture, "i4"),
        "SWAAFLAG": (flag | order << 5 | 3 << 9).astype("i4"),
    }


def write_observation(folder: Path, tdt: str, phase: float, aot: str, source: Source, setup: Setup, seed: int) -> Path:
    """An S01 scans all bands and a little beyond, and an S02 eight resolution elements either side of each line."""
    rng = np.random.default_rng([seed, int(tdt)])
    if aot == "S01":
        spans = [(number, (band[3] / 1.02, band[4] * 1.02)) for number, band in enumerate(_BANDS)]
    else:
        spans = [
            (number, (at * (1 - 8 / band[5]), at * (1 + 8 / band[5])))
            for at in _LINES
            for number, band in enumerate(_BANDS)
            if band[3] <= at < band[4]
        ]
    parts = [_scans(source, setup, *span, setup.smear if aot == "S01" else 1, rng) for span in spans]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    clock = Clock(int(tdt[:3]), 24)
    start = round(phase * REVOLUTION_SECONDS) * 24
    columns["SWAAITK"] = (start + np.arange(len(columns["SWAAWAVE"])) // 12 * 12).astype("i4")
    end = int(columns["SWAAITK"][-1])
    header = observation_header(clock, start, end, aot, source.name, source.ra, source.dec, False, 0.0)
    return write_product(folder, f"SWAA{tdt}", header | {"INSTRUME": "SWS"}, columns)


def _simulate(request: Request) -> list[str]:
    setup = with_settings(Setup(), request.settings, request.aot)
    if not (1 <= setup.smear <= 10 and min(setup.noise, setup.mismatch, setup.bad, setup.glitches, setup.lines) >= 0):
        raise UsageError("smear runs from 1 to 10, and shares and strengths cannot be negative")
    rng = np.random.default_rng([request.seed, 5])
    sky = np.random.default_rng(request.seed)
    truth = {}
    with folders(request.out) as (raw, _):
        places = slots(request.count, request.revolution, 2 * request.seed + 70 + (request.aot == "S02"), rng)
        for number, (tdt, phase) in enumerate(places, 1):
            source = random_source(f"SIM {request.seed}-{number}", sky)
            write_observation(raw, tdt, phase, request.aot, source, setup, request.seed)
            at = np.geomspace(2.3, 46, 200)
            truth[tdt] = {
                "line_fluxes": line_fluxes(source, setup),
                "continuum": dict(zip(at.tolist(), continuum(source, at).tolist(), strict=True)),
            }
        (request.out / "truth.json").write_text(json.dumps(truth, indent=1) + "\n")
    return list(truth)


SIMULATORS: dict[str, Simulator] = {"S01": _simulate, "S02": _simulate}
