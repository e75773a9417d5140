"""Nothing of the user's is deleted or replaced unasked, and small writes stay small."""

import resource
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.helpers import MASKED, contents, one, run_process

from isodb import Archive, StoreError

RAW = ("raw_lsan", "headers", "cal_masks", "lws_spectra")


def test_ingest_reads_a_folder_named_staging_and_leaves_it(cli, finished, finished_files):
    """defaults/staging-deleted"""
    staging = shutil.copytree(finished_files / "raw", finished.path / "staging")
    (staging / ("0a" * 16)).mkdir()  # as a killed writer leaves it
    assert "8 ingested" in cli("ingest", staging, "--workers", 1).out
    cli("gc")
    assert sorted(path.name for path in staging.iterdir()) == sorted(p.name for p in (finished_files / "raw").iterdir())


@pytest.mark.parametrize(
    "words",
    [
        ("plot", MASKED, "-o", "mine.png"),
        ("plot", "--target", "SIM 1-1", "-o", "mine.png"),
        ("study", "dark_trend", "--plot", "mine.png"),
        ("report", "-o", "mine.html"),
    ],
)
def test_a_file_is_replaced_only_with_overwrite(cli, finished, words):
    """defaults/plot-report-overwrite"""
    (mine := Path(words[-1])).write_text("my figure")
    assert "exists; --overwrite replaces it" in cli(*words, status=2).err
    assert mine.read_text() == "my figure"
    cli(*words, "--overwrite")
    assert mine.stat().st_size > 10_000


def test_no_output_takes_the_place_of_a_part_of_the_archive(cli, finished):
    """defaults/plot-report-overwrite"""
    assert "part of an archive" in cli("report", "-o", "iso-archive/isodb.json", "--overwrite", status=2).err
    stored = next(finished.path.glob("tables/raw_lsan-*"))
    assert "part of an archive" in cli("sql", "SELECT 1", "-o", stored, "--overwrite", status=2).err
    assert finished.verify() == []


def test_a_plot_that_cannot_be_finished_leaves_the_earlier_file(finished, tmp_path):
    """defaults/plot-report-overwrite"""
    Path("fig.png").write_text("my figure")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    ended = run_process("plot", MASKED, "-o", "fig.png", "--overwrite", preexec_fn=limit)
    assert "cannot be written" in ended.stderr
    assert Path("fig.png").read_text() == "my figure"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fig.png", "iso-archive"]


@pytest.mark.parametrize("options", [("--cal", "mine", "--base", "published"), ("--cal", "recommended")])
def test_a_set_with_masks_is_dropped_only_when_told(cli, finished, options):
    """defaults/gc-loses-originals"""
    cli("mask", MASKED, *options, "--detector", "LW2", "--reason", "bad")
    assert "--discard-masks" in cli("cal", "drop", options[1], status=2).err
    cli("gc")
    assert len(finished.masks(cal=options[1])) == 1
    cli("cal", "drop", options[1], "--discard-masks")
    assert one(finished, "SELECT count(*) FROM cal_members WHERE cal_set <> 'published'") == 0


@pytest.mark.parametrize("command", [("gc",), ("verify", "--repair")])
@pytest.mark.parametrize("table", ["raw_lsan", "cal_masks"])
def test_a_file_that_was_away_during_a_repair_is_taken_back(cli, finished, tmp_path, table, command):
    """defaults/gc-loses-originals"""
    finished.mask(MASKED, "bad", detector="LW2")
    before = contents(finished, RAW)
    (path,) = finished.path.glob(f"tables/{table}-*")
    away = shutil.move(path, tmp_path)
    cli("verify", "--repair", status=1)
    shutil.move(away, path)
    cli(*command)
    assert finished.verify() == []
    assert finished.process().failed == []
    assert contents(finished, RAW) == before


def test_gc_deletes_only_leftovers_and_counts_them(finished, tmp_path):
    """defaults/gc-loses-originals"""
    tables = finished.path / "tables"
    (raw,) = tables.glob("raw_lsan-*")
    shutil.copy(raw, tables / "mine.parquet")
    shutil.copy(raw, tables / f"raw_lsan-{'0' * 16}.parquet")
    shutil.copy(next(tables.glob("lws_aar-*")), tables / f"lws_aar-{'0' * 16}.parquet")
    (tables / f"raw_lsan-{'1' * 16}.parquet").write_bytes(raw.read_bytes()[:-100])
    cleanup = finished.gc()
    assert cleanup.files_before - cleanup.files_after == 3
    assert [path.name for path in finished.path.glob("damaged/*")] == [f"raw_lsan-{'1' * 16}.parquet"]
    assert (tables / "mine.parquet").exists()
    assert finished.verify() == []


def test_gc_keeps_ingested_rows_that_an_older_catalogue_does_not_know(finished, finished_files, tmp_path):
    """defaults/gc-loses-originals"""
    older = Archive(shutil.copytree(finished.path, tmp_path / "older"))
    finished.ingest(finished_files / "raw")
    (lger,) = finished.path.glob("tables/raw_lger-*")
    shutil.copy(lger, older.path / "tables")
    older.gc()
    assert (older.path / "damaged" / lger.name).read_bytes() == lger.read_bytes()


def test_a_query_sums_a_file_of_any_size(tmp_path):
    """defaults/flipped-bit"""
    archive = Archive(tmp_path / "archive")
    columns = {f"c{n}": np.random.default_rng(n).random(60_000) for n in range(84)}
    pq.write_table(pa.table({"name": [f"S{n}" for n in range(60_000)], **columns}), tmp_path / "big.parquet")
    assert archive.ingest_catalog("big", tmp_path / "big.parquet").failed == []
    (path,) = archive.path.glob("tables/catalog_big-*")
    assert path.stat().st_size > 32 * 2**20
    assert one(archive, "SELECT sum(c42) FROM catalog_big") == pytest.approx(columns["c42"].sum())
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x40
    path.write_bytes(data)
    with pytest.raises(StoreError, match="is missing or damaged"):
        archive.sql("SELECT sum(c42) FROM catalog_big")


def test_small_writes_add_no_row_groups_to_the_catalogue(tmp_path):
    """defaults/catalogue-row-groups"""
    archive = Archive(tmp_path / "many")
    for number in range(6):
        (tmp_path / "s.csv").write_text(f"wavelength [um],flux [Jy]\n50,{number}\n60,2\n70,3\n")
        archive.ingest_spectrum(tmp_path / "s.csv", f"T{number}")
    assert {pq.ParquetFile(path).num_row_groups for path in archive.path.glob("catalogue/*")} == {1}


def test_many_masks_are_read_from_few_files_and_each_can_be_lifted(finished):
    """defaults/catalogue-row-groups"""
    query = f"SELECT DISTINCT itk FROM lws_aar WHERE tdt = '{MASKED}' AND detector = 'LW2' AND valid ORDER BY itk"
    times = finished.sql(query).polars()["itk"].to_list()
    for itk in times[:20]:
        finished.mask(MASKED, "spike", detector="LW2", itk_start=itk, itk_end=itk, process=False)
    assert finished.mask(MASKED, "spike", detector="lw2", itk_start=times[0], itk_end=times[0]).added == []
    assert one(finished, "SELECT count(DISTINCT version_id) FROM cal_masks") <= 8
    assert finished.sql(query).polars()["itk"].to_list() == times[20:]
    finished.unmask(next(mask["id"] for mask in finished.masks().rows() if mask["itk_start"] == times[3]))
    assert finished.sql(query).polars()["itk"].to_list() == [times[3], *times[20:]]
