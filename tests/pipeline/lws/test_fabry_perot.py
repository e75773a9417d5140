"""L03 and L04, from simulated read-outs to lines."""

import shutil

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from support.helpers import editing, one, write_spd_products
from support.lws import PROFILE, Case, derived_gaps, fp_lines, fringes

from isodb import Archive
from isodb.algorithms.lws import fabry_perot
from isodb.caldb.lws.published import ENTRIES

pytestmark = pytest.mark.xdist_group("lws-fp")


@pytest.fixture(scope="module")
def l03(tmp_path_factory):
    case = Case(tmp_path_factory.mktemp("l03"), "--aot", "L03", start="long")
    case.process("profile", PROFILE)
    # The published fixed dark is not the simulated one, which shows in a faint continuum.
    case.process("dark", '[lws_groups]\ndark = "measured"\n', "profile")
    return case


@pytest.fixture(scope="module")
def l04(tmp_path_factory):
    case = Case(tmp_path_factory.mktemp("l04"), "--aot", "L04")
    case.process("profile", PROFILE)
    return case


def test_lines_come_back_from_either_side_of_the_grating(l03, l04, check_outputs):
    for case, cal_set, n in ((l04, "sim", 4), (l04, "profile", 4), (l03, "profile", 2)):
        figures = fp_lines(case, cal_set)
        assert (figures["n"], figures["velocity"] < 2, figures["flux"] < 0.05) == (n, True, True), figures
    check_outputs(l03.archive, "lws-fp")


def test_with_the_profile_left_in_an_l03_line_is_low(l03):
    assert l03.lines()["ratio"].min() < 0.95
    assert l03.rows("lws_aar").filter("nominal")["transmission"].min() >= 0.9


@pytest.mark.parametrize(("line", "etalon", "orders"), [(63.184, 0, (87, 88, 89)), (88.356, 1, (114, 115))])
def test_the_published_gaps_reach_the_orders_of_table_5_17(line, etalon, orders):
    (columns,) = (entry.columns for entry in ENTRIES if entry.kind == "lcfw")
    gap = np.polynomial.polynomial.polyval(np.arange(4096), [columns[f"c{n}"][etalon] for n in range(4)])
    for order in orders:
        # A scan that starts a little to either side of the line is in the line's order.
        start = gap[np.searchsorted(gap, order * (line + np.array([-0.05, 0.05])) / 2)]
        assert fabry_perot.order(start, np.array(line)).tolist() == [order, order]


def test_a_mini_scan_is_useful_within_0_195_fwhm():
    assert fabry_perot.transmission(np.array(0.195 * 0.6), np.array(0.6)) == pytest.approx(fabry_perot.USEFUL, abs=1e-3)


@pytest.mark.parametrize("name", ["l03", "l04"])
def test_shifts_of_the_grating_are_found(name, request):
    case = request.getfixturevalue(name)
    true = case.truth["grating_shift"].unique(maintain_order=True).to_numpy()
    found = case.rows("lws_miniscans", "profile").filter(detector="SW3").sort("group_number")["shift"].to_numpy()
    missed = found / (-0.29 / 40) - true  # 40 positions make a resolution element
    assert missed.std() < 1 < true.std() / 2
    assert case.rows("lws_miniscans")["shift"].null_count() == 10 * len(true)


def test_non_prime_detectors_give_the_continuum_where_they_are_useful(l03):
    points = l03.points("dark").filter(~pl.col("detector").is_in(["SW3", "LW4"]))
    ratios = points.group_by("detector").agg(pl.col("ratio").median())["ratio"]
    assert len(ratios) >= 3
    assert ratios.to_numpy() == pytest.approx(1, abs=0.03)
    rows = l03.rows("lws_aar").join(l03.rows("lws_miniscans"), on=["group_number", "detector"])
    assert 0 < rows["useful"].mean() < 0.5
    assert rows.filter(~pl.col("useful"), "nominal").is_empty()
    assert rows.filter(mode="FPS", detector="LW2")["flux"].is_null().all()  # LCTP has no throughput for it


def test_side_orders_are_taken_out_of_the_continuum(l03):
    without = l03.process("one order", "[lws_fabry_perot]\nside_orders = false\n", "dark")
    before, after = (l03.points(name).filter(detector="SW1")["ratio"].median() for name in (without, "dark"))
    assert before > 1.05
    assert after == pytest.approx(1, abs=0.02)


def test_fixed_dark_etalon_bit_and_wavelengths(l04):
    points = l04.rows("lws_aar")
    assert points["fixed_dark"].all()
    assert ((points["status"] & 2**15 > 0) == (points["mode"] == "FPL")).all()
    both = points.filter("nominal").join(l04.truth, on=["itk", "detector"])
    assert (both["wavelength"] / both["wavelength_right"] - 1).abs().max() < 1e-7


