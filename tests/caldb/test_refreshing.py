"""Derived calibration knows what it was made from."""

import json
import shutil

import pytest
from support.helpers import EARLY, LATE, one

from isodb import Archive

DARK = "SELECT dark FROM darks.cal_lcdk WHERE detector = 'LW1'"


def outdated(archive, cal_set="darks"):
    return {row["kind"] for row in archive.cal_show(cal_set).rows() if row["outdated"]}


@pytest.fixture
def early(files, tmp_path):
    """One of the two observations, processed."""
    archive = Archive(tmp_path / "archive")
    archive.cal_import("sim", files / "cal")
    archive.ingest(list((files / "raw").glob(f"*{EARLY}*")))
    archive.process()
    return archive


def test_a_new_flash_outdates_a_derived_dark_and_refresh_renews_it(cli, early, files, archive_of_both):
    place = ("-a", early.path)
    cli("cal", "derive", "darks", "lcdk", "--recipe", *place)
    read = "SELECT DISTINCT table_name FROM provenance WHERE result_id IN (SELECT unnest(inputs) FROM cal_derivations)"
    assert "lws_flashes" in early.sql(read).polars()["table_name"]
    assert outdated(early) == set()
    assert "no outdated version" in cli("cal", "refresh", "darks", *place).err
    before = one(early, DARK)

    early.ingest(files / "raw")
    shown = json.loads(cli("cal", "show", "darks", "--format", "json", *place).out)
    assert [row["kind"] for row in shown if row["outdated"]] == ["lcdk"]
    assert "added lcdk" in cli("cal", "refresh", "darks", *place).out
    assert outdated(early) == set()
    assert one(early, DARK) == pytest.approx(one(archive_of_both, DARK), rel=1e-12, abs=0) != before


@pytest.fixture
def archive_of_both(processed, tmp_path):
    both = Archive(shutil.copytree(processed.path, tmp_path / "both"))
    both.cal_derive("darks", "lcdk")
    return both


def test_neither_its_own_effects_nor_unrelated_changes_outdate_a_version(archive, tmp_path):
    archive.cal_derive("sim", "lcdk", replace=True)
    assert archive.process().computed["lws_scans"] == 2
    (tmp_path / "lines.toml").write_text("[lws_average]\nclip_sigmas = 3.0\n")
    archive.cal_import("sim", tmp_path / "lines.toml")
    (tmp_path / "spectrum.txt").write_text("wavelength[um] flux[Jy]\n50 10\n80 20\n120 15\n")
    archive.ingest_spectrum(tmp_path / "spectrum.txt", "star")
    archive.process()
    archive.gc()
    assert outdated(archive, "sim") == set()
    archive.mask(LATE, "bad", detector="LW1")
    assert outdated(archive, "sim") == {"lcdk"}
    assert archive.cal_refresh("sim").failed == []
    archive.process()
    assert outdated(archive, "sim") == set()


def test_a_query_keeps_its_set_its_range_and_its_own_table(archive, tmp_path):
    path = tmp_path / "factor.csv"
    path.write_text("factor,unused\n2,0\n")
    archive.ingest_own("factor", path)
    archive.define(
        "means", "SELECT detector, factor * avg(dark) AS dark FROM lws_flashes, own_factor GROUP BY detector, factor"
    )
    archive.process()
    archive.cal_derive("darks", "lcdk", "SELECT detector, dark, dark / 10 AS dark_err FROM means", revolutions=(0, 999))
    archive.cal_default("darks")
    before = one(archive, DARK)
    path.write_text("factor,unused\n3,0\n")
    archive.ingest_own("factor", path, replace=True)
    assert outdated(archive) == {"lcdk"}
    assert archive.cal_refresh().failed == []
    assert one(archive, DARK) == pytest.approx(1.5 * before, rel=1e-6, abs=0)
    assert one(archive, "SELECT list(DISTINCT last_revolution) FROM darks.cal_lcdk") == [999]


def test_a_stored_query_reads_no_file(early, files, tmp_path):
    (path := tmp_path / "factor.csv").write_text("factor\n2\n")
    query = f"SELECT detector, avg(factor * dark) AS dark, 1e-17 AS dark_err FROM lws_flashes, '{path}' GROUP BY 1"
    early.cal_derive("darks", "lcdk", query)
    before = one(early, DARK)
    early.ingest(files / "raw")
    (failure,) = early.cal_refresh("darks").failed
    assert "lcdk" in str(failure)
    assert (one(early, DARK), outdated(early)) == (before, {"lcdk"})
