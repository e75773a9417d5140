"""Whom the server answers, and what its SQL may do."""

import fcntl
import http.client
import socket
import threading
from urllib.parse import urlsplit

import pytest
from support.helpers import files_of

from isodb import UsageError

pytestmark = pytest.mark.xdist_group("web")

WEBSOCKET = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "a2V5",
}


def ask(address, path, **headers):
    parts = urlsplit(address)
    connection = http.client.HTTPConnection(parts.hostname, parts.port)
    connection.request("GET", path.format(token=parts.query), headers=headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read().decode(errors="replace")


@pytest.mark.parametrize("path", ["/", "/observation", "/sql/ws", "/metadata", "/autoload.js", "/export", "/rows"])
@pytest.mark.parametrize("query", ["", "?token=", "?token=wrong", "?token=%ff"])
def test_nothing_is_served_without_the_token(address, path, query):
    assert ask(address, path + query)[0] == 403


def test_only_our_own_host_and_pages_are_answered(address):
    port = urlsplit(address).port
    assert address.startswith("http://127.0.0.1:")
    assert ask(address, "/sql?{token}", Host=f"localhost:{port}", Origin=f"http://localhost:{port}")[0] == 200
    assert ask(address, "/sql?{token}", Host=f"elsewhere.example:{port}")[0] == 403
    for origin in ("http://elsewhere.example", f"http://127.0.0.1:{port + 1}", "null"):
        for path, headers in (("/sql?{token}", {}), ("/sql/ws?{token}", WEBSOCKET)):
            assert ask(address, path, Origin=origin, **headers) == (403, "This server answers only to its own pages.\n")


def test_a_wrong_download_says_why(address):
    status, text = ask(address, "/export?{token}&tdt=12345678&product=../x&cal=sim&instrument=LWS")
    assert (status, text) == (400, "observation 12345678 is not in the archive\n")


def test_an_idle_server_holds_no_lock(address, mission):
    assert ask(address, "/sql?{token}")[0] == 200
    for name in ("reader.lock", "writer.lock"):
        with (mission.archive.path / name).open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_wrong_calls_say_why(cli, mission, tmp_path):
    assert "no archive here" in cli("explore", "-a", tmp_path, "--no-browser", status=2).err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        said = cli("explore", "-a", mission.archive.path, "--no-browser", "--port", port, status=2)
    assert f"port {port} cannot be used" in said.err


@pytest.mark.parametrize(
    "query",
    [
        "FROM '{outside}'",
        "FROM '{archive}/tables/../../{beside}'",
        "FROM read_text('{outside}')",
        "SELECT (SELECT count(*) FROM glob('{folder}/*'))",
        "FROM query('FROM read_text(''{outside}'')')",
        "FROM enable_logging(storage_path = '{archive}/tables/log.csv')",
        "COPY (SELECT 1) TO '{archive}/tables/new.csv'",
        "EXPLAIN ANALYZE COPY (SELECT 1) TO '{archive}/tables/new.csv'",
        "ATTACH '{archive}/tables/new.duckdb'",
        "SET enable_external_access = true",
        "SELECT 1; SELECT 2",
    ],
)
def test_confined_sql_writes_nothing_and_reads_nothing_outside(mission, query):
    archive = mission.archive
    outside = archive.path.with_name("outside.csv")
    outside.write_text("word\nprivate\n")
    before = files_of(archive)
    with pytest.raises(UsageError) as refused:
        archive.confined_sql(
            query.format(outside=outside, beside=outside.name, archive=archive.path, folder=outside.parent)
        )
    assert "private" not in str(refused.value)
    assert files_of(archive) == before


@pytest.mark.parametrize(
    "query", ["FROM dark_trend ORDER BY ALL", "FROM result_problems() ORDER BY ALL", "DESCRIBE lws_aar"]
)
def test_confined_sql_reads_views_and_macros(mission, query):
    rows = mission.archive.confined_sql(query, cal="sim", limit=3).rows()
    assert rows == [pytest.approx(row) for row in mission.archive.sql(query, cal="sim").rows()[:3]]
    assert rows


def test_confined_sql_can_be_stopped(mission):
    stop = threading.Event()
    stop.set()
    with pytest.raises(UsageError, match="the query was stopped"):
        mission.archive.confined_sql("SELECT sum(hash(range)) FROM range(1000000000000000)", stop=stop)
