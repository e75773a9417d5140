"""ISOCAM's part of docs/accuracy.md. Every observation is simulated and reduced through the command line."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.cam import Case

SEEDS = range(4)
PAPER_DARKS = {2.1: "2.2, 1.5%, 86", 5.04: "2.0, 0.7%, 80", 10.08: "1.9, 0.6%, 90"}


def table(*headings):
    print("\n| " + " | ".join(headings) + " |\n|---|" + "--:|" * (len(headings) - 1))


def row(*cells):
    print("| " + " | ".join(cells) + " |")


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def source_error(case, cal_set, pfov, true):
    """Of the target's flux in the map, or its mean over the planes of a scan."""
    return np.mean(case.photometry(4 * pfov, (5 * pfov, 7 * pfov), cal_set)["flux"].to_numpy() / true - 1)


def glitches(new, reference):
    table(
        "Glitches, 50 pixels a frame",
        "Masked above 5 sigma",
        "Clean samples masked",
        "Source flux",
        "Unprotected",
        "Scatter / error",
    )
    row("*Limit*", "*99%*", "", "*-2%*", "", "")
    wavelength = np.geomspace(5.1, 16.5, 60)
    spectrum = (wavelength / 6.7) ** 0.5 * (1 + sum(0.8 / (1 + ((wavelength - c) / 0.3) ** 2) for c in (7.7, 11.3)))
    cases = {
        "C01, 3 x 3 raster, 20 frames a position": ("C01", "3,3", {}),
        "The same, 3 arcsec lens": ("C01", "3,3", {"pfov": 3.0}),
        "The same, 1.5 arcsec lens": ("C01", "3,3", {"pfov": 1.5}),
        "C01, staring, 100 frames": ("C01", "1,1", {"frames": 100}),
        "C03, 20 frames a position": ("C03", "1,1", {}),
        "C04, 12 frames a step": ("C04", "1,1", {}),
        "C01, raster, 10 frames a position": ("C01", "3,3", {"frames": 10}),
        "C01, raster, 5 frames a position": ("C01", "3,3", {"frames": 5}),
    }
    for name, (aot, raster, settings) in cases.items():
        figures = []
        for seed in SEEDS:
            case = Case(new(), aot, raster, seed, **settings).process()
            case.process("bare", cam_frames={"protect_sources": False})
            found, error, light = case.means()
            pfov, true = settings.get("pfov", 6), 60 * (spectrum if aot == "C04" else 1)
            losses = [source_error(case, cal_set, pfov, true) for cal_set in ("sim", "bare")]
            figures.append([*case.masked(), *losses, 1.4826 * np.nanmedian(abs(found - light) / error)])
        hit, clean, kept, bare, scatter = np.mean(figures, axis=0)
        row(
            name,
            f"{hit:.1%}",
            f"{clean:.1%}",
            f"{kept:+.1%}",
            "lost" if np.isnan(bare) else f"{bare:+.1%}",
            f"{scatter:.2f}",
        )


def darks(new, reference):
    table(
        "Residual dark: fall of the rms, move of the mean, fall of odd-even",
        "The paper",
        "Fourier",
        "At 3 sigma",
        "Entropy",
    )
    row("*Limit*", "", "*2, 2%, 50*", "", "")
    methods = ({"stripes": "fourier"}, {"stripes": "fourier", "stripe_sigmas": 3.0}, {"stripes": "entropy"})
    blank, plain = {"background": 0, "source": 0, "galaxy": 0, "dark_frames": 0}, {"flat": "none", "lens": "right"}
    for kind, words in (("lines", "with offsets of lines"), ("white", "stripes and white noise only")):
        for seconds, paper in PAPER_DARKS.items():
            figures = []
            for seed in SEEDS:
                case = Case(new(), seed=seed, integration_time=seconds, frames=400, residual_dark=kind, **blank)
                before = case.process("before", cam_images=plain).dark_figures("before")
                for n, method in enumerate(methods):
                    after = case.process(f"after{n}", cam_images=plain | method).dark_figures(f"after{n}")
                    figures.append([after[1] / before[1], after[0] / before[0] - 1, after[2] / before[2]])
            means = np.abs(figures).reshape(len(SEEDS), len(methods), 3).mean(axis=0)
            row(f"{seconds} s, {words}", paper, *(f"{1 / a:.1f}, {b:.1%}, {1 / c:.0f}" for a, b, c in means))


