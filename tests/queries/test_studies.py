"""Studies on simulated missions, against what the simulator put in."""

import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy import stats
from support.helpers import BRIGHT, EARLY, LATE, against_truth, editing, load, one, reduce, scaled_response, short

from isodb import Archive, UsageError
from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.lws.detector import Effects
from isodb.simulate.lws.mission import schedule, write_mission
from isodb.simulate.lws.setup import Options, Setup, Trends

pytestmark = pytest.mark.xdist_group("missions")


def mission(folder, trends, iras_ratio):
    write_mission(folder / "files", schedule(Setup(step=20, trends=trends), 32, seed=2), 2, iras_ratio)
    archive = load(folder / "archive", folder / "files")
    archive.ingest_catalog("iras", folder / "files" / "iras.csv")
    assert archive.process().failed == []
    return archive, json.loads((folder / "files" / "truth.json").read_text())


@pytest.fixture(scope="module")
def changing(tmp_path_factory):
    return mission(tmp_path_factory.mktemp("changing"), Trends(), 1.12)


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    return mission(tmp_path_factory.mktemp("steady"), Trends(0, 0), 1.0)


@pytest.fixture(params=["changing", "steady"])
def either(request):
    return request.getfixturevalue(request.param)


def assert_within_errors(rows, column, true):
    """Errors that are neither too small nor padded."""
    pulls = ((rows[column] - true) / rows[f"{column}_err"]).to_numpy()
    assert np.mean(np.abs(pulls) < 3.5) >= 0.95
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 1.6


def test_dark_trend(either):
    archive, truth = either
    trend = archive.study("dark_trend").polars()
    assert trend["detector"].to_list() == list(DETECTORS)
    assert (trend["n"] + trend["n_outliers"] == 64).all()
    slope, level = (
        np.array(list(truth[name].values())) for name in ("dark_slope_per_revolution", "dark_at_revolution_450")
    )
    assert_within_errors(trend, "slope_per_revolution", slope)
    assert_within_errors(trend, "dark", level + slope * (trend["revolution"].to_numpy() - 450))
    assert_within_errors(trend, "slope_per_phase", 0)
    assert (trend["slope_per_revolution"][0] > 5 * trend["slope_per_revolution_err"][0]) == (slope[0] > 0)
    assert trend["fixed_dark"][0] == 4.96e-16


def test_dark_trend_equals_scipys_line(changing):
    archive, _ = changing
    means = archive.sql(
        "SELECT revolution, avg(dark) FROM dark_points WHERE detector = 'LW1' AND NOT outlier GROUP BY tdt, revolution"
    )
    line = stats.linregress(*means.polars().to_numpy().T)
    found = one(
        archive,
        "SELECT slope_per_revolution AS s, slope_per_revolution_err AS e FROM dark_trend WHERE detector = 'LW1'",
    )
    assert found == pytest.approx({"s": line.slope, "e": line.stderr}, rel=1e-6, abs=0)


def test_warm_observation_is_an_outlier_and_leaves_the_trend_alone(tmp_path):
    class Warm(Trends):
        def dark(self, revolution):
            return 3 * super().dark(revolution)

    setups = [short(f"{500 + 30 * n}01001", scans=1, step=200) for n in range(8)]
    setups[-1] = replace(setups[-1], trends=Warm())
    archive, _ = reduce(tmp_path, *setups)
    assert one(archive, "SELECT list(tdt) FROM dark_outliers WHERE detector = 'SW1'") == [setups[-1].tdt] * 2
    trend = archive.study("dark_trend").polars().filter(detector="SW1")
    assert abs(trend["slope_per_revolution"][0] - 5.2e-16 * 2e-4) < 3.5 * trend["slope_per_revolution_err"][0] < 3e-19


@pytest.mark.parametrize("first", [8, 13])
def test_a_step_of_the_dark_is_no_slope(tmp_path, first):
    """The later step leaves so few observations after it that they stand out."""
    setups = [
        short(f"{300 + 20 * n}01001", scans=1, step=200, trends=Trends(0), options=Options(dark=1 + 0.3 * (n >= first)))
        for n in range(16)
    ]
    archive, _ = reduce(tmp_path, *setups)
    trend = one(archive, "FROM dark_trend WHERE detector = 'SW1'")
    assert trend["step_revolution"] == 300 + 20 * first
    assert abs(trend["step"] - 0.3 * 5.2e-16) < 3.5 * trend["step_err"] < 0.1 * 5.2e-16
    assert abs(trend["slope_per_revolution"]) < 3.5 * trend["slope_per_revolution_err"]


