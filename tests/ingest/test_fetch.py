"""`isodb search` and `isodb fetch`, against a stand-in for ESA's service on loopback. See the fault products/fetch."""

import gzip
import io
import shlex
import sys
import time
from email.utils import formatdate

import pytest
from support.helpers import EARLY, LATE, contents, one, tar_of
from support.products import stand_alone
from support.stand_in import DROPPED

from isodb import Archive
from isodb.ingest import fetch

RAW = ("observations", "headers", "raw_lger", "raw_lsta")


@pytest.fixture(autouse=True)
def answers(service, files, monkeypatch):
    monkeypatch.setattr(fetch, "BACKOFF", 0)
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
        "01000007": (200, named, whole[: whole.rindex(b"././ISO1") + 100]),
        "01000008": (200, named, whole[: whole.rindex(b"././ISO1")]),
        "01000009": (200, named, whole),
        "01000010": (200, named, gzip.compress(whole)[:-8] + bytes(8)),
        "01000011": (503, {}, b""),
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
        ("01000007", "ends too early"),
        ("01000008", "ends too early"),
        ("01000009", f"holds {LATE}"),
        ("01000010", "CRC"),
        ("01000011", "503"),
    ],
)
def test_a_failed_download_gets_one_line(cli, service, tmp_path, files, monkeypatch, tdt, cause):
    archive = Archive(tmp_path / "archive")
    archive.ingest(files.glob(f"raw/*{EARLY}*"))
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


@pytest.mark.parametrize("status", [429, 500, 503])
def test_a_busy_service_is_asked_again(service, tmp_path, monkeypatch, status):
    monkeypatch.setattr(time, "sleep", (pauses := []).append)
    service.answers[LATE] = [(status, {"Retry-After": "7"}, b""), (status, {}, b""), service.answers[LATE]]
    assert len(Archive(tmp_path).fetch(LATE, url=service.url).ingested) == 4
    assert pauses == [7]


