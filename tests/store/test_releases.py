"""What one release promises the next."""

import json
import shutil
from contextlib import nullcontext
from dataclasses import replace

import pytest
from support.helpers import assert_whole
from support.stored_archives import DATA, OUTPUTS, differences, record, simulated_outputs, step_outputs, summary

from isodb import Archive
from isodb.algorithms.lws import grating
from isodb.pipeline import STEPS
from isodb.store.catalogue import FORMAT


def opened_whole(folder, name):
    archive = Archive(shutil.copytree(DATA / name, folder / "archive"))
    assert archive.verify() == []
    for view, expected in json.loads((DATA / f"{name}.json").read_text()).items():
        assert summary(archive, view, expected["columns"]) == expected["rows"], view
    return archive


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_an_archive_of_each_format_opens_whole_and_can_be_worked_on(tmp_path, version):
    archive = opened_whole(tmp_path, f"format-{version}")
    assert_whole(archive)
    assert archive.plot("60001001").axes[0].lines, "before it is processed again"
    assert [failure.tdt for failure in archive.process().failed] == ["70001001"]
    archive.gc()
    assert len(archive.study("dark_trend")) == 10
    assert_whole(archive)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_so_does_one_of_isophot_and_isocam(tmp_path, version):
    archive = opened_whole(tmp_path, f"format-{version}-pht-cam")
    assert set(archive.sql("FROM iso_photometry").polars()["origin"]) == {"raw"}
    query = "SELECT tdt, method, flux AS flux_jy FROM pht_photometry ORDER BY ALL"
    before = archive.sql(query).rows()
    assert {row["method"] for row in before} == {"aperture", "map", "uncorrected"}
    for row in archive.sql("FROM observations").rows():
        assert archive.export(row["tdt"], output=tmp_path / f"{row['tdt']}.fits").stat().st_size
    assert archive.process().failed == []
    # Results have been corrected since: the P32 map is too small for a sum, and only a fit gives its 34 Jy.
    right = [
        row | {"flux_jy": pytest.approx(34 if row["method"] == "map" else row["flux_jy"], rel=0.02)} for row in before
    ]
    assert archive.sql(query).rows() == right
    archive.gc()
    assert archive.verify() == []


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_so_does_one_of_finished_products_with_masks_and_two_sets(tmp_path, version):
    """Release 0.2.0 stored that of format 1."""
    archive = opened_whole(tmp_path, f"format-{version}-products")
    masks = archive.masks(cal="masked").rows()
    assert [mask["reason"] for mask in masks] == ["an example", "another"]
    found = "SELECT DISTINCT instrument, origin FROM iso_lines WHERE detected ORDER BY ALL"
    for _ in range(2):
        assert archive.sql(found).polars().rows() == [("LWS", "product"), ("LWS", "user"), ("SWS", "product")]
        for cal_set in ("published", "masked"):
            assert bool(archive.sql(f"FROM {cal_set}.lws_spectra WHERE detector = 'SW1'")) == (cal_set == "published")
            assert archive.process(cal_set).failed == []
    assert archive.unmask([mask["id"] for mask in masks], cal="masked").failed == []
    archive.gc()
    assert archive.verify() == []
    assert len(archive.sql("FROM masked.lws_spectra WHERE detector = 'SW1'")) > 0


def test_released_columns_keep_their_order_and_units(processed):
    found = processed.sql("SELECT view_name, column_name, unit FROM column_info").polars()
    for view, released in json.loads((DATA / "released-columns.json").read_text()).items():
        columns = [(name, unit) for _, name, unit in found.filter(view_name=view).rows() if name in released]
        assert columns == list(released.items()), view


def test_a_steps_output_changes_only_with_its_version(tmp_path):
    found, recorded = step_outputs(tmp_path), json.loads(OUTPUTS.read_text())
    assert differences(found, recorded) == [], "raise these steps' versions"
    assert found.keys() == recorded.keys(), "a recipe changed: run `make outputs`"


def test_every_step_has_recorded_outputs():
    recorded = [result for path in DATA.glob("step-outputs*.json") for result in json.loads(path.read_text()).values()]
    assert {result["step"] for result in recorded if result["columns"]} == set(STEPS)


def test_that_check_notices_a_small_change(tmp_path, monkeypatch):
    flux = grating.flux
    monkeypatch.setattr(grating, "flux", lambda *arguments: [part * 1.0002 for part in flux(*arguments)])
    assert "lws_aar: lws_aar.flux" in differences(step_outputs(tmp_path), json.loads(OUTPUTS.read_text()))


def test_recording_refuses_a_changed_output_whose_version_stands(tmp_path, processed, loaded, monkeypatch):
    path = tmp_path / "outputs.json"
    record(path, simulated_outputs(processed))
    before = path.read_text()
    flux = grating.flux
    monkeypatch.setattr(grating, "flux", lambda *arguments: [part * 1.001 for part in flux(*arguments)])
    loaded.process()
    with pytest.raises(AssertionError, match=r"lws_aar\.flux"):
        record(path, simulated_outputs(loaded))
    assert path.read_text() == before

    # Raising a later step's version is no excuse, and raising the right one covers all that follow it.
    for name, is_refused in (("lws_average", True), ("lws_aar", False)):
        monkeypatch.setitem(STEPS, name, replace(STEPS[name], version=999))
        loaded.process()
        with pytest.raises(AssertionError) if is_refused else nullcontext():
            record(path, simulated_outputs(loaded))
    assert path.read_text() != before


def test_a_result_that_loses_all_its_rows_counts_as_changed(processed):
    recorded = simulated_outputs(processed)
    assert differences({key: own | {"columns": {}} for key, own in recorded.items()}, recorded)
