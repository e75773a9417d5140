"""Work shared among processes and Dask workers, and work that need not be planned."""

import os
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from support import workers
from support.helpers import DERIVED, EARLY, LATE, assert_whole, contents, editing, files_of, scaled_response

import isodb
from isodb import Archive, UsageError
from isodb.cli.common import ProgressLines
from isodb.engine import executor, planner, run, subjects
from isodb.engine.executor import Executor, shares
from isodb.ingest import run as ingest
from isodb.pipeline import STEPS

RAW = ("observations", "headers", "raw_lger", "raw_lier", "raw_lsta", "raw_lwhk")
ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
on_one_cluster = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and two worker processes, on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, local_directory=tmp_path_factory.mktemp("dask"), **ON_LOOPBACK
    ) as own:
        yield own


@on_one_cluster
def test_a_cluster_gives_the_rows_of_a_local_run(cli, cluster, files, processed, tmp_path):
    archive, address = Archive(tmp_path / "archive"), cluster.scheduler_address
    assert "8 ingested" in cli("ingest", files / "raw", "-a", archive.path, "--scheduler", address).out
    assert "8 already there" in cli("ingest", files / "raw", "-a", archive.path, "--scheduler", address).out
    archive.cal_import("sim", files / "cal")
    before = sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values())
    cli("process", "-a", archive.path, "--scheduler", address)
    assert sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()) == before + 2
    assert contents(archive) == contents(processed)
    assert_whole(archive)


@on_one_cluster
def test_a_killed_dask_worker_loses_nothing(cluster, loaded, processed, monkeypatch):
    monkeypatch.setattr(run, "run_share", workers.die_once)
    assert loaded.process(scheduler=cluster.scheduler_address).failed == []
    assert (loaded.path.parent / "killed").exists()
    assert contents(loaded) == contents(processed)
    assert_whole(loaded)


@on_one_cluster
def test_workers_of_another_release_are_refused(cluster, loaded, monkeypatch):
    monkeypatch.setitem(STEPS, "lws_lines", replace(STEPS["lws_lines"], version=99))
    with pytest.raises(UsageError, match="another release"):
        loaded.process(scheduler=cluster.scheduler_address)
    assert loaded.sql("FROM lws_spd").rows() == []


@on_one_cluster
def test_workers_must_see_the_archive(cluster, tmp_path):
    with (
        executor.executor(STEPS, tmp_path / "staging" / "elsewhere", None, cluster.scheduler_address) as runner,
        pytest.raises(UsageError, match="do not see the archive"),
    ):
        list(runner.map(abs, [1]))


