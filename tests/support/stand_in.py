"""A stand-in for ESA's data service and observation log, on loopback.

The log is a TAP service for synchronous queries, as TAP 1.1 (sections 2.1, 2.7 and 3) and DALI 1.1 (4.4) describe one.
"""

import re
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit
from xml.sax.saxutils import escape

import duckdb

from support.helpers import tar_of

DROPPED = "the connection is closed without an answer"
_VOTABLE = {"Content-Type": "application/x-votable+xml"}
_TYPES = {"VARCHAR": 'datatype="char" arraysize="*"', "DOUBLE": 'datatype="double"', "INTEGER": 'datatype="int"'}
_LOG = """
    CREATE SCHEMA ida;
    CREATE TABLE ida.observations (tdt_char TEXT, aotname TEXT, target TEXT, ra_deg DOUBLE, "dec" DOUBLE, revno INT,
                                   utc_start TEXT, s_region_fov DOUBLE[]);
    CREATE MACRO circle(frame, x, y, r) AS [x, y, r];
    CREATE MACRO intersects(a, b) AS (((a[1] - b[1]) * cos(radians(a[2]))) ^ 2 + (a[2] - b[2]) ^ 2 <= a[3] ^ 2)::INT
"""


def _status(value, text=""):
    return f'<INFO name="QUERY_STATUS" value="{value}">{escape(text)}</INFO>'


def _document(*parts):
    root = '<VOTABLE version="1.3" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">'
    return f'<?xml version="1.0"?>{root}<RESOURCE type="results">{"".join(parts)}</RESOURCE></VOTABLE>'.encode()


def _table(columns, rows):
    fields = "".join(f'<FIELD name="{name}" {_TYPES[str(kind)]}/>' for name, kind, *_ in columns)
    cells = "".join(f"<TR>{''.join(f'<TD>{escape(str(cell))}</TD>' for cell in row)}</TR>" for row in rows)
    return f"<TABLE>{fields}<DATA><TABLEDATA>{cells}</TABLEDATA></DATA></TABLE>"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(urlsplit(self.path).query)

    def do_POST(self):
        self._answer(self.rfile.read(int(self.headers["Content-Length"])).decode())

    def _answer(self, parameters):
        server = self.server
        server.requests.append(request := dict(parse_qsl(parameters)))
        is_query = urlsplit(self.path).path == "/server/tap/sync"
        answer = server.answers.get("tap" if is_query else request.get("tdt"), (404, {}, b""))
        if isinstance(answer, list):
            answer = answer.pop(0)
        if callable(answer):
            answer = answer({name.upper(): value for name, value in request.items()})
        if answer is None:
            time.sleep(1)
        if answer in (None, DROPPED):
            return
        self.send_response(answer[0])
        for header in answer[1].items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(answer[2])

    def log_message(self, *_):
        pass


class Service(ThreadingHTTPServer):
    """`answers` has a status, headers and body for each TDT and for "tap", or a list of them for successive requests.

    None is silence. The log gives `most_rows` at most, and fails after those if `fails_late` is set.
    """

    most_rows = 100_000
    fails_late = False

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.requests, self.answers = f"http://127.0.0.1:{self.server_port}/data", [], {}
        self.tap_url = f"http://127.0.0.1:{self.server_port}/server/tap"

    def log_has(self, *rows):
        """The observation log gets these rows of TDT, AOT, target, RA and declination."""
        self._log = duckdb.connect().execute(_LOG)
        for row in rows:
            values = [*row, int(row[0][:3]), "1997-04-22 05:33:06", row[3:]]
            self._log.execute("INSERT INTO ida.observations VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)
        self.answers["tap"] = self.query

    def query(self, request):
        if request.get("LANG") not in ("ADQL", "ADQL-2.0") or "QUERY" not in request:
            return 400, _VOTABLE, _document(_status("ERROR", "LANG and QUERY are required"))
        top, rest = re.fullmatch(r"SELECT (?:TOP (\d+) )?(.*)", request["QUERY"]).groups()
        try:
            answer = self._log.cursor().execute(f"SELECT {rest} LIMIT {top or 'ALL'}")
        except duckdb.Error as error:
            return 400, _VOTABLE, _document(_status("ERROR", str(error)))
        rows = answer.fetchall()
        most = min(int(request.get("MAXREC", self.most_rows)), self.most_rows)
        ending = _status("ERROR", "the disk is full") if self.fails_late else _status("OVERFLOW") * (len(rows) > most)
        return 200, _VOTABLE, _document(_status("OK"), _table(answer.description, rows[:most]), ending)

    def deliver(self, tdt, paths):
        tar = tar_of({f"././ISO1//{path.name}": path.read_bytes() for path in paths})
        self.answers[tdt] = (200, {"Content-Disposition": 'attachment; filename="../ISO1659972236.tar"'}, tar)
