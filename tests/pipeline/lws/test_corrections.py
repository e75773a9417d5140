"""The corrections that the original pipeline lacked: each recovers the simulation's truth, and spares other data."""

import numpy as np
import polars as pl
import pytest
from support.helpers import write_spd_products
from support.lws import (
    BRIGHT,
    SAGGING,
    Case,
    all_corrections,
    change,
    derived_calibration,
    extended,
    fringes,
    recovery,
    strong_source,
    switched_on,
    transients,
    wavelength_error,
    worst_stretch,
)

from isodb import Archive, UsageError
from isodb.algorithms.lws import beam, features
from isodb.algorithms.lws import transients as memory
from isodb.caldb.lws.published import ENTRIES

pytestmark = pytest.mark.xdist_group("lws-corrections")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("plain"), **BRIGHT)


def test_all_are_off_by_default(plain):
    made = set(plain.rows("provenance")["step"])
    assert made == {
        "lws_spd",
        "lws_flashes",
        "lws_groups",
        "lws_aar",
        "lws_binned",
        "lws_average",
        "lws_checks",
        "lws_spectra",
        "lws_lines",
    }


def test_unaffected_data_are_left_alone(plain, check_outputs):
    assert change(plain, all_corrections(plain)) == 0
    assert len(plain.rows("lws_transients", "all")) == 10
    assert change(plain, plain.process("joined", switched_on("lws_scale"), "all")) < 0.01
    check_outputs(plain.archive, "lws-corrections")


def test_fringes(plain, tmp_path):
    case = Case(tmp_path, **BRIGHT, fringes=0.2)
    figures = fringes(case, plain)
    assert figures["fall"] > 10
    assert figures["lines divided"] < 0.02 < figures["lines before"]
    assert case.rows("lws_defringed", "divided")["period"].drop_nulls().to_numpy() == pytest.approx(3.5, rel=1e-3)
    # Subtracting leaves the fringe in the line, and only there.
    subtracted = case.points(case.process("subtracted", '[lws_defringe]\nmethod = "subtract"\n', "divided"))
    in_line = (pl.col("wavelength") - 88.356).abs() < 0.1
    assert (subtracted["ratio"] - 1).abs().median() < 0.005
    assert abs(subtracted.filter(in_line)["ratio"].mean() - 1) > 0.03


def test_a_scan_too_short_to_show_a_fringe_says_so(tmp_path):
    case = Case(tmp_path, "--aot", "L02", "--scans", 2, **BRIGHT, fringes=0.2)
    points = case.rows("lws_defringed", case.process("on", switched_on("lws_defringe")))
    assert points.filter(pl.col("wavelength") > 100)["fringe"].is_null().all()


def test_transients(tmp_path):
    figures = transients(
        *(Case(tmp_path / str(on), "--scans", 8, jansky=10_000, transients=on) for on in (True, False))
    )
    assert figures["after"] < 0.02 < figures["before"]
    assert figures["fall"] > 5


def test_the_inversion_undoes_equations_6_1_and_6_2_worked_by_hand():
    # From 1 to 2 with beta = 0.8 and tau = 1 s, seen after 0.5 s: the jump is to 1.8.
    left = np.exp(-0.5)
    seen = 0.8 * 2 + 0.2 * (1.8 - 1.6) * 2 / (1.8 - 1.6 + (2 - 1.8) * left)
    signal = np.array([1.0] * 40 + [seen] + [1.0] * 40)
    steady, _ = memory.invert(signal, np.array([0, 81]), np.array([1.0]), 1e-9, 0.8, 1.0)
    assert steady[40] == pytest.approx(2, rel=0.01)


