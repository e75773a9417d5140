"""Nothing is lost: kills, full disks, rival processes, damage and upkeep."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.helpers import (
    DERIVED,
    LATE,
    SPECTRA,
    assert_whole,
    command,
    contents,
    editing,
    files_of,
    one,
    run_process,
    scaled_response,
)

from isodb import Archive, StoreError
from isodb.store.writer import write


def interrupted(fault, call, *words):
    script = Path(__file__).parents[1] / "support" / "interrupted.py"
    return subprocess.run(
        [sys.executable, script, fault, str(call), *map(str, words)], capture_output=True, text=True, check=False
    )


@pytest.fixture(scope="module")
def fragmented_original(tmp_path_factory, files):
    """Many small files, among them results that only a dropped set used."""
    folder = tmp_path_factory.mktemp("fragmented")
    archive = Archive(folder / "archive")
    archive.cal_import("sim", files / "cal")
    for path in sorted((files / "raw").iterdir()):
        archive.ingest(path)
    archive.process(where=f"tdt = '{LATE}'")
    archive.cal_import("dropped", scaled_response(files, folder / "lcgr.fits", 2), base="sim")
    archive.cal_import("kept", folder / "lcgr.fits", base="sim", revolutions=(1, 300))
    for name in ("dropped", "sim", "kept"):
        archive.process(name)
    archive.cal_drop("dropped")
    return archive


@pytest.fixture
def fragmented(tmp_path, fragmented_original):
    return Archive(shutil.copytree(fragmented_original.path, tmp_path / "fragmented"))


@pytest.mark.parametrize(
    ("job", "fault", "call"),
    [
        *[("ingest", "kill", 31), ("process", "kill", 14), ("process", "kill", 25), ("compact", "kill", 11)],
        *[("gc", "kill", 13), ("ingest", "full", 7), ("process", "full", 7)],
        *[("ingest", "kill", call) for call in (9, 40, 50)],
        *[("process", "kill", call) for call in (5, 45)],
        *[("compact", "kill", call) for call in (5, 14)],
        *[("gc", "kill", call) for call in (6, 16)],
        *[(job, "full", 7) for job in ("compact", "gc")],
    ],
)
def test_interruption_leaves_the_archive_whole_and_a_rerun_completes_it(
    request, cli, tmp_path, files, job, fault, call
):
    if job == "ingest":
        archive, words = Archive(tmp_path / "new"), ("ingest", files / "raw")
        views = ("observations", "headers", "raw_lger", "raw_lier", "raw_lsta", "raw_lwhk")
        expected = contents(request.getfixturevalue("processed"), views)
    else:
        archive, words, views = request.getfixturevalue("loaded" if job == "process" else "fragmented"), (job,), DERIVED
        words += ("--workers", 1) * (job == "process")
        expected = contents(request.getfixturevalue("processed") if job == "process" else archive, views)
    run = interrupted(fault, call, *words, "-a", archive.path)
    assert run.returncode == (-signal.SIGKILL if fault == "kill" else 1), run.stderr
    assert fault == "kill" or "No space left on device" in run.stderr.splitlines()[-1]
    assert_whole(archive)
    cli(*words, "-a", archive.path)
    assert contents(archive, views) == expected
    assert_whole(archive)
    assert not (archive.path / "journal.json").exists()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_write_that_the_system_refuses_loses_nothing(loaded, processed, workers):
    """A limit on file size makes real writes fail in mid-file, as a full disk does."""
    before = files_of(loaded)
    run = run_process(
        *("process", "-a", loaded.path, "--workers", workers),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert (run.returncode, "Traceback" in run.stderr) == (1, False)
    assert "cannot write to the archive" in run.stderr
    assert files_of(loaded) == before
    loaded.process()
    assert contents(loaded) == contents(processed)


def test_second_writer_waits_with_a_message_while_readers_go_on(loaded, processed):
    with write(loaded.path):
        rival = subprocess.Popen(
            command("process", "-a", loaded.path, "--cal", "sim"),
            stderr=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            text=True,
        )
        assert "waiting for another isodb command" in rival.stderr.readline()
        assert (
            run_process("sql", "-a", loaded.path, "--format", "csv", "SELECT count(*) AS n FROM lws_aar").stdout
            == "n\n0\n"
        )
    rival.communicate()
    assert rival.returncode == 0
    assert contents(loaded) == contents(processed)


def test_two_writers_create_one_archive(tmp_path, files, processed):
    halves = [sorted((files / "raw").iterdir())[start::2] for start in (0, 1)]
    writers = [
        subprocess.Popen(command("ingest", "-a", tmp_path / "a", *half), stdout=subprocess.DEVNULL) for half in halves
    ]
    assert [writer.wait() for writer in writers] == [0, 0]
    views = ("observations", "headers", "raw_lger", "raw_lwhk")
    assert contents(Archive(tmp_path / "a"), views) == contents(processed, views)


def test_queries_see_a_whole_state_while_files_are_replaced(fragmented):
    expected = contents(fragmented)
    for job in ("compact", "gc"):
        writer = subprocess.Popen(command(job, "-a", fragmented.path), stdout=subprocess.DEVNULL)
        while writer.poll() is None:
            assert contents(fragmented) == expected
        assert writer.returncode == 0


def test_a_running_query_keeps_its_files_and_blocks_no_writer(fragmented):
    expected, before = one(fragmented, "SELECT count(*) FROM raw_lger"), set(fragmented.path.glob("tables/*"))
    with fragmented.stream("FROM raw_lger") as rows:
        assert "still reading" in run_process("compact", "-a", fragmented.path).stderr
        assert all(path.exists() for path in before)
        assert len(rows.read_all()) == expected
    fragmented.cal_default("kept")
    assert not all(path.exists() for path in before)
    assert_whole(fragmented)


def test_an_idle_archive_object_blocks_nobody_and_sees_what_is_new(loaded):
    assert one(loaded, "SELECT count(*) FROM lws_aar") == 0
    run = run_process("process", "-a", loaded.path)
    assert (run.returncode, "waiting" in run.stderr) == (0, False)
    assert one(loaded, "SELECT count(DISTINCT tdt) FROM lws_aar") == 2


def test_compact_and_gc_change_no_result(fragmented):
    expected = contents(fragmented)
    merged = fragmented.compact()
    assert merged.files_after == len({path.name.partition("-")[0] for path in fragmented.path.glob("tables/*")})
    assert merged.files_after < merged.files_before
    pruned = fragmented.gc()
    assert pruned.results_removed == len(
        SPECTRA
    )  # the dropped set's spectra of the later observation; 'kept' uses the rest
    assert pruned.bytes_after < pruned.bytes_before
    assert contents(fragmented) == expected
    assert fragmented.process("kept").computed == {}
    assert (fragmented.gc().results_removed, fragmented.compact().files_before) == (0, pruned.files_after)


def test_a_result_computed_again_after_gc_counts_once(fragmented, files, tmp_path):
    fragmented.compact()
    fragmented.gc()
    fragmented.cal_import("again", scaled_response(files, tmp_path / "lcgr.fits", 2), base="sim")
    assert fragmented.process("again").computed == dict.fromkeys(SPECTRA, 1)
    assert_whole(fragmented)


def test_verify_finds_damage_and_repair_lets_it_be_made_good(cli, archive, files):
    expected = contents(archive)
    missing, altered, raw = (next(archive.path.glob(f"tables/{name}-*")) for name in ("lws_aar", "lws_spd", "raw_lsta"))
    missing.unlink()
    raw.unlink()
    data = bytearray(altered.read_bytes())
    data[len(data) // 2] ^= 1
    altered.write_bytes(data)
    shutil.copy(altered, archive.path / "tables" / "lws_aar-0123456789abcdef.parquet")
    found = {(problem.kind, Path(problem.path).name) for problem in archive.verify()}
    assert found == {
        ("missing", missing.name),
        ("missing", raw.name),
        ("altered", altered.name),
        ("orphaned", "lws_aar-0123456789abcdef.parquet"),
    }
    assert missing.name in cli("verify", "-a", archive.path, status=1).out
    with pytest.raises(StoreError, match="isodb verify"):
        archive.sql("FROM lws_aar")

    assert [problem.kind for problem in archive.verify(repair=True)] == ["lost", "lost"]
    assert "lost" in archive.process().failed[0].cause
    archive.ingest(files / "raw")
    archive.process()
    archive.gc()
    assert contents(archive) == expected
    assert_whole(archive)


def test_compact_does_not_launder_a_damaged_file(fragmented):
    path = next(fragmented.path.glob("tables/cal_lcdt-*"))
    path.write_bytes(path.read_bytes()[:-1] + b"!")
    with pytest.raises(StoreError, match="altered"):
        fragmented.compact()


def test_damaged_catalogue_is_reported(archive):
    path = next(archive.path.glob("catalogue/results-*"))
    path.write_bytes(b"")
    assert [(problem.kind, Path(problem.path).name) for problem in archive.verify()] == [("altered", path.name)]
    with pytest.raises(StoreError, match=path.name):
        archive.gc()


@pytest.mark.parametrize("name", ['it\'s; "here"', "a=b/[x]*?", "é ..dots"])
def test_archive_can_move_anywhere(archive, processed, tmp_path, name):
    decoy = tmp_path / "a=b" / "x12"  # what the second name would match as a pattern
    shutil.copytree(archive.path, decoy)
    moved = Archive(archive.path.rename(tmp_path / name))
    assert contents(moved) == contents(processed)
    assert moved.compact().files_after > 0
    assert_whole(moved)


def test_read_only_archive(archive):
    for path in (archive.path, *archive.path.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    # root overrides file modes, unless it gives up that power.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if prefix and not shutil.which("setpriv"):
        pytest.skip("root cannot be denied write access without setpriv")

    def run(*words):
        return subprocess.run(
            [*prefix, *command(*words, "-a", archive.path)], capture_output=True, text=True, check=False
        )

    for words in (("sql", "SELECT max(flux) FROM lws_aar"), ("verify",), ("process", "--dry-run")):
        assert run(*words).returncode == 0
    refused = run("process")
    assert (refused.returncode, "Permission denied" in refused.stderr) == (1, True)


def test_newer_format_is_refused_by_name(cli, archive):
    manifest = archive.path / "isodb.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    before = files_of(archive)
    for words in (("status",), ("sql", "SELECT 1"), ("gc",), ("ingest", archive.path)):
        assert "format 99" in cli(*words, "-a", archive.path, status=1).err
    assert files_of(archive) == before


def test_names_stay_text(cli, tmp_path, own_files):
    target, name = "=1+1'; DROP VIEW x; --$[b]\\", "../o'brien\"; DROP TABLE results; --"
    for path in (own_files / "raw").iterdir():
        with editing(path) as hdus:
            hdus[0].header["OBJECT"] = target
    archive = Archive(tmp_path / "deep" / "a")
    archive.ingest(own_files.rename(tmp_path / "it's; here"))
    archive.cal_import(name, tmp_path / "it's; here" / "cal")
    assert archive.process(name).failed == []
    assert one(archive, "SELECT DISTINCT cal_set, target FROM lws_aar JOIN observations USING (tdt)") == {
        "cal_set": name,
        "target": target,
    }
    assert len(archive.diff(name, name)) == 20
    assert target in archive.plot(LATE, tmp_path / "plot.png").get_suptitle()
    assert (
        cli("sql", "-a", archive.path, "--format", "csv", "SELECT DISTINCT target FROM observations").out
        == f'target\n"\'{target}"\n'  # in quotes, for its semicolon
    )
    archive.cal_drop(name)
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["a"]
