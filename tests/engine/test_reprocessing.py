"""Only what changed is computed, and every result can be explained."""

import hashlib
import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from astropy.io import fits
from support.helpers import (
    DERIVED,
    EARLY,
    LATE,
    SPECTRA,
    contents,
    editing,
    files_of,
    load,
    one,
    scaled_response,
    short,
    write_spd_products,
)

import isodb
from isodb import UsageError
from isodb.engine import run
from isodb.pipeline import STEPS
from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.fits import write_product
from isodb.simulate.lws.mission import write_mission


@pytest.fixture
def two_sets(archive, files, tmp_path):
    archive.cal_import("new", scaled_response(files, tmp_path / "lcgr.fits", 1.25), base="sim")
    return archive


def test_second_run_computes_and_writes_nothing(archive):
    before = files_of(archive)
    report = archive.process()
    assert (report.computed, report.reused) == ({}, dict.fromkeys(DERIVED, 2))
    assert files_of(archive) == before


def test_new_response_refits_no_ramp(cli, two_sets):
    before = files_of(two_sets)
    planned = json.loads(cli("process", "-a", two_sets.path, "--cal", "new", "--dry-run", "--json").out)
    reasons = {
        "lws_aar": "calibration lcgr changed",
        "lws_average": "input lws_aar changed",
        "lws_checks": "input lws_averaged changed; input lws_aar changed",
        "lws_binned": "input lws_averaged changed; input lws_aar changed; input lws_checks changed",
        "lws_spectra": "input lws_averaged changed; input lws_checks changed",
        "lws_lines": "input lws_averaged changed; input lws_aar changed; input lws_checks changed",
    }
    assert planned["plan"] == [
        {"tdt": tdt, "step": step, "reason": why} for tdt in (EARLY, LATE) for step, why in reasons.items()
    ]
    assert files_of(two_sets) == before
    done = json.loads(cli("process", "-a", two_sets.path, "--cal", "new", "--json").out)
    assert (done["computed"], done["reused"], done["failed"]) == (
        dict.fromkeys(SPECTRA, 2),
        dict.fromkeys(DERIVED[: -len(SPECTRA)], 2),
        [],
    )
    assert planned["computed"] == done["computed"]
    changes = two_sets.diff("sim", "new").polars()
    assert changes.select("tdt", "detector").rows() == [(tdt, name) for tdt in (EARLY, LATE) for name in DETECTORS]
    assert changes["median_ratio"].to_list() == pytest.approx([0.8] * 20)


def test_reused_and_fresh_inputs_give_the_same_rows(two_sets, loaded, tmp_path):
    two_sets.process("new")
    loaded.cal_import("new", tmp_path / "lcgr.fits", base="sim")
    loaded.process("new")
    query = "FROM lws_aar WHERE cal_set = 'new' ORDER BY tdt, itk, detector"
    assert two_sets.sql(query).arrow() == loaded.sql(query).arrow()


def test_change_for_later_revolutions_leaves_earlier_ones_alone(archive, files, tmp_path):
    with editing(files / "cal" / "lcgw.fits", tmp_path / "lcgw.fits") as hdus:
        hdus[1].data["LCGWCOEF"][1, 0] += 0.01
    archive.cal_import("new", tmp_path / "lcgw.fits", base="sim")
    assert archive.process("new").computed == dict.fromkeys(SPECTRA, 1)
    shifts = archive.diff("sim", "new").polars().group_by("tdt").agg(pl.col("wavelength_shift").min() > 0)
    assert dict(shifts.rows()) == {EARLY: False, LATE: True}


def test_observations_of_one_batch_each_get_their_own_response(loaded, processed, files, tmp_path):
    """A batch prepares each version of a calibration once, and must not hand it to an observation that has another."""
    doubled = scaled_response(files, tmp_path / "lcgr.fits", 2)
    loaded.cal_import("early", doubled, base="sim", revolutions=(1, 300))
    loaded.process("early", workers=1)
    query = "SELECT tdt, sum(flux_jy) AS flux FROM lws_spectra GROUP BY tdt ORDER BY tdt"
    ratios = loaded.sql(query).polars()["flux"] / processed.sql(query).polars()["flux"]
    assert ratios.to_list() == pytest.approx([0.5, 1], rel=1e-4)


def test_equal_values_from_another_file_share_results(archive, own_files):
    fits.setval(own_files / "cal" / "lcga.fits", "LDATE", value="02/02/02")
    archive.cal_import("again", own_files / "cal")
    assert archive.process("again").computed == {}
    assert len(archive.sql("SELECT DISTINCT cal_set FROM lws_aar")) == 2


def test_new_observation_costs_only_itself(archive, tmp_path):
    write_mission(tmp_path / "more", [short("70001001")], seed=2)
    archive.ingest(tmp_path / "more")
    assert {step.reason for step in archive.process(dry_run=True).plan} == {"not processed before"}
    assert archive.process().computed == dict.fromkeys(DERIVED, 1)


