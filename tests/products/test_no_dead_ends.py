"""All instruments in one query or plot, and what users are told where there is nothing to show."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from pytest import approx
from support.helpers import LATE, one
from support.products import reduced

from isodb import Archive
from isodb.queries import scripts
from isodb.schema.problems import MEANINGS, Problem
from isodb.simulate import simulate
from isodb.simulate.fits import write_product

pytestmark = pytest.mark.xdist_group("dead-ends")

TARGET = "SIM 0-1"


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    """One source, seen by LWS and SWS, with a user's spectrum under another name, and its listed fluxes."""
    folder = tmp_path_factory.mktemp("target")
    archive, _ = reduced(folder, "L01")
    simulate(folder / "sws", "S01", settings={"smear": 8})
    archive.ingest(folder / "sws" / "raw")
    position = tuple(one(archive, "SELECT DISTINCT ra, dec FROM observations").values())
    (folder / "mine.txt").write_text("wavelength[um] flux[Jy]\n300 10\n400 5\n500 2\n")
    archive.ingest_spectrum(folder / "mine.txt", "other $name$", position=position, instrument="SPIRE")
    (folder / "far.txt").write_text("wavelength[um] flux[Jy]\n300 1\n400 1\n")
    archive.ingest_spectrum(folder / "far.txt", "../far", position=(position[0], position[1] + 0.1))
    archive.ingest_catalog("iras", folder / "files" / "iras.csv")
    assert archive.process().failed == []
    return archive


def test_one_query_has_all_instruments(target):
    found = target.sql(
        "SELECT DISTINCT instrument, origin, cal_set FROM iso_spectra WHERE target <> '../far' ORDER BY ALL"
    )
    assert found.polars().rows() == [
        ("LWS", "product", "published"),
        ("SPIRE", "user", None),
        ("SWS", "product", "published"),
    ]
    lines = target.sql(
        "FROM iso_lines WHERE target = ? AND species = '[O I]' AND rest_wavelength < 100", [TARGET]
    ).astropy()
    fits_ = target.sql("FROM lws_lines WHERE rest_wavelength = 63.184").polars()
    assert (len(lines), len(fits_), lines["flux"].unit) == (1, 2, "W cm-2")
    assert lines["flux"][0] == approx(np.average(fits_["flux"], weights=fits_["flux_err"] ** -2), abs=0)
    bands = target.sql(
        "SELECT instrument, filter FROM iso_photometry WHERE problems IS NULL ORDER BY wavelength"
    ).polars()
    assert bands.rows() == [("SWS", "IRAS12"), ("SWS", "IRAS25"), ("LWS", "IRAS60"), ("LWS", "IRAS100")]


def test_sws_and_lws_are_compared_where_they_overlap(target):
    (row,) = target.study("instrument_agreement").rows()
    (sws,) = json.loads((target.path.parent / "sws" / "truth.json").read_text()).values()
    at, flux = np.transpose([(float(at), flux) for at, flux in sws["continuum"].items()])
    lws = pl.read_parquet(target.path.parent / "files" / "truth.parquet").filter(detector="SW1").sort("wavelength")
    lws_flux = np.interp(row["wavelength"], lws["wavelength"], lws["flux"]) * row["wavelength"] ** 2 / 2.99792e-16
    assert (row["first"][:3], row["second"][:3]) == ("LWS", "SWS")
    # Some 120 ramps of SW1 lie in the overlap, each with 27% of noise: their median is good to 3%.
    assert row["ratio"] == approx(np.interp(row["wavelength"], at, flux) / lws_flux, rel=0.09)


def test_a_star_with_upper_limits_in_the_far_infrared_is_compared_at_12_and_25_um(target, tmp_path):
    archive = Archive(shutil.copytree(target.path, tmp_path / "archive"))
    (tmp_path / "star.csv").write_text(
        f"name,fnu_12,fqual_12,fnu_25,fqual_25,fnu_100,fqual_100\n{TARGET},10,3,20,1,2000,1\n"
    )
    archive.ingest_catalog("star", tmp_path / "star.csv")
    matches = archive.study("iras_matches").polars().filter(catalog="star", instrument="SWS")
    assert matches.select("band", "rejected").rows() == [("IRAS12", None), ("IRAS25", "flux quality")]


