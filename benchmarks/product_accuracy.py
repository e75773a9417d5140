"""The tables of docs/accuracy.md on finished products, which `accuracy.py` writes."""

import sys
from pathlib import Path

import polars as pl
from lws_accuracy import heading, judged, row

from isodb import Archive

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import flight_lines
from support import products as cases
from support.helpers import one

SIMULATIONS = {
    "LSAN, L01": ("L01", {}),
    "LSAN, L01 of one scan": ("L01", {"scans": 1}),
    "LSAN, L02": ("L02", {}),
    "SWAA, S01": ("S01", {}),
    "SWAA, S02": ("S02", {}),
}


def band(archive, name):
    return one(archive, "SELECT flux_jy FROM iso_photometry WHERE filter = ?", [name])


def line(archive, wavelength):
    return one(archive, "SELECT flux FROM iso_lines WHERE abs(rest_wavelength - ?) < 0.01", [wavelength])


def compared(name, found, expected, limit):
    excess = found / expected - 1
    row(name, f"{expected:.4g}", f"{found:.4g}", judged(excess, "+.1%", abs(excess) <= limit), f"{limit:.0%}")


def reference(new, data):
    heading("Quantity", "Independent value", "isodb", "Difference", "Limit")
    sws = cases.processed_alone(new(), data / "real" / "sws_ngc6790.fits")
    compared("NGC 6790 (SWAA, flight): IRAS12, Jy", band(sws, "IRAS12"), 12.28, 0.02)
    compared("IRAS25, Jy", band(sws, "IRAS25"), 27.84, 0.02)

    orion = Archive(new() / "archive")
    orion.ingest_spectrum(data / "real" / "Orion_D2_ISO-SWS_original.ipac", "Orion Bar")
    orion.process()
    compared("Orion Bar (SWS spectrum, flight): [Ne II], W cm-2", line(orion, 12.814), 1.09e-17, 0.05)
    compared("[S III], W cm-2", line(orion, 18.713), 1.46e-17, 0.05)

    lws = cases.processed_alone(new(), data / "faults" / "products" / "lsan-alone")
    compared("LSAN (simulated): IRAS60, Jy", band(lws, "IRAS60"), 652.8, 0.02)
    compared("IRAS100, Jy", band(lws, "IRAS100"), 522.9, 0.02)
    compared("[O I], W cm-2", line(lws, 63.184), 8e-18, 0.02)
    compared("[C II], W cm-2", line(lws, 157.741), 1e-18, 0.02)


def ratio_and_pulls(figures):
    ratio, scatter = figures["ratio"], figures["scatter"]
    return judged(ratio, ".3f", abs(ratio - 1) <= 0.02), judged(scatter, ".2f", abs(scatter - 1) <= 0.3)


def simulated(new, data):
    heading("12 observations of", "Points: found / true", "Pulls", "Lines: found / true", "Pulls", "False lines")
    for name, (aot, options) in SIMULATIONS.items():
        folder = new()
        archive, truth = cases.reduced(folder, aot, 12, seed=1, **options)
        if aot.startswith("L"):
            points = ratio_and_pulls(cases.lws_point_figures(archive, folder))
        elif aot == "S01":
            points = ratio_and_pulls(cases.sws_point_figures(archive, truth))
        else:
            points = ("", "")  # an S02 sees no continuum away from its lines
        lines = cases.line_figures(archive, truth)
        false = f"{lines['false']} of {lines['absent']}" if lines["absent"] else ""
        row(name, *points, *ratio_and_pulls(lines), false)


def flight(new, data):
    cases = [(seed, 0) for seed in range(1000, 1040)]
    cases += [(seed, velocity) for seed in range(1000, 1003) for velocity in flight_lines.VELOCITIES]
    trials = [flight_lines.trial(new() / "trial", data / "real", *case) for case in cases]
    found = flight_lines.figures(pl.concat(trials, how="diagonal_relaxed"))
    heading(f"Of {found['added']:,} added lines and {found['decoys']:,} empty places", "isodb", "Limit")
    for name, figure, form, low, high, limit in (
        ("Recovered over true, 5 to 10 sigma", "weak", ".3f", 0.95, 1.05, "within 5%"),
        ("The same, stronger", "strong", ".3f", 0.98, 1.02, "within 2%"),
        ("Confidently wrong, upper limits included", "wrong", ".2%", 0, 0.01, "1%"),
        ("Robust rms of (found - true) / error", "pull", ".2f", 0.7, 1.3, "0.7 to 1.3"),
        ("Detected and unflagged, above 7 sigma", "usable", ".1%", 0.9, 1, "90%"),
        ("Detected where nothing was added: SWS", "false_sws", ".2%", 0, 0.005, "0.5%"),
        ("The same: LWS", "false_lws", ".2%", 0, 0.005, "0.5%"),
        ("Unlisted lines over 15 sigma that are reported", "unlisted", ".1%", 0.9, 1, "90%"),
        ("Strong lines within 5% at 400, 2,000 and 9,000 km/s", "moved", ".1%", 0.95, 1, "95%"),
    ):
        row(name, judged(found[figure], form, low <= found[figure] <= high), limit)


TABLES = {"flight-lines": flight, "products-reference": reference, "products-simulated": simulated}