def test_reasons_for_parameters_and_step_versions(archive, tmp_path, monkeypatch):
    (tmp_path / "p.toml").write_text('[lws_groups]\ndark = "fixed"')
    archive.cal_import("fixed", tmp_path / "p.toml", base="sim")
    reasons = [step.reason for step in archive.process("fixed", where=f"tdt = '{LATE}'", dry_run=True).plan]
    assert reasons == [
        "parameter dark: auto -> fixed",
        "input lws_groups changed; input lws_scans changed",
        "input lws_aar changed",
        "input lws_averaged changed; input lws_aar changed; input lws_groups changed",
        "input lws_averaged changed; input lws_aar changed; input lws_checks changed",
        "input lws_averaged changed; input lws_checks changed",
        "input lws_averaged changed; input lws_aar changed; input lws_checks changed",
    ]
    version = STEPS["lws_aar"].version
    monkeypatch.setitem(STEPS, "lws_aar", replace(STEPS["lws_aar"], version=version + 1))
    assert {step.reason for step in archive.process(dry_run=True).plan if step.step == "lws_aar"} == {
        f"step version {version} -> {version + 1}"
    }


def test_a_new_step_version_outdates_results_at_the_next_write(archive, monkeypatch):
    monkeypatch.setitem(STEPS, "lws_binned", replace(STEPS["lws_binned"], version=999))
    archive.compact()
    assert one(archive, "SELECT list(DISTINCT table_name) FROM provenance WHERE outdated") == ["lws_binned"]


def test_where_chooses_observations(loaded):
    assert loaded.process(where="revolution > 442 -- late ones").computed["lws_aar"] == 1
    assert one(loaded, "SELECT list(DISTINCT tdt) FROM lws_aar") == [LATE]
    for where in ("no_such_column", "true); DROP TABLE catalogue.files; SELECT (1"):
        with pytest.raises(UsageError):
            loaded.process(where=where)


def test_workers_and_batches_change_no_row(loaded, processed, monkeypatch):
    monkeypatch.setattr(run, "SHARE_OBSERVATIONS", 1)
    loaded.process(workers=2)
    assert contents(loaded) == contents(processed)


def test_changed_set_keeps_its_results_but_says_that_they_are_outdated(cli, archive, files, tmp_path):
    before, tree = contents(archive, without="problems"), str(archive.why(LATE)).partition("\n")[2]
    archive.cal_import("sim", scaled_response(files, tmp_path / "lcgr.fits", 2), replace=True)
    archive.gc()
    assert contents(archive, without="problems") == before
    assert str(archive.why(LATE)).partition("\n")[2] == tree
    assert "outdated results for 2 observations" in cli("sql", "-a", archive.path, "SELECT max(flux) FROM lws_aar").err
    assert archive.process().computed == dict.fromkeys(SPECTRA, 2)
    assert cli("sql", "-a", archive.path, "SELECT max(flux) FROM lws_aar").err == ""


@pytest.mark.parametrize("code", ["lger", "lier", "lsta", "lwhk"])
def test_missing_companion_is_named_and_tried_again(cli, tmp_path, own_files, code):
    path = (own_files / "raw" / f"{code}{LATE}.fits").rename(tmp_path / "later.fits")
    archive = load(tmp_path / "a", own_files)
    (line,) = cli("process", "-a", archive.path, status=1).errors
    assert f"{code.upper()}{LATE}" in line
    assert f"{code.upper()}{LATE}" in cli("status", "-a", archive.path).out
    assert one(archive, "SELECT list(DISTINCT tdt) FROM lws_aar") == [EARLY]
    archive.ingest(path)
    assert archive.process().computed == dict.fromkeys(DERIVED, 1)


def no_start_bits(hdus):
    for name in DETECTORS:
        hdus[1].data[f"LGERD{name}"] &= 0x7FFF


def other_illuminators(hdus):
    hdus[1].data["LIERICS"] *= 2


def no_records(hdus):
    hdus[1].data = hdus[1].data[:0]


def other_times(hdus):
    hdus[1].data["CSGPIKEN"] = 0


@pytest.mark.parametrize(
    ("code", "damage", "cause"),
    [
        ("lger", no_start_bits, f"LGER{LATE} holds no ramp"),
        ("lger", no_records, f"LGER{LATE} is missing or empty"),
        ("lier", no_records, f"LIER{LATE} has no records"),
        ("lier", other_illuminators, "follows a reference sequence of LCIR"),
        ("lsta", other_times, f"LSTA{LATE} lists no period"),
    ],
)
def test_unusable_data_fail_their_observation_and_leave_no_old_flux(archive, files, tmp_path, code, damage, cause):
    with editing(files / "raw" / f"{code}{LATE}.fits", tmp_path / "bad.fits") as hdus:
        damage(hdus)
    archive.ingest(tmp_path / "bad.fits", replace=True)
    (failure,) = archive.process().failed
    assert cause in failure.cause
    assert one(archive, "SELECT list(DISTINCT tdt) FROM lws_aar") == [EARLY]
    assert cause in str(archive.why(LATE))


def test_missing_velocity_is_not_taken_for_zero(tmp_path, own_files):
    for path in (own_files / "raw").glob(f"*{LATE}*"):
        fits.delval(path, "TREFDOP2")
    archive = load(tmp_path / "a", own_files)
    assert "TREFDOP" in archive.process().failed[0].cause
    (tmp_path / "p.toml").write_text("[lws_aar]\nvelocity_correction = false")
    archive.cal_import("sim", tmp_path / "p.toml")
    assert archive.process().failed == []


