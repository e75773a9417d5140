"""ISOPHOT and P32 observations drawn at random. The result is `total_flux`, or for PHT-S every eighth pixel.

The modes take turns: staring with an off position, chopping (rectangular, triangular, sawtooth), rasters, mini-maps
(2 x 2, 3 x 3 and 4 x 2 on C200, 3 x 3 on C100, and nodding), P32 and, half as often as those, PHT-S.

| Drawn for all | Range |
|---|---|
| Filter | P_25, P_60, P_100, C_60, C_100, C_160 |
| Beam | Gaussian, or the telescope's diffraction pattern |
| Source | Blank for one in seven; else 0.2 to 12 Jy at 100 um, and for P32 1 to 60 Jy; on maps up to 10 arcsec off |
| Sky | 2 to 40 MJy/sr |
| Time | 16 to 64 s; 4 to 12 s at a raster point; 2 to 4 sweeps at a pointing of P32 |
| Raster | 5 x 5 to 7 x 7, at 0.4 to 1.2 pixels |
| Noise | 0.05 to 1.5 times the usual; 12 bits for every second; 0.02 to 0.15 glitches a second |

Those are sound. Every second observation also has one trouble:

| Trouble | Range |
|---|---|
| Slow detector | 10 to 35% of a step comes late, with 3 to 15 s |
| Saturation | 30 to 500 Jy; for P32, 100 to 300 Jy |
| Lost data | 3 to 12 gaps, and a raster's central point |
| Glitches | 0.3 to 0.8 a second, with tails of 1 to 3 s |
| Extended | A sigma of 0.2 to 1 pixel: on maps, and with C100. One aperture or C200 alone cannot tell |
| Off centre | 0.3 to 0.8 pixel: on maps, and with the arrays |
| Neighbour | 0.3 to 2 times as bright, 1.2 to 3 pixels away, on maps |
| Coarse raster | 1.2 to 1.6 pixels; P32's rows at 1.5 to 3 pitches |
| Flat field | 2 to 6% between the pixels of a map |
| PHT-S | PAH bands of 1 to 4 times the continuum, whose lines count too |
| P32's detector | Parameters off by up to 15% in all pixels and 10% in each, and a hook of up to 15% with 1 to 5 s |
| P32's others | The other sign of tau12; a chopper that stops for 0.5 to 3 s; a last rise of 0.7 to 0.9 |

The simulator's calibration tables are exact, so the errors that they state (`flux_sys_err`) are not counted.
Those of PHT-S are approximations, like the real ones, and there they are.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from isodb import Archive
from isodb.simulate.orbit import slots
from isodb.simulate.pht import mission, p32
from isodb.simulate.pht.instrument import APERTURES, ARRAYS, DETECTOR_OF
from isodb.simulate.pht.setup import LINES
from isodb.simulate.request import Request
from support.surveys import Result

MODES = ("staring", "chopped", "raster", "mini-map", "P32", "PHT-S", "staring", "chopped", "raster", "mini-map", "P32")
BEAMS = ("gaussian", "diffraction")
MINI_MAPS = (
    ("C_160", (2, 2), 92),
    ("C_160", (3, 3), 92),
    ("C_160", (3, 3), 46),
    ("C_160", (4, 2), 92),
    ("C_100", (3, 3), 46),
    ("C_100", (3, 1), 180),
    ("P_60", (3, 1), 180),
)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pixel_of(band, aperture):
    return ARRAYS[DETECTOR_OF[band]][1] if band[:1] == "C" else APERTURES[aperture][0]


def sound(mode, rng):
    """The AOT, raster and settings of an observation with nothing wrong."""
    band = str(rng.choice(["P_25", "P_60", "P_100", "C_60", "C_100", "C_100", "C_160", "C_160"]))
    own = {
        "flux": 1e-6 if rng.random() < 1 / 7 else between(rng, *((1, 60) if mode == "P32" else (0.2, 12))),
        "background": between(rng, 2, 40),
        "noise": between(rng, 0.05, 1.5),
        "bits": int(rng.choice([0, 12])),
        "glitch_rate": between(rng, 0.02, 0.15),
        "aperture": int(rng.integers(1, 4)),
        "seconds": int(rng.choice([16, 32, 64])),
        "point_seconds": int(rng.choice([4, 8, 12])),
    }
    shape = (1, 1)
    if mode == "PHT-S":
        return "P40", shape, own | {"mode": str(rng.choice(["staring", "chopped"])), "readouts": 16, "seconds": 32}
    if mode == "P32":
        band = str(rng.choice(["C_100", "C_160"]))
        sweep = 6.5 if band == "C_100" else 3.5
        return (
            "P32",
            (3, 5),
            own
            | {
                "filters": band,
                "point_seconds": sweep * int(rng.integers(2, 5)) + 0.5,
                "reset_interval": 0.125,
                "readouts": 4,
            },
        )
    if mode == "chopped":
        own |= {"mode": "chopped", "chopping": str(rng.choice(["rectangular", "triangular", "sawtooth"]))}
    elif mode == "raster":
        shape = tuple(rng.integers(5, 8, 2).tolist())
        own["step"] = rng.uniform(0.4, 1.2) * pixel_of(band, own["aperture"])
    elif mode == "mini-map":
        band, shape, own["step"] = MINI_MAPS[rng.integers(len(MINI_MAPS))]
        own |= {"point_seconds": 2 * own["point_seconds"], "offset": rng.uniform(0, 5)}
    return "P22" if band[0] == "C" else "P03", shape, own | {"filters": band}


def trouble(mode, own, rng):
    """The settings that one thing wrong changes."""
    band = own.get("filters", "P_25")
    pixel = pixel_of(band, own["aperture"])
    is_map = mode in ("raster", "mini-map", "P32")
    options = [
        {"gaps": int(rng.integers(3, 13)), "lose_peak": mode == "raster"},
        {"glitch_rate": rng.uniform(0.3, 0.8), "tail": rng.uniform(1, 3)},
    ]
    if mode == "PHT-S":
        options += [{"bands": rng.uniform(1, 4)}] * 2
    elif mode == "P32":
        detector = {"parameter_error": rng.uniform(-0.15, 0.15), "parameter_scatter": rng.uniform(0, 0.1)}
        options += [detector | {"hook": rng.uniform(0, 0.15), "hook_seconds": between(rng, 1, 5)}] * 6
        options += [{"tau12_sign": -1}, {"slip": rng.uniform(0.5, 3)}, {"last_rise": rng.uniform(0.7, 0.9)}]
        options += [{"flux": between(rng, 100, 300)}, {"step": rng.uniform(1.5, 3) * ARRAYS[DETECTOR_OF[band]][2]}]
    else:
        options += [{"late": rng.uniform(0.1, 0.35), "late_seconds": between(rng, 3, 15)}] * 2
        options += [{"flux": between(rng, 30, 500)}]
    if mode in ("raster", "P32") or DETECTOR_OF[band] == "C100" or (is_map and band[0] == "C"):
        options.append({"size": rng.uniform(0.2, 1) * pixel})
    if mode in ("raster", "P32") or band[0] == "C":
        options.append({"offset": rng.uniform(0.3, 0.8) * pixel})
    if mode in ("raster", "P32"):
        options.append({"neighbour": between(rng, 0.3, 2), "neighbour_offset": rng.uniform(1.2, 3) * pixel})
    if mode == "raster":
        options.append({"step": rng.uniform(1.2, 1.6) * pixel})
    if is_map and band[0] == "C":
        options.append({"flat_error": rng.uniform(0.02, 0.06)})
    return options[rng.integers(len(options))]


def described(settings):
    return " ".join(
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}" for name, value in settings.items()
    )


def drawn(folder, count, seed):
    """By beam: the request, and each observation with its mode and its trouble."""
    rng = np.random.default_rng([seed, 19])
    found = {beam: [] for beam in BEAMS}
    for number, (tdt, phase) in enumerate(slots(count, None, 1, rng)):
        mode, beam = MODES[number % len(MODES)], str(rng.choice(BEAMS))
        aot, shape, own = sound(mode, rng)
        wrong = trouble(mode, own, rng) if rng.random() < 0.5 else {}
        settings = own | wrong | {"beam": beam, "format": "parquet"}
        request = Request(folder / beam, aot, 1, 1000 * seed + number, None, shape, 0.0, 0.02, 1.0, settings)
        (observation,) = (p32 if aot == "P32" else mission).plan(request)
        note = f"{shape} {described(own | {'beam': beam})}; trouble: {described(wrong)}"
        found[beam].append((replace(observation, tdt=tdt, phase=phase), mode, not wrong, note))
    return found


def results_of(archive, truth, observations):
    fluxes = archive.sql("FROM pht_photometry WHERE method IS DISTINCT FROM 'uncorrected'").polars()
    points = archive.sql("FROM pht_spectra").polars()
    lines = archive.sql("FROM pht_lines").polars()
    for observation, mode, is_sound, note in observations:
        tdt, name = observation.tdt, f"ISOPHOT {mode}" if mode[0] != "P" else mode
        own = truth.filter(tdt=tdt)
        if mode == "PHT-S":
            rows = own.filter(pl.col("pixel") % 8 == 4).join(points, on=["tdt", "measurement", "pixel"], how="left")
            found = rows.select(
                "flux_right", (pl.col("flux_err") ** 2 + pl.col("flux_sys_err") ** 2).sqrt(), "flux", "problems"
            ).rows()
            for at, power in LINES.items() if observation.setup.bands else ():
                near = lines.filter(
                    (pl.col("wavelength") - at).abs() < 0.04, tdt=tdt, measurement=own["measurement"][0]
                )
                value, error, problems = near.select("flux", "flux_err", "problems").row(0) if len(near) else [None] * 3
                found.append((value, error, power * observation.target.jansky, problems))
        else:
            rows = own.join(fluxes, on=["tdt", "measurement"], how="left")
            found = rows.select(pl.when("valid").then("total_flux"), "total_flux_err", "flux", "problems").rows()
        yield from (Result(name, tdt, *row, is_sound, note) for row in found)


def run(folder, count, seed):
    results = []
    for beam, observations in drawn(folder, count, seed).items():
        if observations:
            request = Request(folder / beam, "P22", 1, seed, None, (1, 1), 0.0, 0.02, 1.0, {})
            mission.write(request, [own[0] for own in observations])
            archive = Archive(folder / beam / "archive")
            assert not archive.ingest(folder / beam / "raw").failed
            assert not archive.cal_import("sim", folder / beam / "cal").failed
            archive.process(workers=1)
            results += results_of(archive, pl.read_parquet(folder / beam / "truth.parquet"), observations)
    return results