def test_a_targets_plot_has_all_that_lies_there(cli, target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("plot", "-a", target.path, "--target", "sim_0-1").out == "sim_0-1.png\n"
    figure = target.plot_target(TARGET)
    labels = [text.get_text().split()[0] for text in figure.legends[0].get_texts()]
    assert sorted(labels) == ["LWS", "SPIRE", "SWS", "list", "spectra"]
    drawn = np.concatenate([line.get_ydata() for line in figure.axes[0].lines if line.get_linestyle() == "-"])
    wanted = target.sql("SELECT flux_jy FROM iso_spectra WHERE target <> '../far'").polars()["flux_jy"]
    assert sorted(drawn[np.isfinite(drawn)]) == sorted(wanted)
    assert "SIMULATED" in figure.get_suptitle()


def test_an_ingested_spectrum_is_plotted_and_exported_by_its_name(cli, target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("plot", "-a", target.path, "../far").out == "far.png\n"
    for words in (("mine.txt", "spectrum"), ("--target", "other $name$", "--set", "radius=-1", "spectrum")):
        records = fits.getdata(cli("export", "-a", target.path, *words).out.strip())
        assert (records["WAVELENGTH"].tolist(), records["FLUX"].tolist()) == ([300, 400, 500], [10, 5, 2])
    with fits.open(cli("export", "-a", target.path, "--target", TARGET).out.strip()) as hdus:
        assert [hdu.name for hdu in hdus[1:]] == ["SPECTRUM"] * 3 + ["LINES", "PHOTOMETRY"]
    assert "nor the name of a target" in cli("plot", "-a", target.path, "--target", "x' OR true", status=2).err


def test_status_lists_spectra_bands_and_source_lists(cli, target):
    shown = cli("status", "-a", target.path).out
    assert all(word in shown for word in ("mine.txt", "far.txt", "IRAS12", "IRAS25", "iras "))


def test_every_problem_has_a_meaning_and_the_views_use_no_other_name(target):
    assert set(MEANINGS) == set(Problem) == set(target.sql("FROM problem_names").polars()["problem"])
    assert set(one(target, "SELECT pht_problems(-1, false)").split(", ")) <= set(Problem)


def test_an_empty_study_says_what_to_do(cli, tmp_path, files):
    archive, table = Archive(tmp_path / "archive"), {"PCAPANY": np.ones(2, "f4")}
    archive.ingest(files / "raw")
    assert "run `isodb process`" in cli("study", "-a", archive.path, "dark_trend").err
    assert "`isodb cal needs`" in cli("process", "-a", archive.path, status=1).err
    assert "2 observations failed" in cli("study", "-a", archive.path, "dark_trend").err
    assert "lcal is missing" in cli("plot", "-a", archive.path, LATE, "--view", "spectrum", status=2).err

    other = Archive(tmp_path / "other")
    other.ingest(write_product(tmp_path, "PCAP41300001", {"INSTRUME": "PHT"}, table))
    for name in scripts.folder("studies"):
        settings = ("--set", "ra=1", "--set", "dec=1") * (name == "cone_search")
        assert f"{name} has no rows: " in cli("study", "-a", other.path, name, *settings).err


def test_the_reason_for_an_empty_comparison_is_the_first_that_holds(cli, target, tmp_path):
    assert "--set changes them" in cli("study", "-a", target.path, "iras_comparison", "--set", "min_coverage=2").err
    assert "match_radius" in cli("study", "-a", target.path, "iras_comparison", "--set", "match_radius=0.001").err
    assert "no rows" not in cli("study", "-a", target.path, "iras_comparison").err
    archive, _ = reduced(tmp_path, "S02")
    assert "--catalog iras" in cli("study", "-a", archive.path, "iras_comparison").err
    assert "ingest LIAC" in cli("study", "-a", archive.path, "dark_trend").err


def test_a_file_that_no_step_takes_says_why_at_every_turn(cli, tmp_path):
    path, where = (
        write_product(tmp_path, "PCAP41300001", {"INSTRUME": "PHT"}, {"ANY": np.ones(2, "f4")}),
        ("-a", tmp_path / "a"),
    )
    said = [cli("ingest", *where, path).err, cli("process", *where).err, cli("status", *where).out]
    for text in (*said, cli("plot", *where, "41300001", status=2).err):
        assert "its columns are not published" in text
        assert "raw_pcap" in text
    assert Archive(where[1]).status().sets[0]["unprocessed"] == 0


def ingested(folder, aot, settings):
    simulate(folder / "files", aot, settings=settings)
    archive = Archive(folder / "archive")
    archive.ingest(folder / "files" / "raw")
    return archive


PLAIN = [("P03", {"seconds": 16, "filters": "P_60,P_100"}), ("C01", {"frames": 5})]


@pytest.fixture(scope="module")
def plain_kinds(tmp_path_factory):
    """What the plainest observations of ISOPHOT and ISOCAM need."""
    archives = (ingested(tmp_path_factory.mktemp(aot), aot, settings) for aot, settings in PLAIN)
    return {kind for archive in archives for kind in archive.cal_needs().polars()["kind"]}


@pytest.mark.parametrize(
    ("aot", "settings"),
    [
        *PLAIN,
        ("L01", {"step": 80}),
        ("L04", {}),
        ("P22", {"mode": "chopped", "seconds": 32}),
        ("P22", {"mode": "raster", "point_seconds": 4}),
        ("P25", {"seconds": 16}),
        ("P32", {"point_seconds": 8}),
        ("P40", {"seconds": 32}),
        ("P40", {"mode": "chopped", "seconds": 32}),
        ("C01", {"frames": 5, "filter": "SW1", "integration_time": 2.1}),
        ("C05", {"frames": 5}),
    ],
    ids=str,
)
def test_what_cal_needs_names_is_enough_and_all_of_it_is_used(tmp_path, plain_kinds, aot, settings):
    archive = ingested(tmp_path, aot, settings)
    needs = archive.cal_needs().polars()
    assert set(needs["needed"]) == {"yes"}
    archive.cal_import("offered", tmp_path / "files" / "cal")
    offered = (
        archive.sql("SELECT kind, source FROM cal_members JOIN cal_versions USING (version_id) WHERE owner = 'offered'")
        .polars()
        .rows()
    )

    def files_of(kinds):
        return {tmp_path / "files" / "cal" / Path(source).name for kind, source in offered if kind in kinds}

    archive.cal_import("all", files_of(set(needs["kind"])))
    assert len(archive.cal_needs("all")) == 0
    assert archive.process("all").failed == []
    used = archive.sql("SELECT name FROM provenance_inputs WHERE role = 'calibration'").polars()["name"]
    assert set(needs["kind"]) <= set(used)
    # Each kind stops the chain when it alone is missing. Those of the plain modes are tried there only.
    tried = set(needs["kind"]) - (set() if (aot, settings) in PLAIN else plain_kinds)
    for kind in sorted(tried) if aot[0] != "L" else []:
        archive.cal_import(f"no {kind}", files_of(set(needs["kind"]) - {kind}))
        assert archive.cal_needs(f"no {kind}").polars()["kind"].to_list() == [kind]
        assert kind in archive.process(f"no {kind}").failed[0].cause


def test_cal_needs_names_esas_files_and_its_templates_can_be_filled(cli, files, tmp_path):
    archive = Archive(tmp_path / "archive")
    archive.ingest(files / "raw")
    shown = cli("cal", "needs", "-a", archive.path, "--templates", tmp_path / "tables", "--format", "csv").data
    needs = pl.read_csv(shown)
    assert needs["esa_file"].to_list() == ["LCAL", "LCVC", "LCGA", "LCJF", "LCDB", "LCD1", "LCIR", "LCGR"]
    assert set(needs["observations"]) == {2}
    assert len(cli("cal", "import", "-a", archive.path, "mine", tmp_path / "tables", status=1).errors) == 8
    template = tmp_path / "tables" / "lcvc.csv"
    template.write_text(filled := template.read_text() + "0.0025,2048\n")
    archive.cal_import("mine", template)
    assert "lcvc" not in archive.cal_needs("mine").polars()["kind"]
    archive.cal_needs("published", templates=tmp_path / "tables")
    assert template.read_text() == filled


def test_undecoded_isophot_files_need_their_layout_for_certain_and_the_rest_perhaps(tmp_path):
    simulate(tmp_path / "files", "P03", settings={"format": "archive", "seconds": 16})
    archive = Archive(tmp_path / "archive")
    archive.ingest(tmp_path / "files" / "raw")
    needs = dict(archive.cal_needs().polars().select("kind", "needed").rows())
    assert {kind for kind, needed in needs.items() if needed == "yes"} == {
        "pht_layout",
        "pht_codes",
        "pht_volts",
        "pht_chopper",
    }
    assert needs["pht_fcs_power"] == "perhaps"
