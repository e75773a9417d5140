"""A stand-in for ESA's data service and observation log, on loopback."""

import io
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from astropy.table import Table

from support.helpers import tar_of


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(request := dict(parse_qsl(urlsplit(self.path).query)))
        self._answer(self.server.answers[request["tdt"]])

    def do_POST(self):
        self.server.requests.append(dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode())))
        self._answer(self.server.answers["tap"])

    def _answer(self, answer):
        if isinstance(answer, list):
            answer = answer.pop(0)
        if not answer:
            time.sleep(1)
            return
        self.send_response(answer[0])
        for header in answer[1].items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(answer[2])

    def log_message(self, *_):
        pass


class Service(ThreadingHTTPServer):
    """`answers` has a status, headers and body for each TDT and for "tap": None for silence, or a list of them."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.requests, self.answers = f"http://127.0.0.1:{self.server_port}/data", [], {}
        self.tap_url = f"http://127.0.0.1:{self.server_port}/server/tap"

    def log_has(self, *rows):
        """The observation log answers every query with these rows of TDT, AOT, target, RA and declination."""
        table = Table(rows=rows or None, names=("tdt_char", "aotname", "target", "ra_deg", "dec"), dtype="UUUdd")
        table["revno"], table["utc_start"] = [int(row[0][:3]) for row in rows], ["1997-04-22 05:33:06"] * len(rows)
        table.write(body := io.BytesIO(), format="votable")
        self.answers["tap"] = (200, {"Content-Type": "application/x-votable+xml"}, body.getvalue())

    def deliver(self, tdt, paths):
        tar = tar_of({f"././ISO1//{path.name}": path.read_bytes() for path in paths})
        self.answers[tdt] = (200, {"Content-Disposition": 'attachment; filename="../ISO1659972236.tar"'}, tar)