def test_strong_source(tmp_path):
    case, corrected = strong_source(tmp_path)
    errors = [worst_stretch(case.points(name).filter(SAGGING)) for name in ("sim", "quarter", corrected)]
    assert errors[0] > 0.15 > errors[1] > 0.05
    assert errors[2] < 0.02
    cut = case.rows("lws_quarter_second", corrected).filter("corrected")
    assert not cut["detector"].str.starts_with("SW").any()
    after_glitch = case.rows("lws_spd").filter(pl.col("status") & 8 > 0).join(cut, on=["itk", "detector"])
    assert len(after_glitch) and not after_glitch["valid_right"].any()

    from_spd = Archive(tmp_path / "spd")
    from_spd.ingest(write_spd_products(case.files, case.tdt, tmp_path / "products"))
    (tmp_path / "lws_nonlinearity.csv").write_text("detector,a,b\nLW3,1,3e11\n")
    from_spd.cal_import("s", [case.files / "cal", case.files / "strong.toml", tmp_path / "lws_nonlinearity.csv"])
    assert "ingest the raw files" in from_spd.process().failed[0].cause


def test_near_infrared_leak(tmp_path):
    case = Case(tmp_path, "--scans", 8, source="star", jansky=300, leak=3e-17)
    figures = recovery(case, case.process("on", switched_on("lws_leak")))
    assert figures["after"] < 0.02 < figures["before"]


def test_off_axis_source_above_a_background(tmp_path, check_outputs):
    case = Case(tmp_path, **BRIGHT, offset=35, background=1500)
    figures = recovery(case, "sim")
    assert figures["after"] < 0.02
    assert worst_stretch(case.points(view="lws_on_off")) > 0.3
    assert figures["before"] > 0.3
    assert f"of {case.tdts[1]}" in str(case.archive.why(case.tdt))
    check_outputs(case.archive, "lws-off")

    case.archive.mask(case.tdts[1], "all of it", process=False)
    assert case.rows("provenance").filter(table_name="lws_on_off")["outdated"].item()
    (failure,) = case.archive.process(where=f"tdt = '{case.tdt}'").failed
    assert (failure.tdt, failure.step) == (case.tdt, "lws_off")
    assert f"names {case.tdts[1]}, which has no valid spectrum" in failure.cause


def test_extended_source(tmp_path):
    assert extended(Case(tmp_path, jansky=20_000, extended=True)) < 0.02


def test_the_beam_gives_the_published_extended_source_factors():
    (table,) = (entry.columns for entry in ENTRIES if entry.kind == "lws_beam")
    caught = beam.coupling(np.array(table["wavelength"]), np.array(table["solid_angle"]), 0.0, 0.6, 0.3)
    # The Handbook's telescope also has supports and imperfections, which this one lacks.
    assert caught / np.array(table["extended_factor"]) == pytest.approx(1, abs=0.04)


def test_detectors_are_joined(tmp_path):
    case = Case(tmp_path, **BRIGHT, mismatch=0.1)
    figures = recovery(case, case.process("on", '[lws_scale]\napply = true\nreference = "SW3"\n'))
    assert figures["after"] < 0.02 < figures["before"]


def test_a_broken_chain_of_overlaps_scales_each_part_by_itself():
    (factors,) = features.scale_factors(np.array([[2.0, np.nan, 2.0, 2.0]]), reference=1)
    assert factors == pytest.approx([2, 1, 2, 1, 0.5])


def test_derived_response_and_wavelengths_calibrate_another_source(tmp_path):
    case = derived_calibration(tmp_path)
    assert wavelength_error(case, "angles") < 0.1 < wavelength_error(case, "sim")  # section 5.10.5
    assert worst_stretch(case.points("uranus")) < 0.02 < worst_stretch(case.points("angles"))
    assert case.archive.cal_show("uranus", "lcgr").polars()["simulated"].all()
    assert case.archive.cal_show("angles", "lcgw").polars().filter(first_revolution=346)["last_revolution"].max() == 875

    with pytest.raises(UsageError, match="--set target=NAME"):
        case.archive.cal_derive("uranus", "lcgr", base="angles")
    with pytest.raises(UsageError, match="one ingested spectrum of 'Neptune', but there are 0"):
        case.archive.cal_derive("uranus", "lcgr", base="angles", settings={"target": "Neptune"})
