"""Each trouble that the simulator knows is named, travels with the result, and goes once it is corrected."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from pytest import approx
from support import surveys
from support.helpers import one, reduce
from support.surveys import lws as survey

from isodb import Archive
from isodb.simulate.lws.detector import Effects
from isodb.simulate.lws.observation import simulate_observation
from isodb.simulate.lws.setup import Options, Setup
from isodb.simulate.sky import LINES, Source

pytestmark = pytest.mark.xdist_group("lws_problems")

SOURCE = Source("A", jansky=600)
TROUBLES = {
    "50001001": {},
    "50002001": {},
    "50003001": {"options": Options(fringes=0.06)},
    "50004001": {"options": Options(transients=True)},
    "50005001": {"options": Options(leak=2e-17)},
    "50006001": {"effects": Effects(bias=0.1), "source": Source("B", jansky=8000)},
    "50007001": {"source": Source("E", jansky=80_000)},
    "50008001": {"aot": "L02", "options": Options(fringes=0.06, offset=25)},
    "50009001": {"options": Options(mismatch=0.2)},
    "50010001": {"source": replace(SOURCE, name="C", recession=6000)},
    "50011001": {"aot": "L03", "scans": 2, "source": Source("D", jansky=20_000)},
}
SOUND, FRINGED, REDSHIFTED = "50001001", "50003001", "50010001"


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    setups = [
        Setup(tdt, phase=0.15 + 0.03 * number, **{"source": SOURCE, **details})
        for number, (tdt, details) in enumerate(TROUBLES.items())
    ]
    folder = tmp_path_factory.mktemp("troubled")
    # A Fabry-Perot's truth has other columns, so it is written apart.
    rng = np.random.default_rng(1)
    archive, _ = reduce(folder, *setups[:-1], edit=lambda files: simulate_observation(files / "raw", setups[-1], rng))
    archive.cal_import("corrected", folder / "files" / "cal", base="recommended")
    assert archive.process("corrected", where="tdt[4:5] IN ('01', '03', '04', '05', '11')").failed == []
    return archive


def problems(archive, cal_set):
    found = archive.study("quality_summary", cal=cal_set).polars().select("tdt", "problems").rows()
    return {tdt: set(own.split(", ")) if own else set() for tdt, own in found}


@pytest.mark.parametrize(
    ("tdt", "name"),
    [
        (FRINGED, "fringes"),
        ("50004001", "transients"),
        ("50005001", "leak"),
        ("50006001", "strong_source"),
        ("50007001", "saturated"),
        ("50008001", "fringes"),
        ("50009001", "mismatch"),
        ("50011001", "grating profile left in"),
    ],
)
def test_a_trouble_is_named(troubled, tdt, name):
    assert name in problems(troubled, "sim")[tdt]


def test_sound_observations_have_no_problem(troubled):
    assert {tdt for tdt, own in problems(troubled, "sim").items() if not own} == {SOUND, "50002001", REDSHIFTED}


def test_the_recommended_set_corrects_what_needs_it_and_nothing_else(troubled):
    left = problems(troubled, "corrected")
    assert left.pop(FRINGED) == {"extended_or_off_axis"}
    assert list(left.values()) == [set()] * 4
    query = "SELECT count(DISTINCT (wavelength, flux)) / count(*) FROM lws_spectra WHERE tdt = ? AND cal_set LIKE '%'"
    assert one(troubled, query, [SOUND]) == 0.5


def test_redshifted_lines_keep_their_names(troubled):
    query = "SELECT rest_wavelength, flux, velocity, velocity_err FROM iso_lines WHERE tdt = ? AND detected ORDER BY 1"
    true = TROUBLES[REDSHIFTED]["source"].lines()
    found = troubled.sql(query, [REDSHIFTED]).polars().rows()
    assert [row[:2] for row in found] == [(rest, approx(flux, rel=0.1, abs=0)) for rest, flux in true]
    assert all(abs(velocity - 6000) < max(40, 1.5 * error) for *_, velocity, error in found)


def test_a_strong_line_that_is_not_listed_is_reported(troubled, tmp_path):
    archive = Archive(tmp_path / "a")
    points = troubled.sql("FROM lws_spectra WHERE tdt = ? AND detector = 'LW3'", [SOUND], cal="sim").polars()
    line = 200 * (-0.5 * ((pl.col("wavelength") - 127.5) / 0.255) ** 2).exp()
    points.select("wavelength", flux=pl.col("flux_jy") + line, error="flux_err_jy").write_csv(tmp_path / "s.csv")
    archive.ingest_spectrum(tmp_path / "s.csv", "A", flux_unit="Jy", wavelength_unit="um", instrument="LWS")
    archive.process()
    found = one(archive, "SELECT wavelength, flux, problems FROM iso_lines WHERE species = 'unidentified'")
    area = 200 * 0.255 * 2.5066 * 2.998e-16 / 127.5**2
    assert found == {
        "wavelength": approx(127.5, abs=0.02),
        "flux": approx(area, rel=0.03, abs=0),
        "problems": "unidentified",
    }


def test_problems_reach_plots_and_exports(troubled, tmp_path):
    assert troubled.plot(FRINGED).get_suptitle().endswith("May be wrong: fringes")
    assert "wrong" not in troubled.plot(SOUND).get_suptitle()
    with fits.open(troubled.export(FRINGED, "spectrum", tmp_path / "fringed.fits")) as hdus:
        assert hdus[0].header["PROBLEMS"] == "fringes"
        assert "extended or off-axis" in "".join(hdus[0].header["COMMENT"])
        assert hdus[1].data["MASK"].all()
    with fits.open(troubled.export(SOUND, "spectrum", tmp_path / "sound.fits")) as hdus:
        assert "PROBLEMS" not in hdus[0].header
        assert not hdus[1].data["MASK"].any()
    assert troubled.spectrum(FRINGED).mask.all()


def test_studies_leave_flagged_results_out_and_count_them(troubled):
    query = "SELECT n, n_flagged FROM repeatability WHERE cal_set = 'sim' AND band = 'IRAS100'"
    # Of the source's six L01, those with fringes, the leak and mismatch are left out. A lag averages out.
    assert one(troubled, query) == {"n": 3, "n_flagged": 3}


def test_process_closes_with_the_problems(troubled, cli):
    said = cli("process", "-a", troubled.path).err
    assert "Results of 8 observations may be wrong" in said
    assert "fringes (2): " in said
    assert "may be wrong" not in cli("process", "-a", troubled.path, "--where", f"tdt = '{SOUND}'").err


def test_the_recommended_set_needs_no_import_and_starts_from_finished_products(cli, tmp_path):
    settings = ("--set=products=true", "--set=fringes=0.06", "--set=jansky=600")
    cli("simulate", tmp_path / "files", *settings)
    archive = Archive(tmp_path / "a")
    archive.ingest(tmp_path / "files")
    assert archive.cal_list().polars()["cal_set"].to_list() == ["published", "recommended"]
    assert one(archive, "SELECT count(DISTINCT cal_set) FROM cal_lcdk") == 1
    assert "fringes (1)" in cli("process", "-a", archive.path).err
    said = cli("process", "-a", archive.path, "--cal", "recommended").err
    assert "extended_or_off_axis (1)" in said and "fringes (1)" not in said
    assert archive.cal_default() == "published"
    assert one(archive, "SELECT DISTINCT origin FROM iso_spectra") == "product"
    archive.cal_drop("recommended")
    assert archive.process("recommended", dry_run=True).computed == {}


def test_faint_lines_are_sought_where_an_l02_was_aimed(tmp_path):
    """Raw files do not give the commanded wavelengths, and no line is bright enough to tell the velocity."""
    archive, _ = reduce(tmp_path, Setup("50001001", "L02", source=Source("A", jansky=3, recession=2500)))
    lines = archive.sql("SELECT round(rest_wavelength, 1), problems FROM iso_lines").polars().rows()
    assert {(63.2, None), (88.4, None), (157.7, None)} <= set(lines)


def lines_of(tmp_path, source, **setup):
    archive, _ = reduce(tmp_path, Setup("50001001", source=source, **setup))
    return archive.sql("FROM lws_lines WHERE abs(rest_wavelength - 157.74) < 0.01 AND detector = 'LW4'").rows()[0]


def test_faint_lines_bear_out_the_velocity_of_a_lone_strong_one(tmp_path):
    source = Source("F", jansky=12, recession=9000)
    line = lines_of(tmp_path, source, scans=3)
    assert line["velocity"] == approx(9000, abs=300)
    assert line["flux"] == approx(dict(source.lines())[157.741], abs=3 * line["flux_err"])


def test_a_lone_line_that_may_be_a_fast_sources_lies_under_its_limit(tmp_path):
    widths = tuple(0.5 * (abs(rest - 157.74) < 0.01) for rest in LINES)
    source = Source("G", jansky=100, recession=10_500, equivalent_widths=widths)
    line = lines_of(tmp_path, source)
    assert not line["detected"] and line["upper_limit"] > dict(source.lines())[157.741]
    rivals = Archive(tmp_path / "archive").sql("SELECT problems FROM iso_lines WHERE detected").polars()["problems"]
    assert rivals.str.contains("uncertain_velocity").to_list() == [True]


def test_a_sample_of_the_survey(tmp_path):
    """Too few for false alarms to be a rate, and for each mode to be judged alone."""
    results = [found._replace(mode="all") for found in survey.run(tmp_path, 16, seed=101)]
    (figures,) = surveys.figures(results).rows(named=True)
    assert figures["wrong"] < surveys.MOST_WRONG
    assert surveys.WITHIN_TWO_ERRORS[0] <= figures["within"] <= surveys.WITHIN_TWO_ERRORS[1]
    assert figures["sound"] >= 3
    assert figures["false_alarms"] == 0
