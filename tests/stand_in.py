"""A stand-in for ESA's data service, on loopback."""

import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from helpers import tar_of


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(request := dict(parse_qsl(urlsplit(self.path).query)))
        if not (answer := self.server.answers[request["tdt"]]):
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
    """`answers` has the status, headers and body for each TDT, or None for silence."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.requests, self.answers = f"http://127.0.0.1:{self.server_port}/data", [], {}

    def deliver(self, tdt, paths):
        tar = tar_of({f"././ISO1//{path.name}": path.read_bytes() for path in paths})
        self.answers[tdt] = (200, {"Content-Disposition": 'attachment; filename="../ISO1659972236.tar"'}, tar)
