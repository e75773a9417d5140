"""Who is answered: only a request to this machine's own name, from our own pages, with the token."""

import secrets
from typing import Any

from bokeh.server.tornado import BokehTornado
from tornado import httputil, web

# A page can load nothing from the network, show in no other site's frame, and pass its token to no one.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; script-src 'self' 'unsafe-inline' 'unsafe-eval' blob:; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' data: blob:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LIBRARY = ("/static/js/", "/favicon.ico")  # Bokeh's own files, which hold nothing of the archive


def refusal(request: httputil.HTTPServerRequest, hosts: list[str], token: str) -> str | None:
    """Why a request is refused; None if it is not."""
    host = request.headers.get("Host")
    if host not in hosts:
        return "This server answers only to 127.0.0.1 and localhost."
    if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        return "This server answers only to its own pages."
    given = request.query_arguments.get("token", [b""])[-1]
    if not secrets.compare_digest(given, token.encode()) and not request.path.startswith(_LIBRARY):
        return "Open the whole address that `isodb explore` printed, with its token."
    return None


class _Refusal(web.RequestHandler):
    def initialize(self, reason: str) -> None:
        self._words = reason

    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(self._words + "\n")


class _Headers(web.OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: httputil.HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, httputil.HTTPHeaders, bytes]:
        headers.update(_HEADERS)
        return status_code, headers, chunk


class GatedApplication(BokehTornado):  # type: ignore[misc]
    """Bokeh's application, with one gate before all of its routes, the websockets among them.

    The token stays in the address: a cookie would also go to every other server on this machine.
    """

    def __init__(self, port: int, token: str, **options: Any) -> None:
        self._hosts = [f"127.0.0.1:{port}", f"localhost:{port}"]
        self._token = token
        super().__init__(extra_websocket_origins=self._hosts, **options)
        self.add_transform(_Headers)

    def find_handler(self, request: httputil.HTTPServerRequest, **options: Any) -> "web._HandlerDelegate":
        """The handler of a request, or its refusal."""
        if reason := refusal(request, self._hosts, self._token):
            return self.get_handler_delegate(request, _Refusal, {"reason": reason})
        return super().find_handler(request, **options)

    def log_request(self, handler: web.RequestHandler) -> None:
        """Log nothing, since every address holds the token."""
