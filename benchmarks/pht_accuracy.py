"""ISOPHOT's tables of docs/accuracy.md. Everything is simulated, ingested and processed through the command line."""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl

from isodb import Archive
from isodb.algorithms.pht import signals

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.commands import isodb
from support.pht import against_truth

RAMPS = '[pht_ramps]\nchopped = "ramps"'
# AOT, observations, settings and parameters.
PHOTOMETRY = {
    "P03 staring": ("P03", 60, "", ""),
    "P03 chopped, rectangular": ("P03", 60, "mode=chopped", ""),
    "P03 chopped, triangular": ("P03", 60, "mode=chopped chopping=triangular", ""),
    "P03 chopped, sawtooth": ("P03", 40, "mode=chopped chopping=sawtooth", ""),
    "P03 chopped, sawtooth, ramp by ramp": ("P03", 60, "mode=chopped chopping=sawtooth", RAMPS),
    "P03 raster, 11 x 11": ("P03", 40, "mode=raster", ""),
    "P22 C100 staring": ("P22", 60, "", ""),
    "P22 C100 chopped": ("P22", 60, "mode=chopped seconds=128", ""),
    "P22 C100 chopped, ramp by ramp": ("P22", 60, "mode=chopped seconds=128", RAMPS),
    "P22 C100 raster, 7 x 7": ("P22", 60, "mode=raster", ""),
    "P22 C200 staring": ("P22", 60, "filters=C_160", ""),
    "P22 C200 raster, 7 x 7": ("P22", 40, "mode=raster filters=C_160", ""),
    "P22 C100 raster, 5 x 5 at 60 arcsec, diffraction": ("P22", 20, "5x5 step=60 beam=diffraction", ""),
    "P22 C200 mini-map, 2 x 2, diffraction": ("P22", 30, "2x2 step=92 filters=C_160 beam=diffraction", ""),
    "P22 C200 mini-map, 3 x 3, diffraction": ("P22", 30, "3x3 step=92 filters=C_160 beam=diffraction", ""),
    "P22 C200 mini-map, 4 x 2, diffraction": ("P22", 30, "4x2 step=92 filters=C_160 beam=diffraction", ""),
    "P03 nodding, diffraction": ("P03", 30, "3x1 step=200 beam=diffraction offset=3", ""),
}
# Settings and raster.
SWEEPS = {
    "C100, point source of 5 Jy": ("flux=5", "5x7"),
    "C100, point source of 20 Jy": ("flux=20", "5x7"),
    "C100, point source of 60 Jy": ("flux=60", "5x7"),
    "C100, point source of 109 Jy, as Ceres": ("flux=109 beam=diffraction reset_interval=0.125 readouts=4", "3x3"),
    "C100, galaxy of 200 Jy, 4 arcmin wide": ("flux=200 size=100", "11x15"),
    "C200, point source of 34 Jy": ("flux=20 filters=C_160", "5x7"),
    "C200, galaxy of 340 Jy, 4 arcmin wide": ("flux=200 size=100 filters=C_160", "13x13"),
}
PIXELS = {"P3": 99, "C100": 43.5, "C200": 89.4}


def reduced(folder, aot, count, settings, parameters="", options=()):
    """The darks have no trend, which no calibration here follows, so that observations differ by chance alone."""
    archive = ("-a", folder / "archive")
    own = [word for setting in settings.split() for word in ("--set" if "=" in setting else "--raster", setting)]
    isodb("simulate", folder, "--aot", aot, "--count", count, "--seed", 1, "--dark-trend", 0, *own, *options)
    if parameters:
        (folder / "cal" / "parameters.toml").write_text(parameters)
    isodb("ingest", *archive, folder / "raw")
    isodb("cal", "import", *archive, "sim", folder / "cal")
    isodb("process", *archive, "--workers", 1)
    return Archive(folder / "archive"), pl.read_parquet(folder / "truth.parquet")


def again(archive, folder, name, parameters):
    (folder / "other.toml").write_text(parameters)
    isodb("cal", "import", "-a", archive.path, name, folder / "other.toml", "--base", "sim")
    isodb("process", "-a", archive.path, "--cal", name, "--workers", 1)


