"""The LWS tables of docs/accuracy.md, which `accuracy.py` writes."""

import itertools
import json
import sys
from pathlib import Path

import polars as pl

from isodb import Archive
from isodb.simulate import simulate
from isodb.simulate.lws.detector import Effects
from isodb.simulate.lws.setup import Setup, Trends

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import lws as cases
from support.helpers import BRIGHT, against_truth, error_ratios, load, reduce, worst_detector
from support.lws import Case, switched_on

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


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")


def heading(*names, text=1):
    row(*names)
    print("|" + "---|" * text + "--:|" * (len(names) - text))


def judged(value, form, is_good):
    return format(value, form) if is_good else f"**{value:{form}}**"


def flux_row(name, archive, truth):
    found = worst_detector(against_truth(archive, truth))
    row(
        name,
        *(
            judged(found[key], form, found[key] < limit)
            for key, form, limit in (("bias", ".1%", 0.02), ("scatter", ".2f", 1.3), ("outliers", ".1%", 0.04))
        ),
        judged(1 - found["invalid"], ".0%", found["invalid"] < 0.2),
        judged(found["wavelength"], ".3f", found["wavelength"] < 0.02),
    )


def fluxes(new, data):
    heading("Case", "Bias", "Scatter", "Outliers", "Valid", "Wavelength (um)")
    row("*Limit*", "*2%*", "*1.3*", "*4%*", "*80%*", "*0.02*")
    if data:
        archive = load(new(), data / "lws-l01")
        archive.process()
        flux_row("Independent L01", archive, pl.read_parquet(data / "lws-l01" / "truth.parquet"))
    for name, details in CASES.items():
        flux_row(name, *reduce(new(), Setup(**{"source": BRIGHT, **details})))


def errors(new, data):
    heading("Ramps", "Noise", "Range of the detectors", text=2)
    for readouts in (44, 22):
        for noise, shot in (("read", 0), ("read and shot", 2.3)):
            setup = Setup(source=BRIGHT, readouts=readouts, scans=8, effects=Effects(0, shot))
            ratios = error_ratios(*reduce(new(), setup), readouts)
            print(f"| {readouts / 88} s | {noise} | {min(ratios):.2f} to {max(ratios):.2f} |")


def studies(new, data):
    heading("Quantity", "Put in", "Found", "Pulls: rms (number)")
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
            found = f"{own[column].median():.4g} ± {own[f'{column}_err'].median():.1g}"
            print(f"| {name} | {rows['true'][0]:.3g} | {found} | {(pulls**2).mean() ** 0.5:.2f} ({len(rows)}) |")


def flight_spectrum(new, data):
    archive, whole = Archive(new()), data / "real" / "NGC6302.tab"
    cut = new() / "cut.tab"
    cut.write_text("".join(line for line in whole.read_text().splitlines(True) if float(line.split()[0]) >= 43))
    for path, name in ((whole, "whole"), (cut, "from 43 um")):
        archive.ingest_spectrum(path, name, flux_unit="Jy", wavelength_unit="um")
    archive.process()
    heading("", "Independent value", "isodb", "isodb, given only the part beyond 43 um")
    for band, known in (("IRAS60", 940.3), ("IRAS100", 659.1)):
        cut, whole = archive.sql("FROM synthetic_photometry WHERE band = ? ORDER BY target", [band]).rows()
        row(f"{band}, Jy", known, f"{whole['flux_jy']:.1f}", "{flux_jy:.1f} ± {extrapolation_err_jy:.0f}".format(**cut))
    for rest, centre, flux in ((63.184, "63.180", 3.0e-17), (51.815, "51.824", 1.7e-17)):
        (line,) = archive.sql("FROM lws_lines WHERE target = 'whole' AND rest_wavelength = ?", [rest]).rows()
        row(f"{line['species']}, um", centre, f"{line['wavelength']:.3f}", "")
        row(f"{line['species']}, W cm-2", f"{flux:.1e}", f"{line['flux']:.2e}", "")


def fabry_perot(new, data):
    heading("AOT", "Scans start on the", "Profile", "Velocity (km/s)", "Flux", text=3)
    row("*Limit*", "", "", "*2*", "*5%*")
    for aot, start in itertools.product(("L04", "L03"), ("short", "long")):
        runs = [Case(new(), "--aot", aot, seed=seed, start=start) for seed in range(1, 6)]
        for label, cal_set in (("left in", "sim"), ("removed", "profile")):
            found = [
                cases.fp_lines(run, run.process(cal_set, cases.PROFILE) if cal_set != "sim" else cal_set)
                for run in runs
            ]
            velocity, flux = (max(figures[name] for figures in found) for name in ("velocity", "flux"))
            row(aot, f"{start} side", label, judged(velocity, ".2f", velocity < 2), judged(flux, ".1%", flux < 0.05))