def test_repeatability_shows_a_burst(tmp_path):
    sources = [replace(BRIGHT, jansky=BRIGHT.jansky * (1.5 if n == 3 else 1)) for n in range(6)]
    archive, _ = reduce(tmp_path, *(short(f"{500 + n}01001", source=own) for n, own in enumerate(sources)))
    found = one(archive, "FROM repeatability WHERE band = 'IRAS100'")
    factors = [1, 1, 1, 1.5, 1, 1]
    assert (found["n"], found["n_outliers"]) == (6, 1)
    assert found["scatter"] == pytest.approx(np.std(factors, ddof=1) / np.mean(factors), rel=0.1)
    assert found["quiet_scatter"] < 0.02


def test_dark_against_temperature(tmp_path):
    def offset(n):
        return [0, 3, 1, 4, 2, 5][n]

    def warmer(n):
        return type("Warmer", (Trends,), {"dark": lambda self, revolution: np.full(10, 1e-16 * (2 + offset(n)))})()

    setups = [short(f"{500 + n}01001", scans=1, step=200, trends=warmer(n)) for n in range(6)]

    def record_temperature(files):
        for n, setup in enumerate(setups):
            with editing(files / "raw" / f"lier{setup.tdt}.fits") as hdus:
                hdus[1].data["LIERDTA"] = 1200 + 10 * offset(n)

    archive, _ = reduce(tmp_path, *setups, edit=record_temperature)
    assert one(archive, "SELECT median(slope_per_temperature) FROM dark_trend") == pytest.approx(1e-17, rel=0.05, abs=0)


def test_illuminator_drift(either):
    archive, truth = either
    slope = truth["response_slope_per_hour"]
    lines, means = (archive.study(name).polars() for name in ("illuminator_drift", "illuminator_mean"))
    assert len(lines) == 80  # eight half revolutions
    assert_within_errors(lines, "slope_per_hour", slope)
    assert_within_errors(means, "slope_per_hour", slope)
    # Traced back to its boost, each line starts from the detector's own level.
    hours = (pl.col("orbit_phase") - pl.col("half").replace_strict({1: 0.125, 2: 0.5})) * 86186 / 3600
    starts = lines.filter(detector="SW1").select(pl.col("response") - pl.col("slope_per_hour") * hours)
    assert starts.to_series().to_list() == pytest.approx([0.95] * 8, abs=0.01)


def test_a_boost_splits_the_revolution(tmp_path):
    setups = [short(f"500{int(phase * 1000)}01", phase=phase, scans=1, step=200) for phase in (0.2, 0.45, 0.55, 0.8)]
    archive, _ = reduce(tmp_path, *setups)
    assert archive.study("illuminator_drift").polars()["slope_per_hour"].to_list() == pytest.approx(
        [0.02] * 20, abs=0.002
    )
    unsplit = archive.study("illuminator_drift", parameters={"handover": 1}).polars()
    assert (len(unsplit), unsplit["slope_per_hour"].max() < 0.012) == (10, True)


def test_one_weak_illuminator_stands_out(changing, tmp_path, own_files):
    assert changing[0].study("illuminator_ratios").polars()["ratio"].to_list() == pytest.approx([1] * 25, abs=0.01)
    with editing(own_files / "cal" / "lcir.fits") as hdus:
        hdus[1].data["LCIRPHC"][hdus[1].data["LCIRICS"] == 2 * 1024 + 180] /= 0.9
    archive = load(tmp_path / "a", own_files)
    archive.process()
    ratios = archive.study("illuminator_ratios").polars().filter(flash_type=3)
    assert ratios["ratio"].to_list() == pytest.approx([1, 0.9, 1, 1, 1], abs=0.005)


