"""A result that no longer follows from the archive says so itself."""

import shutil
from dataclasses import replace

import duckdb
import pytest
from astropy.io import fits
from support.helpers import MASKED, editing, files_of, one
from support.stored_archives import DATA

from isodb import Archive, UsageError
from isodb.pipeline import STEPS

VIEWS = ("lws_aar", "lws_spectra", "iso_spectra", "iso_lines", "iso_photometry", "quality_summary")
FLAGGED = "contains(coalesce(problems, ''), 'outdated')"


def flags(ask, view):
    """Whether all rows of each observation are flagged, and whether any is."""
    rows = ask(f"SELECT tdt, bool_and({FLAGGED}), bool_or({FLAGGED}) FROM {view} WHERE tdt NOTNULL GROUP BY tdt")
    return {tdt: (every, some) for tdt, every, some in rows}


def in_archive(archive):
    return lambda query: archive.sql(query).polars().rows()


def test_masked_data_are_neither_exported_nor_queried(cli, finished):
    """defaults/stale-results"""
    cli("mask", MASKED, "--cal", "mine", "--base", "published", "--detector", "LW2", "--reason", "bad")
    cli("mask", MASKED, "--detector", "LW4", "--reason", "bad")
    cli("export", MASKED, "-o", "fresh.fits")
    assert set(fits.getdata("fresh.fits")["DETECTOR"]) & {"LW2", "LW4"} == {"LW2"}
    query = f"SELECT DISTINCT part FROM iso_spectra WHERE cal_set = 'mine' AND tdt = '{MASKED}' AND part LIKE 'L%'"
    assert set(finished.sql(query).polars()["part"]) == {"LW1", "LW3", "LW5"}
    cli("unmask", MASKED)
    assert set(finished.sql(query).polars()["part"]) == {"LW1", "LW3", "LW4", "LW5"}
    assert one(finished, "SELECT count(*) FROM provenance WHERE outdated GROUP BY ALL") == 0


@pytest.mark.parametrize("change", ["mask", "file"])
def test_outdated_rows_carry_the_problem_into_every_view_and_file(cli, finished, finished_files, change):
    """defaults/stale-results"""
    if change == "mask":
        cli("mask", MASKED, "--detector", "LW4", "--reason", "bad", "--no-process")
    else:
        with editing(finished_files / "products" / f"lsan{MASKED}.fits", "newer.fits") as hdus:
            hdus[0].header["FILEVERS"] = "9999"
            hdus[1].data["LSANFLX"] *= 2
        cli("ingest", "newer.fits")
    cli("export", "--duckdb", "iso.duckdb")
    with duckdb.connect("iso.duckdb") as plain:
        for ask in (in_archive(finished), lambda query: plain.execute(query).fetchall()):
            for view in (*VIEWS, "synthetic_photometry"):
                found = flags(ask, view)
                assert (found.pop(MASKED), *found.values()) == ((True, True), (False, False)), view
    assert set(finished.study("detector_mismatch").polars()["problems"]) == {"outdated"}
    target = one(finished, "SELECT target FROM observations WHERE tdt = ?", [MASKED])
    for number, words in enumerate([(MASKED,), (MASKED, "lsan"), ("--target", target)]):
        cli("export", *words, "-o", f"{number}.fits")
        assert "outdated" in fits.getheader(f"{number}.fits")["PROBLEMS"]
    assert fits.getdata("0.fits")["MASK"].all()
    for figure in (finished.plot(MASKED), finished.plot_target(target)):
        assert "outdated" in figure.get_suptitle()
    with pytest.raises(UsageError, match="before deriving"):
        finished.cal_derive("mine", "lcdk", "SELECT detector, median(flux) AS dark FROM lws_aar GROUP BY ALL")
    cli("process")
    assert not any(some for view in VIEWS for _, some in flags(in_archive(finished), view).values())


def test_a_new_calibration_outdates_the_results_of_every_instrument(tmp_path):
    """defaults/stale-results"""
    archive = Archive(shutil.copytree(DATA / "format-1-products", tmp_path / "archive"))
    archive.process()
    (tmp_path / "p.toml").write_text("sws_average.clip_sigmas = 2.0")
    archive.cal_import("masked", tmp_path / "p.toml")
    query = f"SELECT DISTINCT instrument, {FLAGGED} FROM iso_spectra WHERE tdt NOTNULL ORDER BY ALL"
    assert archive.sql(query).polars().rows() == [("LWS", False), ("SWS", True)]
    assert "outdated" in archive.spectrum(one(archive, "SELECT min(tdt) FROM sws_aar")).meta["header"]["PROBLEMS"]


@pytest.mark.parametrize("name", ["format-1", "format-1-pht-cam"])
def test_results_of_an_earlier_release_are_outdated_from_the_first_read(tmp_path, name):
    """defaults/old-results-look-sound"""
    archive = Archive(shutil.copytree(DATA / name, tmp_path / "archive"))
    before = files_of(archive)
    assert set(flags(in_archive(archive), "iso_photometry").values()) == {(True, True)}
    assert {row["cal_set"]: row["processed"] for row in archive.status().sets}["sim"] == 0
    archive.export_duckdb(tmp_path / "iso.duckdb")
    with duckdb.connect(tmp_path / "iso.duckdb") as plain:
        assert set(flags(lambda query: plain.execute(query).fetchall(), "iso_photometry").values()) == {(True, True)}
    assert files_of(archive) == before
    archive.process()
    assert set(flags(in_archive(archive), "iso_photometry").values()) == {(False, False)}


def test_a_new_version_of_a_step_outdates_only_what_follows_from_it(finished, monkeypatch):
    """defaults/old-results-look-sound"""
    monkeypatch.setitem(STEPS, "lws_average", replace(STEPS["lws_average"], version=999))
    found = {view: set(flags(in_archive(finished), view).values()) for view in VIEWS}
    assert found == {view: {(view != "lws_aar",) * 2} for view in VIEWS}
