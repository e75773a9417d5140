"""ISOCAM observations at random: stars in the source list, and in an aperture on the map.

Half are rasters of 2 x 2 to 4 x 4 pointings with steps of 2.3 to 14 pixels, a quarter stares, 15% beam switches
and 10% CVF scans. All four lenses, four LW filters and SW1, integrations of 0.28 to 10.08 s and all gains occur.
A raster position has 2 to 30 frames and a stare 8 to 120. The brightest star has 1 to 1,000 mJy, lies anywhere
within 9 pixels of the target, and is missing in one field of 12. The sky has 1.5 to 12 MJy/sr at 6.7 um.

The beam is an Airy pattern of a band 20 to 60% wide, blurred by up to 0.05 arcsec per um, and the jitter is 0.05 to
0.3 arcsec. The memory is Fouks and Schubert's (55%; beta 0.5 to 0.62, lambda 400 to 900, with up to 3% and 9% between
pixels), the paper's (30%), or one that follows neither. There are 20 to 80 glitched pixels in 5 s, and in most
observations up to 0.3 faders and 0.1 dippers a second. Some have a slow drift of up to 10%, a flat that is up to 2%
off, a residual dark, up to 15% of lost frames, or no frames from before the source came into view.

An observation is sound if it has five frames a position, a known start, one of the two models of memory, and no
saturation. A star is sound if it has no neighbour, and two pointings (or all) saw it clear of edges and dead pixels.
"""

import json

import numpy as np

from isodb import Archive
from isodb.simulate import simulate
from support.surveys import Result

WAVELENGTHS = {"LW2": 6.7, "LW3": 14.3, "LW7": 9.6, "LW10": 12.0, "SW1": 3.6}
SENSITIVITIES = {"LW2": 2.33, "LW3": 2.0, "LW7": 1.3, "LW10": 4.2, "SW1": 0.4}
MODES = {"Raster": 0.5, "Stare": 0.25, "Beam switch": 0.15, "CVF scan": 0.1}
PER_ARCHIVE = 600  # each has a revolution of its own, and the mission had 875
DUE = 15  # sigmas, from which a star must be in the list


