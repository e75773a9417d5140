"""Simulated LWS cases, run through the command line, and the figures by which each is judged.

The tests hold these figures to their limits, and `benchmarks/accuracy.py` writes them into the manual.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl

from isodb import Archive
from support.commands import isodb

PROFILE = "[lws_fabry_perot]\nremove_profile = true\nside_orders = true\n"
SAGGING = pl.col("detector").is_in(["LW1", "LW2", "LW3", "LW4"])
BRIGHT = {"jansky": 3000}


def switched_on(*steps):
    return "".join(f"[{step}]\napply = true\n" for step in steps)


class Case:
    """A simulation, ingested and processed in the set 'sim'."""

    def __init__(self, folder, *words, seed=1, into=None, **settings):
        self.files, self.archive = Path(folder) / "files", into.archive if into else Archive(Path(folder) / "archive")
        isodb("simulate", self.files, "--seed", seed, *words, *(f"--set={k}={v}" for k, v in settings.items()))
        self.run("ingest", self.files / "raw")
        self.run("cal", "import", "sim", self.files / "cal")
        self.run("process", "--workers", 1)
        self.truth = pl.read_parquet(self.files / "truth.parquet")
        self.put_in = json.loads((self.files / "truth.json").read_text())
        self.tdts = list(self.put_in["line_fluxes"])
        self.tdt = self.tdts[0]

    def run(self, *words):
        isodb(*words, "-a", self.archive.path)

    def process(self, name, parameters, base="sim"):
        """Make a set with these parameters, and process it."""
        path = self.files / f"{name}.toml"
        path.write_text(parameters)
        self.run("cal", "import", name, path, "--base", base)
        self.run("process", "--cal", name, "--workers", 1)
        return name

    def rows(self, view, cal_set="sim", tdt=None):
        return self.archive.sql(f"FROM {view} WHERE cal_set = ? AND tdt = ?", [cal_set, tdt or self.tdt]).polars()

    def points(self, cal_set="sim", view="lws_spectra", column="flux"):
        """The first observation's averaged points, with the source's own flux as `true`."""
        parts = []
        for (detector,), own in self.rows(view, cal_set).group_by("detector"):
            truth = self.truth.filter(tdt=self.tdt, detector=detector).sort("wavelength")
            parts.append(own.with_columns(true=np.interp(own["wavelength"], truth["wavelength"], truth["flux"])))
        return pl.concat(parts).with_columns(ratio=pl.col(column) / pl.col("true")).sort("detector", "wavelength")

    def lines(self, cal_set="sim"):
        """The fits of the lines that were put in, with `ratio` to their flux and `offset` from their velocity."""
        fluxes = {float(line): flux for line, flux in self.put_in["line_fluxes"][self.tdt].items()}
        true = pl.col("rest_wavelength").replace_strict(fluxes, default=None, return_dtype=pl.Float64)
        found = self.rows("lws_lines", cal_set).with_columns(true=true).drop_nulls("true")
        return found.with_columns(ratio=pl.col("flux") / true, offset=pl.col("velocity") - self.put_in["line_velocity"])


def worst(values):
    assert len(values) and values.null_count() == 0
    return values.abs().max()


def worst_stretch(points):
    """The largest error of a mean flux, over fifths of each detector's range."""
    fifth = pl.int_range(pl.len()).over("detector") * 5 // pl.len().over("detector")
    return worst(points.group_by("detector", fifth.alias("fifth")).agg(pl.col("ratio").mean() - 1)["ratio"])


def change(case, cal_set):
    """The largest relative change of an averaged flux that a set makes."""
    before, after = (case.points(name) for name in ("sim", cal_set))
    return worst(after["flux"] / before["flux"] - 1)


def fp_lines(case, cal_set):
    """Worst velocity (km/s) and flux among the lines that the scans were aimed at, on any detector that saw them."""
    lines = case.lines(cal_set).filter(pl.col("true") > 20 * pl.col("flux_err"))
    return {
        "velocity": worst(lines["offset"]),
        "flux": worst(lines["ratio"] - 1),
        "n": lines["rest_wavelength"].n_unique(),
    }


def fringe_amplitude(points, period):
    """The relative amplitude of a sinusoid of this period (cm-1) in flux over truth, for each detector."""
    found = []
    for own in points.partition_by("detector"):
        phase = 2 * np.pi * 1e4 / own["wavelength"].to_numpy() / period
        weight = (own["true"] / own["flux_err"]).to_numpy()
        weight = np.minimum(weight, np.median(weight))  # or the few points of a line would decide
        design = np.stack([np.cos(phase), np.sin(phase), np.ones(len(own))], axis=1) * weight[:, None]
        found.append(np.hypot(*np.linalg.lstsq(design, own["ratio"].to_numpy() * weight)[0][:2]))
    return pl.Series(found)


def fringes(case, plain, base="sim", period=3.5, **which):
    """`plain` is the same simulation without fringes."""
    divided = case.process("divided", switched_on("lws_defringe"), base)
    order, strong = ("rest_wavelength", "detector"), pl.col("true") > 50 * pl.col("flux_err")
    without, fringed, cleaned = (
        own.lines(name).sort(order) for own, name in ((plain, base), (case, base), (case, divided))
    )
    chosen = without.select(strong).to_series()
    before, after = (
        fringe_amplitude(case.points(name).filter(pl.lit(True), **which), period) for name in (base, divided)
    )
    return {
        "amplitudes": (before.min(), before.max()),
        "fall": (before / after).min(),
        "lines before": worst((fringed["flux"] / without["flux"] - 1).filter(chosen)),
        "lines divided": worst((cleaned["flux"] / without["flux"] - 1).filter(chosen)),
    }