def test_iras_offset(either):
    archive, truth = either
    ratios = archive.study("iras_ratios").polars()
    assert ((ratios["ratio"] - truth["iso_over_iras"]).abs() < 3 * ratios["ratio_err"]).all()
    overall = ratios.filter(sample="all")
    assert (overall["band"].to_list(), overall["ratio_err"].max() < 0.025) == (["IRAS60", "IRAS100"], True)
    assert set(ratios.filter(sample="class")["label"]) == {"cold", "warm"}
    totals = ratios.group_by("band", "sample").agg((pl.col("n") + pl.col("n_outliers")).sum())
    assert set(totals["n"]) == {22}  # sources, not their 32 observations
    assert_within_errors(
        archive.study("iras_comparison").polars().filter(band="IRAS100"), "ratio", truth["iso_over_iras"]
    )


def test_photometry_error_matches_the_scatter(tmp_path):
    setup = Setup(source=replace(BRIGHT, jansky=100), step=40, scans=3, effects=Effects(0), trends=Trends(0, 0))
    # Fixed darks that are the true ones leave the ramps' noise, and a little of the flashes'.
    darks = "\n".join(f"{name},{dark}" for name, dark in zip(DETECTORS, setup.trends.dark(450), strict=True))
    archive, _ = reduce(
        tmp_path / "many",
        *[replace(setup, tdt=f"{500 + n}01001") for n in range(24)],
        parameters='[lws_groups]\ndark = "fixed"\ndrift = "none"',
        edit=lambda files: (files / "cal" / "lcdk.csv").write_text("detector,dark\n" + darks),
    )
    found = one(
        archive,
        "SELECT stddev(flux_jy) AS scatter, avg(flux_err_jy) AS error FROM synthetic_photometry WHERE band = 'IRAS100'",
    )
    assert found["error"] == pytest.approx(found["scatter"], rel=0.35)


def test_repeatability(changing):
    archive, _ = changing
    found = archive.study("repeatability").polars().filter(band="IRAS100").sort("target")
    fluxes = archive.study("synthetic_photometry").polars().filter(band="IRAS100")
    expected = (
        fluxes.group_by("target")
        .agg(scatter=pl.col("flux_jy").std() / pl.col("flux_jy").mean())
        .drop_nulls()
        .sort("target")
    )
    assert (len(found), found["scatter"].max() < 0.02) == (10, True)
    assert found["scatter"].to_list() == pytest.approx(expected["scatter"].to_list())


def test_glitch_rate_by_phase(tmp_path):
    faint = replace(BRIGHT, jansky=1)  # so that no glitch is below the threshold
    setups = [
        Setup(f"50{n}01001", phase=phase, source=faint, effects=Effects(rate))
        for n, (phase, rate) in enumerate([(0.22, 0.05), (0.72, 0.2)])
    ]
    archive, truth = reduce(tmp_path, *setups)
    rates = archive.study("glitch_rate").polars()
    assert (set(rates["orbit_phase"]), set(rates["exposure"])) == ({0.25, 0.75}, {4 * 253 / 2})
    # A jump can be seen at 36 of the 43 places where the simulator puts one.
    true = pl.Series([0.05, 0.2] * 10) * 36 / 43
    assert_within_errors(rates, "rate", true)
    assert rates["glitches"].sum() == pytest.approx(truth["glitch"].sum() * 36 / 43, rel=0.06)


def test_wavelength_stability_finds_a_jump(tmp_path):
    def shift_late_epoch(files):
        with editing(files / "cal" / "lcgw.fits") as hdus:
            hdus[1].data["LCGWCOEF"][1, 0] += 0.03

    archive, truth = reduce(tmp_path, Setup(EARLY, source=BRIGHT), Setup(LATE, source=BRIGHT), edit=shift_late_epoch)
    lines = archive.study("wavelength_stability").polars().filter(pl.col("rest_wavelength").is_in([63.184, 157.741]))
    assert len(lines) == 6
    points = against_truth(archive, truth)
    for line in lines.iter_rows(named=True):
        own = points.filter(
            pl.col("tdt").str.starts_with(f"{line['revolution']:.0f}"),
            (pl.col("wavelength") - line["rest_wavelength"]).abs() < 1,
            detector=line["detector"],
        )
        shift = (own["wavelength_found"] - own["wavelength"]).mean()
        assert line["offset"] == pytest.approx(shift, abs=0.004 + 3 * line["offset_err"])
        assert (line["offset"] > 0.03) == (line["revolution"] > 346)