def test_a_pause_may_be_asked_for_until_a_date(service, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", (pauses := []).append)
    monkeypatch.setattr(time, "time", lambda: 2e9)
    service.answers[LATE] = [(503, {"Retry-After": formatdate(2e9 + 60, usegmt=True)}, b""), service.answers[LATE]]
    assert len(Archive(tmp_path).fetch(LATE, url=service.url).ingested) == 4
    assert pauses == [60]


def test_a_dropped_download_is_tried_again(service, tmp_path):
    service.answers[LATE] = [DROPPED, service.answers["01000004"], service.answers[LATE]]
    assert len(Archive(tmp_path).fetch(LATE, url=service.url).ingested) == 4


@pytest.mark.parametrize("headers", [{}, {"Content-Disposition": "attachment; filename*=UTF-8''ISO1.tar"}])
def test_a_delivery_needs_no_file_name(service, tmp_path, headers):
    service.answers[LATE] = (200, headers, service.answers[LATE][2])
    assert len(Archive(tmp_path).fetch(LATE, url=service.url).ingested) == 4


def test_calibration_files_are_kept_and_the_advice_works(cli, service, files, tmp_path):
    service.deliver(LATE, [*files.glob(f"raw/*{LATE}*"), *files.glob("cal/*.fits")])
    said = cli("fetch", LATE, "--url", service.url, "-a", tmp_path / "my archive").err
    kept = {path.name: path.read_bytes() for path in (tmp_path / "my archive-calibration").iterdir()}
    assert kept == {path.name: path.read_bytes() for path in files.glob("cal/*.fits")}
    cli(*shlex.split(said.partition("run: ")[2])[1:])
    assert Archive(tmp_path / "my archive").process().computed["lws_spectra"] == 1


def test_another_version_of_a_kept_file_does_not_replace_it(service, files, tmp_path):
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept" / "lcgr.fits").write_bytes(b"mine")
    service.deliver(LATE, [*files.glob(f"raw/*{LATE}*"), files / "cal" / "lcgr.fits"])
    Archive(tmp_path / "archive").fetch(LATE, url=service.url, keep=tmp_path / "kept")
    assert (tmp_path / "kept" / "lcgr.fits").read_bytes() == b"mine"
    assert (tmp_path / "kept" / LATE / "lcgr.fits").read_bytes() == (files / "cal" / "lcgr.fits").read_bytes()


def test_a_stand_alone_product_takes_the_tdt_that_was_asked_for(service, tmp_path):
    service.answers["02003805"] = (
        200,
        {},
        stand_alone(tmp_path / "any.fits", "SWS", [([5, 6, 7], [1, 2, 3])]).read_bytes(),
    )
    archive = Archive(tmp_path / "archive")
    assert archive.fetch(2003805, level="standalone", url=service.url).failed == []
    assert service.requests[0]["retrieval_type"] == "STANDALONE"
    assert one(archive, "SELECT DISTINCT tdt FROM sws_survey") == "02003805"


class TestSearch:
    @pytest.fixture(autouse=True)
    def log(self, service):
        service.log_has(
            (EARLY, "L01", "NGC 253", 11.9, -25.3),
            (LATE, "L01", "NGC0253_NUC", 11.9, -25.3),
            ("02003805", "L01", "NGC 2530", 1, 2),
        )

    def test_all_criteria_reach_the_service(self, cli, service):
        words = (
            "--position",
            11.9,
            -25.3,
            "--radius",
            90,
            "--instrument",
            "lws",
            "--aot",
            "l01",
            "--target",
            "ngc 253",
        )
        found = cli("search", *words, "--url", service.tap_url, "--format", "csv").out
        assert [line.split(",")[:3] for line in found.splitlines()[1:]] == [[EARLY, "LWS", "L01"], [LATE, "LWS", "L01"]]
        for part in (
            "FROM ida.observations",
            "UPPER(target) LIKE '%NGC%253%'",
            "INTERSECTS(CIRCLE('ICRS', 11.9000000, -25.3000000, 0.0250000), s_region_fov) = 1",
            "aotname LIKE 'L%'",
            "aotname = 'L01'",
        ):
            assert part in service.requests[0]["QUERY"]

    def test_a_name_stays_text(self, service):
        assert len(Archive().search("x' OR 1=1 --", url=service.tap_url)) == 0
        assert "LIKE '%X%OR%1%1%' ORDER" in service.requests[0]["QUERY"]

    @pytest.mark.parametrize("way", ["found.csv", "found.fits", "found.vot", "found.parquet", "table", "csv", "python"])
    def test_fetch_takes_the_result(self, cli, service, tmp_path, monkeypatch, way):
        archive, words = Archive(tmp_path / "archive"), ("search", "NGC 253", "--url", service.tap_url)
        if way == "python":
            archive.fetch(archive.search("NGC 253", url=service.tap_url), url=service.url)
        elif "." in way:
            cli(*words, "-o", tmp_path / way)
            cli("fetch", tmp_path / way, "--url", service.url, "-a", archive.path)
        else:
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(cli(*words, "--format", way).data)))
            cli("fetch", "-", "--url", service.url, "-a", archive.path)
        assert one(archive, "SELECT list(tdt ORDER BY tdt) FROM observations") == [EARLY, LATE]

    def test_a_busy_service_is_asked_again_and_a_full_list_says_so(self, cli, service):
        service.answers["tap"] = [(503, {}, b"busy"), service.answers["tap"]]
        done = cli("search", "--aot", "L01", "--limit", 2, "--url", service.tap_url)
        assert "02003805" in done.out
        assert "limit of 2" in done.err
        assert LATE not in done.out

    def test_a_limit_counts_only_the_targets_own_observations(self, service):
        assert [row["tdt"] for row in Archive().search("NGC 253", limit=1, url=service.tap_url).rows()] == [EARLY]

    def test_a_dropped_answer_is_asked_for_again(self, service):
        def cut(request):
            status, headers, body = service.query(request)
            return status, headers | {"Content-Length": len(body)}, body[:-100]

        service.answers["tap"] = [DROPPED, cut, service.query]
        assert len(Archive().search(aot="L01", url=service.tap_url)) == 3

    @pytest.mark.parametrize(("fails_late", "cause"), [(False, "after 2 rows"), (True, "the disk is full")])
    def test_rows_that_end_in_an_overflow_or_an_error_are_no_list(self, cli, service, fails_late, cause):
        service.most_rows = 2
        service.fails_late = fails_late
        done = cli("search", "--aot", "L01", "--url", service.tap_url, status=1)
        assert (done.out, cause in done.errors[0]) == ("", True)

    @pytest.mark.parametrize("answer", [(400, {}, b"no such column"), (200, {}, b"<html>Maintenance</html>"), None])
    def test_a_failed_search_gets_one_line(self, cli, service, monkeypatch, answer):
        monkeypatch.setattr(fetch, "TIMEOUT", 0.2 if answer is None else 30)
        service.answers["tap"] = answer
        (line,) = cli("search", "--aot", "L01", "--url", service.tap_url, status=1).errors
        assert service.tap_url in line

    @pytest.mark.parametrize("words", [[], ["--aot", "L1'"], ["--instrument", "IRAC"], ["--position", 400, 0], ["%"]])
    def test_wrong_calls_send_nothing(self, cli, service, words):
        cli("search", *words, "--url", service.tap_url, status=2)
        assert service.requests == []
