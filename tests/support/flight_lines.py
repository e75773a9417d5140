"""Gaussians added to flight spectra, and what `ingest`, `process` and `iso_lines` make of them.

Nothing here comes from isodb's own finder. A line's width is that of the spectrum's strong lines, fitted by scipy, and
its sigma is the robust scatter of a plain fit of that width on a straight continuum, at places nearby. The places are
drawn without looking at the data, so some lie on ice bands, fringes, glitches and the joins of bands.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from astropy.io import ascii, fits
from scipy.optimize import curve_fit

from isodb import Archive
from isodb.caldb.line_list import ENTRIES

LIGHT = 299_792.458  # km/s
JANSKY = 2.99792458e-16  # W cm-2 um-1 at 1 um
AREA = 1.064467  # of a Gaussian of unit height and FWHM
VELOCITIES = (400, 2000, 9000)
LISTED = dict(zip(ENTRIES[0].columns["rest_wavelength"], ENTRIES[0].columns["species"], strict=True))

# The ends of SWS's bands as the files join them, and the resolution elements (um) by table 2.1 of its Handbook.
ENDS = np.array([2.6, 3.02, 3.52, 4.08, 5.3, 7.0, 12.4, 16.5, 19.5, 27.5, 43.0])
ELEMENTS = np.array([1.23, 1.73, 1.64, 2.65, 2.49, 5.6, 4.9, 9.4, 8.2, 21.7, 27.7]) / 1000
STRONG = (2.6259, 4.0523, 4.5295, 6.9853, 7.6524, 8.9914, 10.5105, 12.8135, 15.5551, 18.713, 25.8903, 33.48, 34.814)


class Flight(NamedTuple):
    path: str
    velocity: float  # km/s, of its own lines
    smear: float | None = None  # of a spectrum without lines, by its sampling; else that of its lines is taken
    jansky: bool = True


FLIGHT = {
    "02400714": Flight("sws/02400714_sws.fit", -60),
    "02400807": Flight("sws/02400807_sws.fit", -60),
    "68901006": Flight("sws/68901006_sws.fit", 0),
    "71102004": Flight("sws/71102004_sws.fit", 0),
    "32900920": Flight("W33A_ISO_SWS.fits", 0, smear=1.7),
    "13401107": Flight("sws_ngc6790.fits", 80),
    "Orion D2": Flight("Orion_D2_ISO-SWS_original.ipac", 0),
    "Orion D8": Flight("Orion_D8_ISO-SWS_original.ipac", 0),
    "Orion D2 merged": Flight("Orion_D2_ISO-SWS_merged.ipac", 0),
    "Orion D8 merged": Flight("Orion_D8_ISO-SWS_merged.ipac", 0),
    "NGC 6302": Flight("NGC6302.tab", -60),
    "GL 7009S": Flight("GL7009S_ISO.txt", 0, smear=4.0, jansky=False),
}


@cache
def points(path, jansky):
    """Wavelength (um), flux and error (Jy), in the file's order."""
    if path.suffix == ".ipac":
        table = ascii.read(path, format="ipac")
        return tuple(np.array(table[name], float) for name in ("wavelength", "flux", "stdv"))
    if path.suffix in (".tab", ".txt"):
        x, flux = (np.array(column, float) for column in ascii.read(path).itercols())
        return x, flux if jansky else flux * x**2 / JANSKY, None
    data = fits.getdata(path)
    columns = [data[name] for name in ("SWAAWAVE", "SWAAFLUX", "SWAASTDV")] if data.dtype.names else data.T[:3]
    return tuple(np.array(column, float) for column in columns)


def bell(x, centre, width):
    return np.exp(-4 * np.log(2) * ((x - centre) / width) ** 2)


def plain_flux(x, y, at, width):
    """A Gaussian of fixed place and width on a straight continuum, within four widths."""
    near = np.abs(x - at) < 4 * width
    if near.sum() < 6 or np.abs(x - at).min() > width:
        return np.nan
    design = np.column_stack([bell(x[near], at, width), np.ones(near.sum()), (x[near] - at) / width])
    return np.linalg.lstsq(design, y[near] / np.abs(y).max())[0][0] * np.abs(y).max() * width * AREA


