"""Damage to an archive's files is noticed before it changes an answer."""

import json
import random
import shutil

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from support.helpers import EARLY, LATE, contents, files_of, one

from isodb import Archive, StoreError, UsageError
from isodb.simulate import simulate
from isodb.store import integrity, sql

VALID = "SELECT count(*) FROM lws_aar WHERE tdt = ? AND detector = 'LW2' AND valid"


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place // 8 % len(data)] ^= 1 << place % 8
    path.write_bytes(data)


def only(archive, pattern):
    (path,) = archive.path.glob(pattern)
    return path


def test_a_query_notices_any_flipped_bit(archive):
    """store/altered-file-served"""
    path = only(archive, "tables/lws_aar-*")
    for place in random.Random(1).sample(range(8 * path.stat().st_size), 12):
        flip(path, place)
        with pytest.raises(StoreError, match=path.name):
            archive.sql("SELECT sum(flux) FROM lws_aar")
        flip(path, place)
    flip(path, 4000)
    assert one(archive, "SELECT count(*) FROM lws_spd") > 0
    for read in (archive.plot, lambda tdt: archive.export(tdt, "lsan", archive.path.parent / "x.fits")):
        with pytest.raises(StoreError, match=path.name):
            read(LATE)


def test_one_observations_export_answers_for_its_own_files_alone(loaded, tmp_path):
    for tdt in (EARLY, LATE):
        loaded.process(where=f"tdt = '{tdt}'")
    query = "SELECT path FROM catalogue.results WHERE table_name = 'lws_spectra' AND tdt = ?"
    flip(loaded.path / one(loaded, query, [LATE]), 8000)
    assert loaded.export(EARLY, "spectrum", tmp_path / "early.fits").exists()
    with pytest.raises(StoreError, match="missing or damaged"):
        loaded.export(LATE, "spectrum", tmp_path / "late.fits")


def test_a_large_files_checksum_is_not_trusted_past_a_change(archive, monkeypatch):
    monkeypatch.setattr(integrity, "_REMEMBERED_BYTES", 0)
    archive.sql("FROM lws_aar")
    flip(only(archive, "tables/lws_aar-*"), 4000)
    with pytest.raises(StoreError):
        archive.sql("FROM lws_aar")


def test_a_write_cannot_launder_a_damaged_catalogue(cli, archive, tmp_path):
    """store/altered-file-served"""
    (tmp_path / "p.toml").write_text("lws_spd.shot_noise = false")
    for path in sorted(archive.path.glob("catalogue/*")):
        flip(path, 800)
        before = files_of(archive)
        for words in (("cal", "import", "sim", tmp_path / "p.toml"), ("process",), ("gc",), ("sql", "SELECT 1")):
            assert path.name in cli(*words, "-a", archive.path, status=1).err
        assert [(problem.kind, archive.path / problem.path) for problem in archive.verify()] == [("altered", path)]
        assert files_of(archive) == before
        flip(path, 800)


def test_no_flipped_bit_of_the_manifest_hides_a_table(archive):
    path = archive.path / "isodb.json"
    text = path.read_text()
    count = "SELECT count(*) FROM provenance"
    expected = one(archive, count)
    refused = 0
    for place in [*range(8 * text.index('"set_results"'), 8 * text.index('"set_results"') + 104, 7), *range(90, 120)]:
        flip(path, place)
        try:
            assert one(archive, count) == expected
        except StoreError:
            refused += 1
        flip(path, place)
    assert refused > 30


def test_a_damaged_journal_stops_no_write(archive, caplog):
    (archive.path / "journal.json").write_text('["tables/')
    archive.mask(LATE, "x")
    assert "journal.json is damaged" in caplog.text
    assert archive.verify() == []


def test_process_refuses_a_calibration_file_that_was_rewritten(loaded):
    """store/datasum-not-checked: its own page checksums are good, and it would halve the fluxes."""
    path = only(loaded, "tables/cal_lcgr-*")
    table = pq.read_table(path)
    doubled = pc.multiply(table["response"], pa.scalar(2, table["response"].type))
    pq.write_table(table.set_column(table.column_names.index("response"), "response", doubled), path)
    failed = loaded.process().failed
    assert [(failure.tdt, path.name in failure.cause) for failure in failed] == [(EARLY, True), (LATE, True)]
    assert one(loaded, "SELECT count(*) FROM lws_aar") == 0


def test_lost_masks_fail_every_observation_until_they_are_given_again(archive):
    """store/masks-dropped"""
    archive.mask(LATE, "spiking", detector="LW2")
    archive.process()
    masked = contents(archive)
    only(archive, "tables/cal_masks-*").unlink()
    (problem,) = archive.verify(repair=True)
    assert json.loads(problem.advice.partition("from ")[2])["detector"] == "LW2"
    assert one(archive, "SELECT bool_and(outdated) FROM provenance")
    for _ in range(2):
        assert [failure.tdt for failure in archive.process().failed] == [EARLY, LATE]
    assert one(archive, VALID, [LATE]) == 0
    archive.mask(LATE, "spiking", detector="LW2")
    assert archive.process().failed == []
    assert contents(archive) == masked


def test_a_read_error_is_not_remembered(archive, tmp_path):
    """store/masks-dropped"""
    archive.mask(LATE, "x", detector="LW2", process=False)
    away = shutil.move(path := only(archive, "tables/cal_masks-*"), tmp_path)
    assert len(archive.process().failed) == 2
    for ask in (archive.cal_needs, archive.masks, lambda: archive.cal_diff("sim", "published")):
        with pytest.raises(StoreError, match=path.name):
            ask()
    shutil.move(away, path)
    report = archive.process()
    assert (report.failed, report.computed["lws_aar"]) == ([], 1)
    assert one(archive, VALID, [LATE]) == 0 < one(archive, VALID, [EARLY])


def test_a_result_that_reads_others_does_not_pass_over_a_damaged_one(tmp_path):
    simulate(tmp_path / "files", "parallel")
    archive = Archive(tmp_path / "archive")
    archive.cal_import("sim", tmp_path / "files" / "cal")
    first = min((tmp_path / "files" / "raw").glob("lier*"))
    archive.ingest(first)
    path = only(archive, "tables/raw_lier-*")
    archive.ingest(tmp_path / "files" / "raw")
    flip(path, 4000)
    failed = archive.process().failed
    assert {failure.step for failure in failed if path.name in failure.cause} >= {"lws_spd", "lws_parallel"}
    assert one(archive, "SELECT count(*) FROM lws_parallel") == 0


def test_a_runaway_query_stops_at_the_cap_on_its_spill(processed, monkeypatch):
    monkeypatch.setattr(sql, "MOST_SPILL", 2**24)
    query = "SET memory_limit = '60MB'; CREATE TABLE t AS SELECT md5(range::VARCHAR) FROM range(5000000); SELECT 1"
    with pytest.raises(UsageError, match="max_temp_directory_size"):
        processed.sql(query)