def test_detector_mismatch(archive, files, tmp_path):
    with editing(files / "cal" / "lcgr.fits", tmp_path / "lcgr.fits") as hdus:
        hdus[0].data[:, DETECTORS.index("LW2"), 2] /= 1.1
    archive.cal_import("off", tmp_path / "lcgr.fits", base="sim")
    archive.process("off")
    ratios = dict(archive.study("detector_mismatch", cal="off").polars().select("pair", "ratio").rows())
    assert ratios == pytest.approx(dict.fromkeys(ratios, 1) | {"LW2/LW1": 1.1, "LW3/LW2": 1 / 1.1}, abs=0.025)
    assert len(archive.study("detector_mismatch", all_sets=True)) == 18


def test_instrument_agreement(archive, tmp_path):
    wavelength = np.linspace(30, 48, 400)
    np.savetxt(tmp_path / "sws.txt", np.c_[wavelength, 0.8 * BRIGHT.continuum(wavelength)])
    archive.ingest_spectrum(
        tmp_path / "sws.txt", "sim_1", flux_unit="W/(cm2 um)", wavelength_unit="micron", instrument="SWS"
    )
    found = archive.study("instrument_agreement").polars()
    assert found.select("first", "second").rows() == [(f"LWS {tdt}", "SWS sws.txt") for tdt in (EARLY, LATE)]
    assert found["ratio"].to_list() == pytest.approx([0.8, 0.8], rel=0.01)


def test_quality_summary(tmp_path):
    setups = [
        short(),
        short("05001001"),
        short("65401108"),
        short("70001001", gaps=30),
        short("71001001"),
        short("72001001"),
    ]

    def spoil(files):
        (files / "raw" / "lsta71001001.fits").unlink()
        for path in (files / "raw").glob("*72001001*"):
            fits.setval(path, "ATTERROR", value=1)

    write_mission(tmp_path / "files", setups, seed=1)
    spoil(tmp_path / "files")
    archive = load(tmp_path / "a", tmp_path / "files")
    archive.process()
    summary = archive.study("quality_summary").polars()
    problems = dict(summary.select("tdt", "problems").rows())
    assert problems.pop("70001001").startswith("telemetry gaps")
    assert problems == {
        LATE: None,
        "05001001": "no closed flash",
        "65401108": "warm detectors",
        "71001001": "failed at lws_spd, no spectrum",
        "72001001": "attitude error",
    }
    lost = 4 * 64 - pl.read_parquet(tmp_path / "files" / "truth.parquet").filter(tdt="70001001", detector="SW1").height
    assert 0.6 * lost < summary.filter(tdt="70001001")["lost_ramps"].item() <= lost  # some were at the ends of scans


def test_cone_search_agrees_with_astropy(cli, changing):
    archive, _ = changing
    positions = archive.sql("SELECT tdt, ra, dec FROM observations").astropy()
    distance = SkyCoord(positions["ra"], positions["dec"], unit="deg").separation(SkyCoord(359, -30, unit="deg")).arcsec
    settings = ("--set", "ra=359", "--set", "dec=-30", "--set", "radius=250000")
    found = json.loads(cli("study", "-a", archive.path, "cone_search", *settings, "--format", "json").out)
    assert [row["separation"] for row in found] == pytest.approx(np.sort(distance[distance < 250_000]))
    assert 0 < len(found) < len(positions)
    assert "--set ra=VALUE" in cli("study", "-a", archive.path, "cone_search", status=2).err
    assert "no parameter 'rdius'" in cli("study", "-a", archive.path, "cone_search", "--set", "rdius=1", status=2).err