def plain_sigma(x, y, at, width):
    near = np.abs(x - at) < 30 * width
    fluxes = np.array([plain_flux(x[near], y[near], at + step * width, width) for step in range(-25, 26)])
    return 1.4826 * np.nanmedian(np.abs(fluxes))


def _smear(x, y, at):
    """The width of a strong line over its band's resolution element; None if the line is not there."""
    element = ELEMENTS[np.searchsorted(ENDS, at)]
    if not plain_flux(x, y, at, 3 * element) > 10 * plain_sigma(x, y, at, 3 * element):
        return None
    near = np.abs(x - at) < 14 * element

    def model(u, height, centre, width, level, slope):
        return height * bell(u, centre, width) + level + slope * u

    return abs(curve_fit(model, (x[near] - at) / element, y[near] / y[near].max(), (1, 0, 3, 0, 0))[0][2])


@cache
def _smears(data, name):
    flight = FLIGHT[name]
    x, jansky, _ = points(data / flight.path, flight.jansky)
    if flight.smear:
        return {10.0: flight.smear}
    found = {at: _smear(x, jansky * JANSKY / x**2, at * (1 + flight.velocity / LIGHT)) for at in STRONG}
    # In one observation of NGC 6543, [S IV] was clipped to a stump.
    return {at: smear for at, smear in found.items() if smear and (name, at) != ("02400807", 10.5105)}


def width_at(data, name, at):
    """um: LWS's resolution element, or SWS's times the factor of the nearest strong line."""
    if at > ENDS[-1]:
        return 0.29 if at < 88.5 else 0.6
    smears = _smears(data, name)
    return ELEMENTS[np.searchsorted(ENDS, at)] * smears[min(smears, key=lambda own: abs(np.log(own / at)))]


def _places(rng):
    """Rest wavelengths that lie 1% from every listed line, and 3% from each other."""
    rest, places = np.array(list(LISTED)), []
    for at in np.exp(rng.uniform(np.log(2.42), np.log(185), 400)):
        if np.abs(rest / at - 1).min() > 0.01 and all(abs(other / at - 1) > 0.03 for other in places):
            places += [round(float(at), 5)] if not 42 < at < 45 else []
    return sorted(places)


def _ingest(archive, folder, data, name, added, stretch):
    """The flight file with the added Jy, and with all wavelengths stretched."""
    flight = FLIGHT[name]
    x, jansky, error = points(data / flight.path, flight.jansky)
    if name.isdigit():
        with fits.open(data / flight.path) as hdus:
            values = hdus[-1].data
            for own, column in ((x * stretch, "SWAAWAVE"), (jansky + added, "SWAAFLUX")):
                (values[column] if values.dtype.names else values[:, int(column == "SWAAFLUX")])[:] = own
            hdus.writeto(folder / f"{name}.fits", output_verify="silentfix", checksum=True)
        assert not archive.ingest(folder / f"{name}.fits", workers=1).failed
    else:
        columns = {"wavelength [um]": x * stretch, "flux [Jy]": jansky + added, "error [Jy]": error}
        pl.DataFrame({key: own for key, own in columns.items() if own is not None}).write_csv(folder / f"{name}.csv")
        archive.ingest_spectrum(folder / f"{name}.csv", name)