def draw(random):
    """The mode, the AOT, the raster and the simulator's settings."""

    def one_of(choices):
        return list(choices)[random.choice(len(choices), p=list(choices.values()))]

    def logarithmic(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def at_times(share, highest):
        return random.uniform(0, highest) * (random.random() < share)

    mode = one_of(MODES)
    name = one_of({"LW2": 0.4, "LW3": 0.3, "LW7": 0.1, "LW10": 0.15, "SW1": 0.05})
    name = "LW2" if mode == "CVF scan" else name
    pfov = one_of({1.5: 0.15, 3.0: 0.3, 6.0: 0.5, 12.0: 0.05})
    background = logarithmic(1.5, 12)
    seconds = one_of({0.28: 0.1, 2.1: 0.35, 5.04: 0.45, 10.08: 0.1})
    seconds = one_of({2.1: 0.5, 6.02: 0.5}) if name == "SW1" else seconds
    gain = one_of({1: 0.35, 2: 0.55, 4: 0.1})
    sky = background * (WAVELENGTHS[name] / 6.7) ** 1.5 * 0.0235 * pfov**2 * SENSITIVITIES[name]
    if sky * seconds * gain > 1500:  # no observer let the background fill the wells
        seconds, gain = (2.1, 1) if sky < 700 else (0.28, 1)
    is_first = random.random() < 0.5
    settings = {
        "filter": name,
        "pfov": pfov,
        "integration_time": seconds,
        "gain": gain,
        "accumulated": 4 if seconds == 0.28 else 1,
        "frames": round(logarithmic(8, 120) if mode == "Stare" else logarithmic(2, 30)),
        "dark_frames": 10 * (random.random() < 0.25),
        "slew_frames": int(random.integers(0, 4)),
        "step": random.uniform(2.3, 14),
        "cycles": int(random.integers(2, 4)),
        "pairs": bool(random.random() < 0.5),
        "reset_level": random.uniform(300, 600),
        "reset_noise": one_of({0: 0.5, 20: 0.5}),
        "background": background,
        "source": logarithmic(1, 1000) * (random.random() > 1 / 12),
        "stars": int(random.integers(0, 5)),
        "scatter": 9.0,
        "galaxy": at_times(0.3, 20),
        "beam": "airy",
        "bandwidth": random.uniform(0.2, 0.6),
        "blur": random.uniform(0, 0.05) * WAVELENGTHS[name],
        "jitter": random.uniform(0.05, 0.3),
        "memory": one_of({"fouks_schubert": 0.55, "paper": 0.3, "lagging": 0.15}),
        "fouks_beta": random.uniform(0.5, 0.62),
        "fouks_lambda": logarithmic(400, 900),
        "fouks_spread": random.uniform(0, 0.03),
        "start": "background" if is_first else "settled",
        "hits": random.uniform(20, 80),
        "faders": at_times(0.7, 0.3),
        "dippers": at_times(0.7, 0.1),
        "drift": at_times(0.4, 0.1),
        "flat_error": at_times(0.4, 0.02),
        "residual_dark": "lines" if random.random() < 0.2 and seconds > 1 and name != "SW1" else "none",
        "lost": at_times(0.15, 0.15),
    }
    if mode == "CVF scan":
        settings |= {"filter": "LW", "cvf_steps": 8, "source": 10 * settings["source"]}
    raster = tuple(random.integers(2, 5, 2).tolist()) if mode == "Raster" else (1, 1)
    return mode, {"Beam switch": "C03", "CVF scan": "C04"}.get(mode, "C01"), raster, settings


def _apart(first, second):
    east = ((first["ra"] - second["ra"] + 180) % 360 - 180) * np.cos(np.radians(first["dec"]))
    return 3600 * np.hypot(east, first["dec"] - second["dec"])


def _spectrum(wavelength, is_scan):
    bands = sum(0.8 / (1 + ((wavelength - centre) / 0.3) ** 2) for centre in (7.7, 11.3))
    return (wavelength / 6.7) ** 0.5 * (1 + bands * is_scan)


def _is_clear(star, truth, settings, mode, margin, room):
    """Seen `margin` pixels clear of the edges and the dead column, and with no other source within `room` pixels."""
    x, y = np.reshape(star["pixels"], (-1, 2)).T
    whole = (np.maximum(abs(x - 15.5), abs(y - 15.5)) < 16 - margin) & (abs(x - 23) > margin + 0.5)
    is_alone = all(_apart(star, other) > room * settings["pfov"] for other in truth["stars"] if other is not star)
    is_alone &= not settings["galaxy"] or _apart(star, truth["galaxy"]) > (room + 8) * settings["pfov"]
    return bool(is_alone and whole.sum() >= (2 if mode == "Raster" else 1))


def _sky(settings):
    """The background in ADU/G/s; for a CVF, about its lowest."""
    wavelength, sensitivity = WAVELENGTHS.get(settings["filter"], 6.7), SENSITIVITIES.get(settings["filter"], 0.4)
    return settings["background"] * (wavelength / 6.7) ** 1.5 * 0.0235 * settings["pfov"] ** 2 * sensitivity


def _sigmas(flux, star, settings):
    """A low estimate of a star's significance, from the read noise, the photon noise and the errors of the flat."""
    name, pfov = settings["filter"], settings["pfov"]
    seconds = settings["integration_time"] * settings["accumulated"]
    sky = _sky(settings)
    variance = (settings["accumulated"] * 180**2 + 240 * sky * seconds) / (0.55 * 240 * seconds) ** 2
    pattern = (settings["flat_error"] * sky) ** 2 + (0.6 / seconds * (settings["residual_dark"] != "none")) ** 2
    pixels = 3 + 5 * (0.344 * WAVELENGTHS[name] / pfov) ** 2
    noise = np.sqrt(pixels * (2 * variance / settings["frames"] + pattern) / max(len(star["pixels"]), 1e-9))
    return flux * SENSITIVITIES[name] / noise


def _listed(rows, tdt, mode, settings, truth, is_sound):
    """Each star that is due or found, and each source that is no star and not the galaxy."""
    wavelength = WAVELENGTHS[settings["filter"]]
    near = max(1.2 * settings["pfov"], 0.344 * wavelength)
    left = list(rows)
    for star in truth["stars"] if settings["source"] else ():
        blend = [other for other in truth["stars"] if _apart(star, other) < near]  # one source, to any observer
        flux = sum(other["flux_mjy"] for other in blend) * _spectrum(wavelength, False)
        found = min(left, key=lambda row: _apart(row, star), default=None)
        is_clear = _is_clear(star, truth, settings, mode, 1.5 + 0.2 * wavelength / settings["pfov"], 5)
        sound = is_sound and is_clear and _sigmas(flux, star, settings) > DUE
        if found and _apart(found, star) < near:
            left.remove(found)
            error = found["flux_err"]
            yield Result(f"{mode}, list", tdt, found["flux"], error, flux, found["problems"], sound, f"{star}")
        elif is_clear and _sigmas(flux, star, settings) > DUE:
            yield Result(f"{mode}, list", tdt, None, None, flux, None, sound, f"{star}")
    for row in left:
        if row["problems"] is None or not settings["galaxy"] or _apart(row, truth["galaxy"]) > 8 * settings["pfov"]:
            yield Result(f"{mode}, list", tdt, row["flux"], row["flux_err"], 0.0, row["problems"], False, "no star")


def _aperture(archive, tdt, mode, settings, truth, is_sound):
    """The first star within three pixels, or 9 arcsec, with the aperture correction."""
    star, pfov = truth["stars"][0], settings["pfov"]
    radius = max(3 * pfov, 9)
    if not _is_clear(star, truth, settings, "", -1, 1.5 + radius / pfov):
        return  # the aperture holds other sources, as its user would see
    query = "FROM cam_photometry(?, ?, ?, sky_inner := ?::DOUBLE, sky_outer := ?::DOUBLE) WHERE tdt = ?"
    rows = archive.sql(query, [star["ra"], star["dec"], radius, radius + pfov, radius + 3 * pfov, tdt]).rows()
    sound = is_sound and _is_clear(star, truth, settings, mode, radius / pfov + 1.5, 0)
    for row in rows[:: 3 if mode == "CVF scan" else 1]:
        flux = star["flux_mjy"] * _spectrum(row["wavelength"], mode == "CVF scan")
        value = error = None
        if row["flux"] is not None:
            value = row["flux"] * row["aperture_correction"]
            error = row["flux_err"] * row["aperture_correction"]
        yield Result(f"{mode}, aperture", tdt, value, error, flux, row["problems"], sound, f"{row['wavelength']} um")


def observe(folder, numbers, seed):
    """Simulates and processes. Returns the archive, and for each TDT its mode, settings and truth."""
    drawn = {}
    for revolution, number in enumerate(numbers, 1):
        mode, aot, raster, settings = draw(np.random.default_rng([seed, number]))
        files = folder / f"files{number}"
        own = {"seed": 1000 * seed + number, "revolution": revolution, "raster": raster, "dark_trend": 0}
        (tdt,) = simulate(files, aot, settings=settings, **own)
        drawn[tdt] = mode, settings, json.loads((files / "truth.json").read_text())["observations"][tdt]
    archive = Archive(folder / "archive")
    archive.cal_import("sim", folder / f"files{numbers[0]}" / "cal")
    archive.ingest([folder / f"files{number}" / "raw" for number in numbers])
    archive.process(workers=1)
    return archive, drawn


def judge(archive, drawn):
    """The results of `observe`'s archive."""
    sources = archive.sql("FROM cam_sources").rows()
    mapped = {row["tdt"] for row in archive.sql("SELECT DISTINCT tdt FROM cam_maps").rows()}
    results = []
    for tdt, (mode, settings, truth) in drawn.items():
        is_sound = settings["frames"] >= 5 and settings["memory"] != "lagging" and truth["highest_adu"] < 3800
        # Without a sight of the dark or of other sky, the start shows only in a time constant or more.
        is_long = settings["frames"] * settings["integration_time"] * settings["accumulated"] * _sky(settings) > 1200
        is_sound &= mode in ("Raster", "Beam switch") or is_long or settings["dark_frames"] > 0
        if mode != "CVF scan":
            results += _listed([row for row in sources if row["tdt"] == tdt], tdt, mode, settings, truth, is_sound)
        if tdt in mapped:
            results += _aperture(archive, tdt, mode, settings, truth, is_sound)
        else:
            results.append(Result(f"{mode}, aperture", tdt, None, None, settings["source"], None, is_sound, "failed"))
    return results


def run(folder, count, seed):
    results = []
    for first in range(0, count, PER_ARCHIVE):
        numbers = range(first, min(first + PER_ARCHIVE, count))
        found = judge(*observe(folder / f"from{first}", numbers, seed))
        results += [own._replace(tdt=f"from{first}/{own.tdt}") for own in found]
    return results