def corrections(new, data):
    def recovered(name, figures, limit=0.02):
        before = f"{figures['before']:.1%}" if "before" in figures else ""
        row(name, before, judged(figures["after"], ".1%", figures["after"] < limit), f"{limit:.0%}")

    def fell(name, span, fall, limit):
        row(
            name,
            " to ".join(dict.fromkeys(f"{end:.1%}" for end in span)),
            judged(fall, ".0f", fall >= limit) + " times less",
            f"{limit} times",
        )

    heading("Case", "Before", "After", "Limit")
    plain, fp_plain = Case(new(), **cases.BRIGHT), Case(new(), "--aot", "L03")
    fp_fringed = Case(new(), "--aot", "L03", fringes=0.2)
    for case in (fp_plain, fp_fringed):
        case.process("profile", cases.PROFILE)
    for name, found in (
        ("Grating fringes", cases.fringes(Case(new(), **cases.BRIGHT, fringes=0.2), plain)),
        ("Fabry-Perot fringes, LW4", cases.fringes(fp_fringed, fp_plain, "profile", 0.0099, detector="LW4")),
    ):
        fell(f"{name}: amplitude", found["amplitudes"], found["fall"], 10)
        recovered(
            f"{name}: line fluxes, against those without fringes",
            {"before": found["lines before"], "after": found["lines divided"]},
        )
    found = cases.transients(*(Case(new(), "--scans", 8, jansky=10_000, transients=on) for on in (True, False)))
    fell("Transients: forward less backward", found["differences"], found["fall"], 5)
    recovered("Transients: flux of each direction", found)
    case, corrected = cases.strong_source(new())
    sagging = {
        name: cases.worst_stretch(case.points(cal_set).filter(cases.SAGGING))
        for name, cal_set in (("before", "sim"), ("after", corrected))
    }
    recovered("Source of 20,000 Jy, LW1 to LW4: quarter seconds, and coefficients from Saturn", sagging)
    others = cases.worst_stretch(case.points(corrected).filter(~cases.SAGGING))
    recovered("Its other detectors, which are not corrected", {"after": others})
    for name, words, settings, parameters in (
        (
            "Near-infrared leak",
            ("--scans", 8),
            {"source": "star", "jansky": 300, "leak": 3e-17},
            switched_on("lws_leak"),
        ),
        ("35 arcsec off axis", (), {**cases.BRIGHT, "offset": 35}, ""),
        ("Off position", (), {**cases.BRIGHT, "background": 1500}, ""),
        (
            "Detectors joined to SW3",
            (),
            {**cases.BRIGHT, "mismatch": 0.1},
            '[lws_scale]\napply = true\nreference = "SW3"',
        ),
    ):
        case = Case(new(), *words, **settings)
        recovered(name, cases.recovery(case, case.process("on", parameters) if parameters else "sim"))
    recovered("Extended source, in MJy/sr", {"after": cases.extended(Case(new(), jansky=20_000, extended=True))})
    case = cases.derived_calibration(new())
    figures = {
        "before": cases.worst_stretch(case.points("angles")),
        "after": cases.worst_stretch(case.points("uranus")),
    }
    recovered("Spectral response from Uranus, on another source", figures)
    errors = (cases.wavelength_error(case, name) for name in ("sim", "angles"))
    row(
        "Grating coefficients from lines: wavelength, in resolution elements", *(f"{error:.2f}" for error in errors), ""
    )
    case = cases.derived_gaps(new())
    row(
        "Gaps from lines in adjacent orders: velocity, km/s",
        *(f"{cases.worst(case.lines(name)['offset']):.1f}" for name in ("sim", "new")),
        "2",
    )
    for primes, origin in enumerate(
        ("the mission's mean", "one observation and the mission's slope", "the half revolution")
    ):
        recovered(
            f"Parallel mode, response from {origin}",
            {"after": cases.parallel(Case(new(), "--aot", "parallel", primes=primes))["flux"]},
        )
    recovered(
        "Unaffected data, any point: all corrections but joining",
        {"after": cases.change(plain, cases.all_corrections(plain))},
    )
    recovered(
        "The same, with joining",
        {"after": cases.change(plain, plain.process("joined", switched_on("lws_scale"), "all"))},
    )


TABLES = {
    "lws-fluxes": fluxes,
    "lws-errors": errors,
    "lws-fabry-perot": fabry_perot,
    "lws-corrections": corrections,
    "studies": studies,
    "flight-spectrum": flight_spectrum,
}