def test_recipes_close_the_loop(cli, tmp_path):
    fast = Trends(0, 0.3)
    setups = [Setup(f"500{phase}01", "L02", phase / 1000, BRIGHT, scans=12, trends=fast) for phase in (130, 150, 170)]
    setups.append(replace(setups[0], tdt="60013001"))  # alone in its half revolution
    archive, truth = reduce(tmp_path, *setups)
    (tmp_path / "use.toml").write_text('[lws_groups]\ndark = "fixed"\ndrift = "half_revolution"')
    archive.cal_import("loop", tmp_path / "use.toml", base="sim")
    assert "lws_drift is missing" in archive.process("loop", dry_run=True).failed[0].cause
    for kind in ("lcdk", "lws_drift"):
        cli("cal", "derive", "-a", archive.path, "loop", kind, "--recipe")
    assert archive.process("loop").failed == []
    assert one(archive, "SELECT list(DISTINCT revolution ORDER BY revolution) FROM loop.cal_lws_drift") == [500, None]
    used = archive.sql(
        "SELECT detector, drift, response, dark, dark_err FROM lws_groups "
        "JOIN lws_scans USING (cal_set, tdt, group_number, detector) WHERE cal_set = 'loop'"
    ).polars()
    assert (used["drift"] * used["response"] * 3600).to_list() == pytest.approx([0.3] * len(used), rel=0.08)
    darks = (
        used.select("detector", "dark", "dark_err")
        .unique()
        .join(truth.select("detector", true="dark").unique(), on="detector")
    )
    assert ((darks["dark"] - darks["true"]).abs() < 1.5e-17).all()
    cli("cal", "derive", "-a", archive.path, "loop", "lcgr", "--recipe", status=2)


def test_studies_are_cut_by_set(cli, archive, files, tmp_path):
    archive.cal_import("half", scaled_response(files, tmp_path / "lcgr.fits", 2), base="sim")
    archive.process("half")
    ours, halved = (archive.study("synthetic_photometry", cal=name).polars()["flux_jy"] for name in (None, "half"))
    assert (halved / ours).to_list() == pytest.approx([0.5] * 4)
    assert (
        len(cli("study", "-a", archive.path, "synthetic_photometry", "--all-sets", "--format", "csv").out.splitlines())
        == 9
    )


def test_own_study_with_parameter_and_plot(cli, processed, tmp_path):
    (tmp_path / "mine.sql").write_text(
        "-- Darks of one detector\n-- parameter: name = SW1: detector\n-- plot: x=itk y=dark\n"
        "SELECT cal_set, itk, detector, dark, dark_err FROM lws_flashes WHERE detector = getvariable('name');"
    )
    words = ("study", "-a", processed.path, tmp_path / "mine.sql", "--format", "json", "--plot", tmp_path / "mine.svg")
    assert {row["detector"] for row in json.loads(cli(*words).out)} == {"SW1"}
    assert "dark (A)" in (tmp_path / "mine.svg").read_text()
    assert "no rows" in cli(*words, "--set", "name=x' OR true; --", status=2).err
    assert cli("study", "-a", processed.path, "dark_trend", "--show-sql").out.startswith("-- Dark signal")
    with pytest.raises(UsageError, match="no study"):
        processed.study("dark_trends")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report_has_each_study_and_stands_alone(cli, changing, tmp_path):
    archive, _ = changing
    cli("report", "-a", archive.path, "-o", tmp_path / "report.html")
    page, names = Page(tmp_path / "report.html"), [row["study"] for row in archive.studies().rows()]
    names.remove("cone_search")
    assert all(archive.study_sql(name) in page.text for name in names)
    assert page.tags.count("img") == sum(len(archive.study(name)) > 0 for name in names) >= 14
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert "SIMULATED" in page.text


def test_report_keeps_text_as_text_and_lists_failures(tmp_path, own_files):
    target = "<script>alert(1)</script> $\\x$"
    (own_files / "raw" / f"lsta{EARLY}.fits").unlink()
    for path in (own_files / "raw").iterdir():
        fits.setval(path, "OBJECT", value=target)
    archive = load(tmp_path / "<b>", own_files)
    archive.process()
    archive.report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert ("script" in page.tags, target in page.text, f"LSTA{EARLY}" in page.text) == (False, True, True)


def test_report_of_an_empty_archive(tmp_path):
    archive = Archive(tmp_path / "a")
    archive.ingest([])
    archive.report(tmp_path / "report.html")
    assert "img" not in Page(tmp_path / "report.html").tags