def _direction_pairs(case, cal_set):
    points = case.points(cal_set).filter(pl.col("n_ramps") > 2)  # fewer cannot be cleared of glitches
    forward, backward = (points.filter(direction=direction) for direction in (0, 1))
    return _nearest(forward, backward).select(
        "detector", "wavelength", difference=pl.col("ratio") - pl.col("ratio_right")
    )


def _nearest(one, other):
    return one.join_asof(
        other, on="wavelength", by="detector", strategy="nearest", tolerance=0.01, check_sortedness=False
    )


def transients(case, plain):
    """The rms of forward less backward flux, beyond that of `plain`, which has the same noise and no transients."""
    for own in (case, plain):
        own.process("apart", '[lws_average]\ndirections = "apart"\n')
    case.process("steady", switched_on("lws_transients"), "apart")
    excess = pl.col("difference") - pl.col("difference_right")
    # Products of neighbours leave out what remains of the noise.
    rms = (excess * excess.shift()).mean().abs().sqrt()
    before, after = (
        _nearest(_direction_pairs(case, name), _direction_pairs(plain, "apart"))
        .group_by("detector")
        .agg(rms=rms)
        .sort("detector")["rms"]
        for name in ("apart", "steady")
    )
    return {
        "differences": (before.min(), before.max()),
        "fall": (before / after).min(),
        "before": worst_stretch(case.points("apart").filter(direction=0)),
        "after": max(worst_stretch(case.points("steady").filter(direction=direction)) for direction in (0, 1)),
    }


def recovery(case, cal_set, before="lws_averaged"):
    return {"before": worst_stretch(case.points(view=before)), "after": worst_stretch(case.points(cal_set))}


def extended(case):
    """The simulation's `flux` is then per sr, and in units of 1e6."""
    points = case.points(case.process("extended", switched_on("lws_extended")), "lws_extended", "brightness")
    return worst_stretch(points.with_columns(ratio=pl.col("ratio") * 2.99792458e-16 / pl.col("wavelength") ** 2))


def strong_source(folder):
    """The correction comes from Saturn, and is tried on a cooler source with lines."""
    source = Case(folder / "source", bias=0.1, jansky=20_000)
    saturn = Case(folder / "saturn", seed=2, into=source, bias=0.1, source="saturn")
    source.run("ingest", "--spectrum", saturn.files / "model.ecsv", "--target", "SIM Saturn")
    quarter = source.process("quarter", switched_on("lws_quarter_second"))
    source.run(
        "cal", "derive", "linear", "lws_nonlinearity", "--recipe", "--base", quarter, "--set", "target=SIM Saturn"
    )
    return source, source.process("strong", switched_on("lws_strong_source"), "linear")


def derived_calibration(folder):
    """Under an LCGR and an LCGW that are wrong: the second from a source's lines, then the first from Uranus."""
    source = Case(folder / "source", "--revolution", 500, **BRIGHT, miscalibrated=True)
    words = ("--revolution", 600, "--count", 2, "--scans", 6)
    uranus = Case(folder / "uranus", *words, seed=2, into=source, source="uranus", miscalibrated=True)
    source.run("ingest", "--spectrum", uranus.files / "model.ecsv", "--target", "SIM Uranus")
    source.run("cal", "derive", "angles", "lcgw", "--recipe")
    source.run("process", "--cal", "angles", "--workers", 1)
    source.run("cal", "derive", "uranus", "lcgr", "--recipe", "--base", "angles", "--set", "target=SIM Uranus")
    source.run("process", "--cal", "uranus", "--workers", 1)
    return source


def derived_gaps(folder):
    case = Case(folder, "--aot", "L04", "--scans", 2, all_orders=True, miscalibrated=True, line_velocity=0)
    case.run("cal", "derive", "new", "lcfw", "--recipe")
    case.run("process", "--cal", "new", "--workers", 1)
    return case


def all_corrections(case):
    """With coefficients that would rescale a faint source by 4%, if they were applied to it."""
    (case.files / "lws_nonlinearity.csv").write_text("detector,a,b\nLW3,0.96,1e10\n")
    case.run("cal", "import", "coefficients", case.files / "lws_nonlinearity.csv", "--base", "sim")
    steps = switched_on("lws_strong_source", "lws_transients", "lws_defringe", "lws_leak", "lws_extended")
    return case.process("all", steps, "coefficients")


def wavelength_error(case, cal_set):
    """The largest error of a ramp's wavelength, in resolution elements, within the nominal ranges."""
    both = case.rows("lws_aar", cal_set).join(case.truth.filter("nominal"), on=["tdt", "itk", "detector"])
    return worst(
        (both["wavelength"] - both["wavelength_right"]) / np.where(both["detector"].str.starts_with("SW"), 0.29, 0.6)
    )


def parallel(case, cal_set="sim"):
    """The worst detector's error of the pointings' mean flux, and their scatter over their errors."""
    samples, found = (
        case.archive.sql(f"FROM {view} WHERE cal_set = ?", [cal_set]).polars()
        for view in ("lws_parallel", "lws_pointings")
    )
    keys = ["tdt", "pointing", "detector"]
    true = samples.join(case.truth, on=["tdt", "itk", "detector"]).group_by(keys).agg(true=pl.col("flux_right").mean())
    found = found.join(true, on=keys).with_columns(ratio=pl.col("flux") / pl.col("true"))
    pull = (pl.col("ratio") - pl.col("ratio").mean().over("tdt", "detector")) * pl.col("true") / pl.col("flux_err")
    flux = worst(found.group_by("detector").agg(pl.col("ratio").mean() - 1)["ratio"])
    return {"flux": flux, "pulls": found.select(pull.std()).item(), "n": len(found)}