def flats(new, reference):
    table("Error of a flat that was 10% off, 6 x 6 raster", "Median", "Iterative", "Without drift", "From the median")
    row("*Limit; the paper reached 5%*", "", "*2%*", "", "")
    variants = ({}, {"flat_drift": False}, {"flat_start": "median"})
    methods = ({"flat": "median"}, *({"flat": "iterative"} | variant for variant in variants))
    cases = {
        "Steps of 9.3 pixels": {},
        "Steps of exactly 8 pixels": {"step": 8},
        "Response 10% low at the start": {"settling": 0.1},
        "Steps of 2.3 pixels on a galaxy of 6 times the sky": {"step": 2.3, "galaxy": 30},
    }
    for name, settings in cases.items():
        errors = []
        for seed in SEEDS[:2]:
            case = Case(new(), "C01", "6,6", seed, flat_error=0.1, **settings)
            errors.append([case.process(f"m{n}", cam_images=own).flat_error(f"m{n}") for n, own in enumerate(methods)])
        row(name, *(f"{error:.2%}" for error in np.max(errors, axis=0)))


def transients(new, reference):
    table("Steps above 20 ADU/G/s: mean error, rms", "Iterated", "Measured time constants", "Uncorrected")
    row("*Limit, under the paper's model; it reaches 5 to 10% in flight*", "*1%*", "", "")
    cases = {
        "The paper's detector": {},
        "The same, 5 frames a position": {"frames": 5},
        "A detector that departs from it": {"memory": "departing"},
    }
    for name, settings in cases.items():
        simulated = [Case(new(), "C01", "4,4", seed, galaxy=30, **settings) for seed in SEEDS]
        cells = []
        for method in ("iterated", "measured", "none"):
            errors = np.concatenate(
                [case.process(method, cam_frames={"transients": method}).steps(method) for case in simulated]
            )
            cells.append(f"{np.nanmean(errors):+.2%}, {rms(errors):.2%}")
        row(name, *cells)


def mosaics(new, reference):
    table(
        "Mosaic, 4 x 4 raster",
        "Flux of a starless map over the images', worst",
        "Point source in the map",
        "In the single images",
    )
    row("*Limit*", "*0.1%*", "", "")
    cases = {
        "Cells of one pixel": ({}, {}),
        "Cells of 2 arcsec": ({}, {"cell": 2.0}),
        "Lens in its left position": ({"lens": "left"}, {}),
        "The source on the dead column in 4 pointings": ({"step": 5.0}, {}),
    }
    for name, (settings, parameters) in cases.items():
        figures = []
        for seed in SEEDS:
            case = Case(new(), "C01", "4,4", seed, **settings).process("map", cam_maps={"up": "north"} | parameters)
            query = "SELECT avg(flux) / 60 - 1 AS error FROM cam_image_photometry(?, ?, 9, 18, 30)"
            single = case.archive.sql(query, [case.target["ra"], case.target["dec"]]).rows()[0]["error"]
            # At sharp peaks some images are left out, and their light with them.
            starless = Case(new(), "C01", "2,2", seed, source=0, hits=0, galaxy=0.5, background=0.5, **settings)
            starless.process("map", cam_maps={"up": "north"} | parameters)
            figures.append([abs(starless.flux_kept("map") - 1), source_error(case, "map", 6, 60), single])
        _, mapped, single = np.mean(figures, axis=0)
        row(name, f"{np.max(figures, axis=0)[0]:.3%}", f"{mapped:+.1%}", f"{single:+.1%}")


def sources(new, reference):
    table("Point sources: Airy beam, faders and dippers, 4 x 4 raster of 12 frames", "Measured", "Of", "Limit")
    real = {"beam": "airy", "faders": 0.3, "dippers": 0.1, "dark_frames": 0, "galaxy": 0, "frames": 12, "step": 7.3}
    for memory, words in (("paper", "The paper's memory"), ("fouks_schubert", "Fouks and Schubert's")):
        errors = []
        for seed in SEEDS:
            settings = {"memory": memory, "fouks_spread": 0.02, "stars": 8, "source": 20 + 30 * seed, "scatter": 5}
            case = Case(new(), "C01", "4,4", seed, **real, **settings).process()
            errors += [case.found(star)["flux"] / star["flux_mjy"] - 1 for star in case.truth["stars"]]
        row(
            f"{words}: stars above 30 sigma within 3%",
            f"{np.mean(np.abs(errors) < 0.03):.0%}",
            str(len(errors)),
            "*95%*",
        )
    # One faint star in each field; whatever else is listed is false.
    significances, false = [], []
    for seed in range(20):
        case = Case(
            new(), "C01", "4,4", seed, **real, memory="fouks_schubert", stars=0, source=0.124, scatter=5
        ).process()
        query = 'SELECT *, separation(ra, "dec", ?, ?) < 6 AS is_star FROM cam_sources'
        listed = case.archive.sql(query, [case.target["ra"], case.target["dec"]]).rows()
        significances += [own["significance"] for own in listed if own["is_star"]]
        false.append(sum(not own["is_star"] for own in listed))
    row(
        f"Found, of stars of {np.mean(significances):.1f} sigma",
        f"{len(significances) / len(false):.0%}",
        "20",
        "*90%*",
    )
    row("False sources in each of those fields", f"{np.mean(false):.2f}", "20", "*0.1*")


TABLES = {f"cam-{part.__name__}": part for part in (glitches, darks, flats, transients, mosaics, sources)}
