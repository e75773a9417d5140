"""The tables of docs/accuracy.md. With ISODB_TEST_DATA set, the reference data are included."""

import json
import os
import sys
import tempfile
from pathlib import Path

import polars as pl

from isodb import Archive
from isodb.simulate import simulate
from isodb.simulate.lws_detector import Effects
from isodb.simulate.lws_observation import Setup, Trends

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import BRIGHT, against_truth, error_ratios, load, reduce, worst_detector

CASES = {
    "L01, revolution 500": {},
    "L01, revolution 150 (flash type 1)": {"tdt": "15001001"},
    "L01, revolution 300 (flash type 2)": {"tdt": "30001001"},
    "L01, revolution 50 (open flashes)": {"tdt": "05001001"},
    "L01, quarter-second ramps": {"readouts": 22},
    "L01, 12 telemetry gaps": {"gaps": 12},
    "L01, response drifting by 0.6 an hour": {"trends": Trends(response_per_hour=0.6)},
    "L02": {"aot": "L02"},
    "L02, 2 x 2 raster": {"aot": "L02", "raster": (2, 2)},
    "L02, photometry": {"aot": "L02", "photometry": True, "scans": 12},
}


def flux_row(name, archive, truth):
    figures = worst_detector(against_truth(archive, truth))
    print(
        "| {} | {bias:.1%} | {scatter:.2f} | {outliers:.1%} | {:.0%} | {wavelength:.3f} |".format(
            name, 1 - figures["invalid"], **figures
        )
    )


def fluxes(new, data):
    print("| Case | Bias | Scatter | Outliers | Valid | Wavelength (um) |\n|---|--:|--:|--:|--:|--:|")
    if data:
        archive = load(new(), data / "lws-l01")
        archive.process()
        flux_row("Independent L01", archive, pl.read_parquet(data / "lws-l01" / "truth.parquet"))
    for name, details in CASES.items():
        flux_row(name, *reduce(new(), Setup(**{"source": BRIGHT, **details})))


def errors(new):
    print("\n| Ramps | Noise | Error over scatter, range of the detectors |\n|---|---|--:|")
    for readouts in (44, 22):
        for noise, shot in (("read", 0), ("read and shot", 2.3)):
            setup = Setup(source=BRIGHT, readouts=readouts, scans=8, effects=Effects(0, shot))
            ratios = error_ratios(*reduce(new(), setup), readouts)
            print(f"| {readouts / 88} s | {noise} | {min(ratios):.2f} to {max(ratios):.2f} |")


def studies(new):
    print("\n| Quantity | Put in | Found | Pulls: rms (number) |\n|---|--:|--:|--:|")
    for trends in ({}, {"dark_trend": 0, "drift": 0, "iras_ratio": 1}):
        files = new()
        simulate(files, count=120, seed=3, **trends)
        archive, truth = load(new(), files), json.loads((files / "truth.json").read_text())
        archive.ingest_catalog("iras", files / "iras.csv")
        archive.process()
        darks = truth["dark_slope_per_revolution"]
        ratios = archive.study("iras_ratios").polars().filter(sample="all")
        for name, rows, column, true in (
            ("Dark slope, A per revolution (SW1)", archive.study("dark_trend").polars(), "slope_per_revolution", darks),
            (
                "Drift per hour, half revolutions (SW1, median)",
                archive.study("illuminator_drift").polars(),
                "slope_per_hour",
                None,
            ),
            (
                "Drift per hour, mission mean (SW1, median)",
                archive.study("illuminator_mean").polars(),
                "slope_per_hour",
                None,
            ),
            ("ISO / IRAS, 60 um", ratios.filter(band="IRAS60"), "ratio", None),
            ("ISO / IRAS, 100 um", ratios.filter(band="IRAS100"), "ratio", None),
        ):
            constant = truth["iso_over_iras" if column == "ratio" else "response_slope_per_hour"]
            rows = rows.with_columns(true=pl.col("detector").replace_strict(true) if true else pl.lit(constant))
            pulls = (rows[column] - rows["true"]) / rows[f"{column}_err"]
            own = rows.filter(detector="SW1") if "detector" in rows.columns else rows
            found = f"{own[column].median():.4g} +- {own[f'{column}_err'].median():.1g}"
            print(f"| {name} | {rows['true'][0]:.3g} | {found} | {(pulls**2).mean() ** 0.5:.2f} ({len(rows)}) |")


def flight_spectrum(new, data):
    archive, whole = Archive(new()), data / "real" / "NGC6302.tab"
    cut = new() / "cut.tab"
    cut.write_text("".join(line for line in whole.read_text().splitlines(True) if float(line.split()[0]) >= 43))
    for path, name in ((whole, "whole"), (cut, "from 43 um")):
        archive.ingest_spectrum(path, name, flux_unit="Jy", wavelength_unit="um")
    print()
    print(archive.sql("SELECT target, band, flux_jy, extrapolation_err_jy, coverage FROM synthetic_photometry"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:

        def new_folder():
            return Path(tempfile.mkdtemp(dir=scratch))

        reference = Path(os.environ["ISODB_TEST_DATA"]) if os.environ.get("ISODB_TEST_DATA") else None
        fluxes(new_folder, reference)
        errors(new_folder)
        studies(new_folder)
        if reference:
            flight_spectrum(new_folder, reference)
