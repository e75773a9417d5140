"""`isodb fetch`, against a stand-in for ESA's service on loopback."""

import sys

import pytest
from helpers import EARLY, LATE, contents, one, tar_of

from isodb import Archive
from isodb.ingest import fetch

RAW = ("observations", "headers", "raw_lger", "raw_lsta")


@pytest.fixture(autouse=True)
def answers(service, files):
    for tdt in (EARLY, LATE):
        service.deliver(tdt, files.glob(f"raw/*{tdt}*"))
    _, named, whole = service.answers[LATE]
    service.answers |= {
        "01000001": (404, {}, b"Not found"),
        "01000002": (200, {}, b"<html>No data</html>"),
        "01000003": (200, named, tar_of({"icon.gif": b"GIF89a"})),
        "01000004": (200, named | {"Content-Length": len(whole)}, whole[:5000]),
        "01000005": (200, named, whole[:5000]),
        "01000006": None,
    }


def test_fetched_observations_equal_ingested_ones(cli, service, processed, tmp_path):
    archive = Archive(tmp_path / "archive")
    done = cli(
        "fetch", EARLY, "1000001", LATE, "--level", "raw_data", "--url", service.url, "-a", archive.path, status=1
    )
    assert "8 ingested" in done.out
    assert done.errors == [f"error: {service.url}?tdt=01000001: the service answered 404 Not Found"]
    assert contents(archive, RAW) == contents(processed, RAW)
    wanted = {"retrieval_type": "OBSERVATION", "tdt": EARLY, "product_level": "RAW_DATA"}
    assert service.requests[0].items() >= wanted.items()
    assert one(archive, "SELECT bool_and(starts_with(source, ?)) FROM catalogue.files", [service.url])
    assert len(archive.fetch(int(EARLY), level="RAW_DATA", url=service.url).unchanged) == 4
    assert len(service.requests) == 4, "no answer may come from a cache"


@pytest.mark.parametrize(
    ("tdt", "cause"),
    [
        ("01000002", "sent no file"),
        ("01000003", "holds no ISO product"),
        ("01000004", "download failed"),
        ("01000005", "truncated"),
        ("01000006", "Timeout"),
    ],
)
def test_a_failed_download_gets_one_line(cli, service, archive, monkeypatch, tdt, cause):
    if cause == "Timeout":
        monkeypatch.setattr(fetch, "TIMEOUT", 0.1)
    before = contents(archive, RAW)
    (line,) = cli("fetch", tdt, "--url", service.url, "-a", archive.path, status=1).errors
    assert tdt in line
    assert cause in line
    assert contents(archive, RAW) == before


def test_wrong_calls_send_nothing(cli, service, tmp_path, monkeypatch):
    words = ("--url", service.url, "-a", tmp_path / "archive")
    assert "not a TDT" in cli("fetch", EARLY, "1&level=x", *words, status=2).err
    assert "RAW_DATA" in cli("fetch", EARLY, "--level", "raw", *words, status=2).err
    monkeypatch.setitem(sys.modules, "astroquery.esa.iso", None)
    assert "[fetch]" in cli("fetch", EARLY, *words, status=2).err
    assert service.requests == []
    assert not (tmp_path / "archive").exists()