def trial(folder, data, seed, velocity=0):
    """A row for each spectrum and place: what was put there, and the nearest row of `iso_lines`.

    A place is a listed one with an `added` line or with nothing (a `decoy`), or it has an `unlisted` line. With a
    `velocity`, the whole spectrum is shifted and all added lines are strong.
    """
    rng = np.random.default_rng([seed, velocity])
    folder.mkdir(parents=True)
    archive = Archive(folder / "archive")
    places = _places(rng)
    is_listed = rng.random(len(places)) > 0.1
    stretch = 1 + velocity / LIGHT
    put_in = []
    for name, flight in FLIGHT.items():
        if velocity and name == "13401107":
            continue  # a SWAA's detectors say which wavelengths it can have
        x, jansky, _ = points(data / flight.path, flight.jansky)
        added = np.zeros(len(x))
        for rest, listed in zip(places, is_listed, strict=True):
            at = rest * (1 + (flight.velocity + rng.normal(0, 15)) / LIGHT)
            width = width_at(data, name, at) * np.exp(rng.normal(0, 0.05))
            if not x.min() + 4 * width < at < x.max() - 4 * width or np.abs(x - at).min() > width:
                continue
            kind = "unlisted" if not listed else "added" if rng.random() < 0.5 else "decoy"
            low, high = (50, 200) if velocity else (2, 100) if listed else (15, 100)
            sigmas = np.exp(rng.uniform(np.log(low), np.log(high))) * (kind != "decoy")
            sigma = plain_sigma(x, jansky * JANSKY / x**2, at, width)
            added += sigmas * sigma / (width * AREA) * bell(x, at, width) * x**2 / JANSKY
            put_in.append((name, kind, rest, at * stretch, width, sigmas, sigmas * sigma / stretch, sigma / stretch))
        _ingest(archive, folder, data, name, added, stretch)
    lines = LISTED | {rest: "made up" for rest, listed in zip(places, is_listed, strict=True) if listed}
    pl.DataFrame({"species": lines.values(), "rest_wavelength": lines.keys()}).write_csv(folder / "lws_line_list.csv")
    archive.cal_import("added", folder / "lws_line_list.csv")
    assert archive.process(workers=1).failed == []
    found = archive.sql("SELECT coalesce(tdt, target) AS name, * FROM iso_lines").polars()
    names = ("name", "kind", "rest", "at", "width", "sigmas", "true", "sigma")
    rows = pl.DataFrame(put_in, schema=names, orient="row").with_columns(shift=velocity, seed=seed)
    is_own = pl.when(kind="unlisted").then(
        (pl.col("species") == "unidentified") & ((pl.col("wavelength") - pl.col("at")).abs() < pl.col("width") / 2)
    )
    is_own = is_own.otherwise(pl.col("rest_wavelength") == pl.col("rest"))
    matched = rows.join(found, on="name").filter(is_own).unique(["name", "rest"], keep="first", maintain_order=True)
    return rows.join(matched.select("name", "rest", *found.columns[1:]), on=["name", "rest"], how="left")


def figures(rows):
    """What `docs/accuracy.md` reports of the rows of several trials. A missing row counts against each."""
    flux, true, sigmas = pl.col("flux"), pl.col("true"), pl.col("sigmas")
    is_sound = pl.col("problems").is_null() & flux.is_not_null()
    is_detected = pl.col("detected").fill_null(False)
    miss = (flux - true).abs()
    is_wrong = (
        pl.when(is_detected)
        .then((miss > 0.03 * true) & (miss > 4 * pl.col("flux_err")))
        .otherwise(true > pl.col("upper_limit"))
    )
    still, moved = rows.filter(shift=0), rows.filter(pl.col("shift") > 0, kind="added")
    added, decoys = still.filter(kind="added"), still.filter(kind="decoy")

    def of(own, value):
        return own.select(value).item()

    return {
        "added": len(added),
        "decoys": len(decoys),
        "weak": of(added, (flux / true).filter(sigmas.is_between(5, 10)).median()),
        "strong": of(added, (flux / true).filter(sigmas > 10).median()),
        "wrong": of(added, ((is_sound & is_wrong) | flux.is_null()).mean()),
        "pull": of(added, 1.4826 * (miss / pl.col("flux_err")).median()),
        "usable": of(added, (is_detected & is_sound).filter(sigmas > 7).mean()),
        "false_sws": of(decoys, is_detected.filter(pl.col("rest") < ENDS[-1]).mean()),
        "false_lws": of(decoys, is_detected.filter(pl.col("rest") > ENDS[-1]).mean()),
        "unlisted": of(still.filter(kind="unlisted"), is_detected.mean()),
        "moved": of(moved, (is_detected & (miss < 0.05 * true)).mean()),
    }