def photometry(new, reference):
    print("| Case | Runs | Bias | Scatter | Worst | Error over scatter | Worst position (pixels) |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, (aot, count, settings, parameters) in PHOTOMETRY.items():
        rows = against_truth(*reduced(new(), aot, count, f"flux=6 {settings}", parameters))
        off = rows["total_flux"] / rows["flux_true"] - 1
        error = ((rows["flux_err"] / rows["flux"]) ** 2).mean() ** 0.5
        place = f"{rows['miss'].max() / PIXELS[rows['detector'][0]]:.3f}" if "raster" in name else ""
        figures = f"{off.mean():+.1%} | {off.std():.1%} | {off.abs().max():.1%} | {error / off.std():.2f}"
        print(f"| {name} | {len(rows)} | {figures} | {place} |", flush=True)


def spectra(new, reference):
    print(
        "\n| P40 | Runs | Bias | Pixels within 3% | Error over scatter | Worst line flux |\n|---|--:|--:|--:|--:|--:|"
    )
    for mode in ("staring", "chopped", "raster"):
        folder = new()
        archive, truth = reduced(folder, "P40", 8, f"flux=6 mode={mode}" + " background=0" * (mode == "raster"))
        on_source = pl.col("raster_point") == (2 if mode == "raster" else 1)
        rows = against_truth(archive, truth, "pht_spectra").filter(on_source)
        pixels = rows.group_by("pixel").agg(ratio=(pl.col("flux_err") ** 2).mean(), scatter=pl.col("flux").var())
        true = json.loads((folder / "truth.json").read_text())["line_flux_per_jansky"]
        lines = archive.sql("FROM pht_lines").polars().filter(on_source)
        worst = max(
            (lines.filter((pl.col("wavelength") - float(at)).abs() < 0.02)["flux"] / 6 / flux - 1).abs().max()
            for at, flux in true.items()
        )
        off, errors = rows["ratio"] - 1, (pixels["ratio"].sum() / pixels["scatter"].sum()) ** 0.5
        print(f"| {mode} | 8 | {off.mean():+.1%} | {(off.abs() < 0.03).mean():.1%} | {errors:.2f} | {worst:.1%} |")


def flat_fields(new, reference):
    print("\n| Flat field | Error, rms | Worst pixel |\n|---|--:|--:|")
    folder = new()
    archive, _ = reduced(folder, "P22", 4, "flux=3 background=30 flat_error=0.05", options=("--raster", "13x13"))
    true = np.array(json.loads((folder / "truth.json").read_text())["sky_flat"]["C100"])
    print(f"| none | {true.std():.1%} | {np.abs(true - 1).max():.1%} |")
    for method in ("central", "median", "partial", "quartile"):
        again(archive, folder, method, f'[pht_aap]\nflat_field = "{method}"\nflat_end = 400')
        query = "SELECT avg(flat) FROM pht_aap WHERE cal_set = ? GROUP BY tdt, pixel ORDER BY tdt, pixel"
        off = archive.sql(query, [method]).polars().to_numpy().reshape(-1, 9) * true - 1
        print(f"| {method} | {np.sqrt(np.mean(off**2)):.2%} | {np.abs(off).max():.2%} |")


def false_alarms(new, reference):
    print("\n| Signals | Mann's false alarms at 90% | 95% | 99% |\n|--:|--:|--:|--:|")
    for n in (10, 32, 256):
        noise = np.random.default_rng(n).normal(size=(n, 50_000))
        tests = (signals.stability(noise, np.array([0, n]), level, 1, 10) for level in (0.9, 0.95, 0.99))
        print(f"| {n} | " + " | ".join(f"{(test.level != signals.TOTAL).mean():.1%}" for test in tests) + " |")


def span(archive, truth, cal_set="sim", method="map"):
    rows = against_truth(archive, truth, cal_set=cal_set).filter(method=method)
    ratios = rows["total_flux"].fill_null(rows["flux"]) / rows["flux_true"]
    flagged = f", {rows['problems'].count()} flagged" * (rows["problems"].count() > 0)
    return f"{ratios.min():.3f} to {ratios.max():.3f}{flagged}" if method == "map" else f"{1 / ratios.mean():.2f}"


def derived(archive, name, *how):
    isodb("cal", "derive", "-a", archive.path, name, "p32_transients", *how)
    isodb("process", "-a", archive.path, "--cal", name, "--workers", 1)


def p32(new, reference):
    print("\n| P32 | Runs | Flux over truth | Error over scatter | Uncorrected, too faint by |\n|---|--:|--:|--:|--:|")
    for name, (settings, raster) in SWEEPS.items():
        count = 8 if "point" in name else 3
        archive, truth = reduced(new(), "P32", count, settings, options=("--raster", raster))
        rows = against_truth(archive, truth).filter(method="map")
        errors = f"{(rows['flux_err'] ** 2).mean() ** 0.5 / rows['flux'].std():.2f}" if count > 3 else ""
        loss = span(archive, truth, method="uncorrected")
        print(f"| {name} | {count} | {span(archive, truth)} | {errors} | {loss} |", flush=True)

    print("\n| Detector's tau12 | Solved as printed | With the other sign | Uncorrected, too faint by | FCS favours |")
    print("|---|--:|--:|--:|--:|")
    flipped = "SELECT * REPLACE (-1 AS tau12_sign) FROM cal_p32_transients WHERE cal_set = 'published'"
    for name, settings in (("C100", ""), ("C200", "filters=C_160")):
        for sign, word in ((1, "as printed"), (-1, "other sign")):
            archive, truth = reduced(new(), "P32", 3, f"tau12_sign={sign} heating=7 {settings}")
            derived(archive, "other", "--sql", flipped)
            loss = span(archive, truth, method="uncorrected")
            signs = archive.sql("SELECT favoured_sign FROM p32_fits WHERE cal_set = 'sim' AND pixel = 1 ORDER BY tdt")
            favoured = ", ".join(str(own or "neither") for own in signs.polars().to_series())
            solved = f"{span(archive, truth)} | {span(archive, truth, 'other')}"
            print(f"| {name}, {word} | {solved} | {loss} | {favoured} |", flush=True)

    print("\n| With a hook and long glitch tails | Held | Adapted | Self-calibrated |\n|---|--:|--:|--:|")
    for name, settings in (("C100", ""), ("C200", "filters=C_160")):
        for error in (0.1, -0.1):
            archive, truth = reduced(new(), "P32", 3, f"hook=0.1 tail=3 parameter_error={error} {settings}")
            again(archive, archive.path.parent, "held", "[p32_solution]\nadapt = false")
            derived(archive, "tuned", "--recipe", "--where", f"tdt = '{truth['tdt'][0]}'")
            spans = " | ".join(span(archive, truth, own) for own in ("held", "sim", "tuned"))
            print(f"| {name}, parameters {error:+.0%} | {spans} |", flush=True)


TABLES = {
    "pht-photometry": photometry,
    "pht-spectra": spectra,
    "pht-flats": flat_fields,
    "pht-mann": false_alarms,
    "p32": p32,
}