def test_a_long_scan_takes_its_gradient_from_the_half_revolution(l03, tmp_path):
    table = tmp_path / "lws_drift.csv"
    rows = (f"0,{name},0.6,1,0.3" for name in l03.truth["detector"].unique())
    table.write_text("phase_start,detector,orbit_phase,response,slope_per_hour\n" + "\n".join(rows))
    l03.run("cal", "import", "table", table, "--base", "sim")
    groups = l03.rows("lws_groups", l03.process("tied", '[lws_groups]\ndrift = "half_revolution"\n', "table")).filter(
        detector="LW2"
    )
    flashes = l03.rows("lws_flashes").filter(detector="LW2")
    slope, level = np.polyfit(
        (groups["itk_reference"] - flashes["itk_lit"].mean()) / 16384 / 3600, groups["response"], 1
    )
    assert level == pytest.approx(flashes["response"].mean(), rel=1e-5)
    hours = (one(l03.archive, "SELECT orbit_phase FROM observations") - 0.6) * 86186 / 3600
    assert slope / level == pytest.approx(0.3 / (1 + 0.3 * hours), rel=1e-3)


def test_fringes_fall_tenfold(l03, tmp_path):
    case = Case(tmp_path, "--aot", "L03", start="long", fringes=0.2)
    figures = fringes(case, l03, case.process("profile", PROFILE), 0.0099, detector="LW4")
    assert figures["fall"] > 10
    assert figures["lines divided"] < 0.02


def test_a_missing_or_partial_throughput_is_an_error(l04, tmp_path):
    archive = Archive(tmp_path / "a")
    archive.ingest(l04.files / "raw")
    archive.cal_import("s", [path for path in (l04.files / "cal").iterdir() if path.stem != "lctp"])
    assert "import the values of the archive file LCTP as a table" in archive.process().failed[0].cause
    (tmp_path / "lctp.csv").write_text("etalon,first_detector,last_detector,c0\nFPS,SW1,SW3,0.004\nFPL,SW4,LW1,0.004\n")
    archive.cal_import("s", tmp_path / "lctp.csv")
    assert "no polynomial for FPL on LW2" in archive.process().failed[0].cause


def test_from_lspd_the_etalon_comes_from_another_file_or_is_asked_for(l04, tmp_path):
    exported = l04.archive.export(l04.tdt, "lspd", tmp_path / "lspd.fits")
    raw = shutil.copytree(l04.files / "raw", tmp_path / "files" / "raw")
    shutil.copytree(l04.files / "cal", tmp_path / "files" / "cal")
    archive = Archive(tmp_path / "a")
    archive.ingest([exported, write_spd_products(raw.parent, l04.tdt, tmp_path / "spd", codes=["LIER"])])
    archive.cal_import("s", l04.files / "cal")
    assert f"ingest LSTA{l04.tdt} or LSAN{l04.tdt}" in archive.process().failed[0].cause
    expected = l04.rows("lws_miniscans").sort("group_number", "detector").select("mode", "fp_order")
    with editing(exported, tmp_path / "active.fits") as hdus:
        is_long = np.isin(hdus[1].data["GPSCTKEY"], fits.getdata(raw / f"ller{l04.tdt}.fits")["GPSCTKEY"])
        hdus[1].data["LSPDADET"] = np.where(is_long, 1 << 8, 1 << 2)
    lsan = l04.archive.export(l04.tdt, "lsan", tmp_path / "lsan.fits")
    for number, file in enumerate((raw / f"lsta{l04.tdt}.fits", lsan, tmp_path / "active.fits")):
        own = Archive(shutil.copytree(archive.path, tmp_path / str(number)))
        own.ingest(file, replace=True)
        assert own.process().failed == []
        assert (
            own.sql("SELECT mode, fp_order FROM lws_miniscans ORDER BY group_number, detector")
            .polars()
            .equals(expected)
        )
    assert one(own, "SELECT list(DISTINCT detector ORDER BY detector) FROM lws_aar WHERE status & 1024 > 0") == [
        "LW4",
        "SW3",
    ]


def test_gaps_are_derived_from_lines_in_adjacent_orders(tmp_path):
    case = derived_gaps(tmp_path)
    assert case.lines()["offset"].abs().max() > 10
    assert case.lines("new")["offset"].abs().max() < 2
    assert case.archive.cal_show("new", "lcfw").polars()["simulated"].all()


@pytest.mark.parametrize("view", ["spectrum", "miniscans", "lines", "drift"])
def test_plots(l04, view):
    figure = l04.archive.plot(l04.tdt, cal="profile", view=view, detector="LW4")
    assert "SIMULATED" in figure.get_suptitle()
    assert any(len(line.get_xdata()) for axes in figure.axes for line in axes.lines)


def test_studies_know_fabry_perot_data_from_the_gratings(l04):
    assert l04.archive.study("quality_summary", cal="sim").rows()[0]["problems"] is None
    assert len(l04.archive.study("wavelength_stability", all_sets=True)) == 0
