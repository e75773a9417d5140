import gc
import json
import logging
import os
import shutil
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import duckdb
import pytest
from support.helpers import EARLY, LATE, MASKED, load, short
from support.stand_in import Service
from support.stored_archives import DATA, differences, record, simulated_outputs

from isodb import Archive
from isodb.cli import main
from isodb.simulate import simulate
from isodb.simulate.lws.mission import write_mission


def pytest_collection_finish():
    gc.freeze()  # the libraries are loaded, and need not be searched for garbage again and again
    gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """A test process has one core, on which DuckDB's threads only wait for each other. Its child processes have all."""
    connect = duckdb.connect

    def connect_alone(*arguments, config=None, **options):
        few = {"threads": 1, "async_threads": 1}  # with no thread of its own, DuckDB hangs in a recursive query
        return connect(*arguments, config=few | (config or {}), **options)

    with mock.patch.object(duckdb, "connect", connect_alone):
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "check_outputs" in item.fixturenames:
            item.add_marker("records_outputs")


def pytest_addoption(parser):
    parser.addoption(
        "--record-outputs", action="store_true", help="Record the steps' outputs instead of checking them."
    )


@pytest.fixture
def check_outputs(request):
    """Checks that a simulated archive's results are those recorded under this name, for these step versions."""

    def check(archive, name):
        path, found = DATA / f"step-outputs-{name}.json", simulated_outputs(archive)
        if request.config.getoption("--record-outputs"):
            record(path, found)
        recorded = json.loads(path.read_text())
        assert differences(found, recorded) == [], "raise the first step's version"
        assert found.keys() == recorded.keys(), "run `make outputs`"

    return check


@pytest.fixture(scope="session")
def reference_data():
    """Flight files, and an observation simulated without this project's code."""
    if not os.environ.get("ISODB_TEST_DATA"):
        pytest.skip("ISODB_TEST_DATA is not set")
    return Path(os.environ["ISODB_TEST_DATA"])


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Two short observations with their calibration. Not to be changed."""
    folder = tmp_path_factory.mktemp("mission")
    write_mission(folder, [short(EARLY), short(LATE)], seed=1)
    return folder


@pytest.fixture(scope="session")
def loaded_original(tmp_path_factory, files):
    return load(tmp_path_factory.mktemp("loaded") / "archive", files)


@pytest.fixture(scope="session")
def processed(tmp_path_factory, loaded_original):
    """`files`, processed in the set 'sim'. Not to be changed."""
    archive = Archive(shutil.copytree(loaded_original.path, tmp_path_factory.mktemp("processed") / "archive"))
    assert archive.process().failed == []
    return archive


@pytest.fixture
def loaded(tmp_path, loaded_original):
    """An archive of the test's own, not yet processed."""
    return Archive(shutil.copytree(loaded_original.path, tmp_path / "loaded"))


@pytest.fixture
def archive(tmp_path, processed):
    """A processed archive of the test's own."""
    return Archive(shutil.copytree(processed.path, tmp_path / "archive"))


@pytest.fixture(scope="session")
def finished_files(tmp_path_factory):
    """Two LWS observations with ESA's finished products, and raw files too. Not to be changed."""
    folder = tmp_path_factory.mktemp("finished")
    assert MASKED in simulate(folder, "L01", 2, 1, settings={"products": "true"})
    return folder


@pytest.fixture(scope="session")
def finished_original(tmp_path_factory, finished_files):
    archive = Archive(tmp_path_factory.mktemp("from-products") / "archive")
    archive.ingest(finished_files / "products")
    assert archive.process().failed == []
    return archive


@pytest.fixture
def finished(tmp_path, monkeypatch, finished_original):
    """Those products, processed in 'published', as the archive of the test's own working folder."""
    monkeypatch.chdir(tmp_path)
    return Archive(shutil.copytree(finished_original.path, tmp_path / "iso-archive"))


@pytest.fixture
def own_files(tmp_path, files):
    return Path(shutil.copytree(files, tmp_path / "files"))


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Service() as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def cli(request, monkeypatch, capfdbinary):
    """Runs a command within this process."""
    log = logging.getLogger("isodb")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)
    request.addfinalizer(lambda: log.setLevel(logging.NOTSET))

    def run(*words, status=0):
        capfdbinary.readouterr()
        monkeypatch.setattr(sys, "argv", ["isodb", *map(str, words)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capfdbinary.readouterr()
        assert (stopped.value.code or 0) == status, err.decode()
        errors = [line for line in err.decode().splitlines() if line.startswith("error:")]
        return SimpleNamespace(data=out, out=out.decode(errors="replace"), err=err.decode(), errors=errors)

    return run