def test_a_run_stops_when_all_dask_workers_are_gone(cli, loaded, tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(executor, "GRACE", 1)
    with LocalCluster(n_workers=1, threads_per_worker=1, local_directory=tmp_path, **ON_LOOPBACK) as own:
        # They go after the run has counted them.
        monkeypatch.setattr(run, "shares", lambda *given: own.sync(own.workers[0].close) and shares(*given))
        (error,) = cli("process", "-a", loaded.path, "--scheduler", own.scheduler_address, status=1).errors
    assert "no workers" in error
    assert_whole(loaded)


def test_an_absent_scheduler_is_named(cli, loaded):
    import dask

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        (error,) = cli("process", "-a", loaded.path, "--scheduler", address, status=2).errors
    assert f"{address}: no Dask scheduler" in error
    assert "or --scheduler" in cli("process", "-a", loaded.path, "--scheduler", address, "--workers", 2, status=2).err


def test_workers_ingest_copies_versions_and_conflicts_as_one_process_does(own_files, tmp_path, monkeypatch):
    raw = own_files / "raw"
    shutil.copy(raw / f"lger{EARLY}.fits", raw / "z_copy.fits")
    with editing(raw / f"lsta{LATE}.fits", raw / "z_newer.fits") as hdus:
        hdus[0].header["FILEVERS"] = "9999"
    with editing(raw / f"lier{LATE}.fits", raw / "z_rival.fits") as hdus:
        hdus[0].header["OBJECT"] = "another"
    (raw / "broken.fits").write_bytes(b"SIMPLE  =")
    monkeypatch.setattr(ingest, "BATCH_FILES", 2)
    one, two = Archive(tmp_path / "one"), Archive(tmp_path / "two")
    steps = []
    report = two.ingest(raw, workers=2, progress=lambda *step: steps.append(step))
    assert report == one.ingest(raw)
    assert [len(part) for part in (report.ingested, report.unchanged, report.failed)] == [9, 1, 2]
    assert contents(two, RAW) == contents(one, RAW)
    assert two.verify() == []
    assert steps == sorted(steps)
    assert steps[-1] == (12, 12)


@pytest.mark.parametrize(
    ("loads", "size", "is_chosen", "lengths"),
    [
        ([0.1] * 10, 4, False, [10]),
        ([0.1] * 10, 2, True, [5, 5]),
        ([0.1] * 24, 2, False, [6, 6, 6, 6]),
        ([0.9, 0.3, 0.3, 0.3], 2, False, [1, 3]),
        ([1, 1, 1], 1, True, [1, 1, 1]),
        ([], 2, True, []),
    ],
)
def test_workers_get_equal_shares(loads, size, is_chosen, lengths):
    assert [len(loads[part]) for part in shares(loads, Executor(size, is_chosen, Path()))] == lengths


def test_a_worker_has_one_thread(tmp_path):
    before = dict(os.environ)
    assert [found for _, found in Executor(2, True, tmp_path).map(workers.threads, [0, 1])] == [(1, 1, "1")] * 2
    assert dict(os.environ) == before


def test_an_unchanged_archive_is_not_planned_again(own_files, tmp_path, monkeypatch):
    (own_files / "raw" / f"lier{EARLY}.fits").unlink()
    archive = Archive(tmp_path / "archive")
    archive.ingest(own_files / "raw")
    archive.cal_import("sim", own_files / "cal")
    assert len(archive.process(where="true").failed) == 1
    planned, stored = archive.process(), files_of(archive)
    with monkeypatch.context() as patch:
        patch.setattr(planner.Planner, "plans", None)
        assert archive.process() == planned
    assert files_of(archive) == stored

    archive.cal_import("sim", scaled_response(own_files, tmp_path / "lcgr.fits", 1.1), replace=True)
    assert archive.process().computed["lws_aar"] == 1
    monkeypatch.setitem(STEPS, "lws_lines", replace(STEPS["lws_lines"], version=99))
    assert archive.process().computed == {"lws_lines": 1}


def test_a_log_gets_progress_with_an_estimate(capsys):
    tell = ProgressLines("Processing", iter([0, 10, 40, 50, 200]).__next__)
    for done in (5, 20, 25, 100):
        tell(done, 100)
    assert capsys.readouterr().err == "Processing: 20 of 100, about 0:02:40 left\n"


@pytest.mark.parametrize("has_home", [True, False])
def test_kernels_are_cached_from_an_install_that_cannot_be_written(tmp_path, has_home):
    # A file in a folder's place stops even root.
    package = shutil.copytree(Path(isodb.__file__).parent, tmp_path / "isodb", ignore=lambda *_: ["__pycache__"])
    (package / "algorithms" / "lws" / "__pycache__").touch()
    (tmp_path / "home").mkdir() if has_home else (tmp_path / "home").touch()
    environment = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    program = "from isodb.algorithms.lws.ramps import cut_ramps; print(cut_ramps.stats.cache_path)"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    assert (str(tmp_path / "home") in done.stdout) == has_home
    assert done.stderr.count("NUMBA_CACHE_DIR") == (not has_home)


def test_only_the_observation_that_came_is_planned(own_files, tmp_path, monkeypatch, processed):
    archive = Archive(tmp_path / "archive")
    archive.cal_import("sim", own_files / "cal")
    archive.ingest(list((own_files / "raw").glob(f"*{EARLY}*")))
    archive.process()
    archive.ingest(own_files / "raw")
    planned, until = set(), planner.Planner.until
    monkeypatch.setattr(planner.Planner, "until", lambda *given: planned.add(given[1]["tdt"]) or until(*given))
    report = archive.process()
    assert planned == {LATE}
    assert report.computed == report.reused == dict.fromkeys(DERIVED, 1)
    assert contents(archive) == contents(processed)


def test_slices_change_no_row(loaded, processed, monkeypatch):
    monkeypatch.setattr(subjects, "SLICE", 1)
    told = []
    assert loaded.process(progress=lambda *counts: told.append(counts)).computed == dict.fromkeys(DERIVED, 2)
    assert told == [(0, 2), (1, 2), (1, 2), (2, 2)]
    assert contents(loaded) == contents(processed)