def test_why_gives_checksums_versions_parameters_and_software(cli, processed, files):
    tree = cli("why", "-a", processed.path, LATE).out
    used = [
        *(files / "raw").glob(f"*{LATE}*"),
        *(path for path in (files / "cal").iterdir() if path.stem not in ("lcfw", "lctp")),
    ]
    assert all(hashlib.sha256(path.read_bytes()).hexdigest() in tree for path in used)
    assert all(text in tree for text in (f"isodb {isodb.__version__}", 'drift="positions"', "table 5.4", "(simulated)"))
    assert "lcgr" not in cli("why", "-a", processed.path, LATE, "lws_spd").out
    cli("why", "-a", processed.path, "12345678", status=2)
    query = "SELECT sha256 FROM lws_aar JOIN provenance_inputs USING (result_id) WHERE name = 'lcgr' GROUP BY ALL"
    assert one(processed, query) == hashlib.sha256((files / "cal" / "lcgr.fits").read_bytes()).hexdigest()


def test_diff_against_the_archives_products(archive, files, tmp_path):
    with pytest.raises(UsageError, match="ingest the LSPD or LSAN"):
        archive.diff("sim", archive_products=True)
    products = write_spd_products(files, LATE, tmp_path / "esa")
    truth = pl.read_parquet(files / "truth.parquet").filter(tdt=LATE)
    lsan = {
        "LSANDET": np.array([DETECTORS.index(name) for name in truth["detector"]], "i4"),
        "LSANWAV": (truth["wavelength"] - 0.05).to_numpy().astype("f4"),
        "LSANFLX": (truth["flux"] * 2).to_numpy().astype("f4"),
        "LSANSTAT": np.where(truth["nominal"], 0, 2048).astype("i4"),
        "LSANITK": truth["itk"].to_numpy().astype("i4"),
    }
    write_product(products, f"LSAN{LATE}", {}, lsan)
    archive.ingest(products)
    found = archive.diff("sim", archive_products=True).polars()
    assert found.filter(product="LSPD")["median_ratio"].to_list() == pytest.approx([1] * 10, rel=1e-5)
    assert found.filter(product="LSAN")["median_ratio"].to_list() == pytest.approx([0.5] * 10, rel=0.02)
    assert found.filter(product="LSAN")["wavelength_shift"].to_list() == pytest.approx([0.05] * 10, abs=0.002)


class TestMasks:
    def test_steps_honour_them_in_the_set_and_its_children(self, cli, two_sets):
        times = one(two_sets, f"SELECT list(DISTINCT itk ORDER BY itk) FROM lws_spd WHERE tdt = '{LATE}'")
        span = ("--itk-start", times[10] + 500, "--itk-end", times[12])
        cli("mask", "-a", two_sets.path, LATE, "--detector", "lw2", *span, "--reason", "hot pixel")
        assert two_sets.process("new").reused["lws_spd"] == 2
        query = """SELECT itk, detector, a.valid, flux FROM lws_spd JOIN lws_aar a USING (cal_set, tdt, itk, detector)
                   WHERE masked AND cal_set = 'new' ORDER BY itk"""
        assert [tuple(row.values()) for row in two_sets.sql(query).rows()] == [
            (itk, "LW2", False, None) for itk in times[10:13]
        ]
        assert "calibration masks" in str(two_sets.why(LATE, cal="new"))

    def test_they_add_up_and_a_reason_recomputes_nothing(self, archive, tmp_path):
        path = tmp_path / "masks.csv"
        path.write_text(f"tdt,detector,reason\n{EARLY},SW1,noisy\n1234501,,not ingested yet\n")
        archive.cal_import("sim", path)
        archive.mask(LATE, "also", detector="SW2")
        archive.process()
        assert one(archive, "SELECT list(DISTINCT detector ORDER BY detector) FROM lws_spd WHERE masked") == [
            "SW1",
            "SW2",
        ]
        assert one(archive, "SELECT min(tdt) FROM cal_masks") == "01234501"
        path.write_text(f"tdt,detector,reason\n{EARLY},SW1,very noisy\n")
        archive.cal_import("sim", path, replace=True)
        assert [step.tdt for step in archive.process(dry_run=True).plan] == []  # the unmasked LATE is still stored
        archive.process()
        assert one(archive, "SELECT list(DISTINCT detector) FROM lws_spd WHERE masked") == ["SW1"]

    def test_a_whole_observation(self, archive):
        archive.mask(LATE, "target missed")
        assert archive.process().failed == []
        assert one(archive, f"SELECT count(flux) FROM lws_aar WHERE tdt = '{LATE}'") == 0

    @pytest.mark.parametrize("details", [{"detector": "SW6"}, {"itk_start": 9, "itk_end": 1}, {"cal": "typo"}])
    def test_wrong_ones_are_refused(self, archive, details):
        with pytest.raises(UsageError):
            archive.mask(LATE, "why", **details)
