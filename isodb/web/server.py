"""The server of `isodb explore`."""

import asyncio
import secrets
from collections.abc import Callable
from functools import partial

from bokeh.core.validation import silence
from bokeh.core.validation.warnings import EMPTY_LAYOUT
from bokeh.document import Document
from bokeh.server.server import BaseServer
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from isodb.archive import Archive
from isodb.errors import IsodbError, UsageError
from isodb.web import downloads
from isodb.web.gate import GatedApplication
from isodb.web.page import Page, Site
from isodb.web.pages.archive import ArchivePage
from isodb.web.pages.observation import ObservationPage
from isodb.web.pages.sql import SqlPage
from isodb.web.pages.studies import StudiesPage

_LOOPBACK = "127.0.0.1"
_PAGES: dict[str, Callable[[Page], object]] = {
    "/": ArchivePage,
    "/observation": ObservationPage,
    "/studies": StudiesPage,
    "/sql": SqlPage,
}


def _open(site: Site, fill: Callable[[Page], object], document: Document) -> None:
    page = Page(site, document)
    try:
        page.content = fill(page)
    except IsodbError as error:
        page.fail(error)


async def _serve(archive: Archive, port: int, announce: Callable[[str], None]) -> None:
    try:
        sockets = bind_sockets(port, _LOOPBACK)
    except OSError as error:
        raise UsageError(f"port {port} cannot be used: {error.strerror}; choose another with --port") from error
    port = sockets[0].getsockname()[1]
    site = Site(archive, secrets.token_urlsafe(24))
    application = GatedApplication(
        port,
        site.token,
        applications={path: partial(_open, site, fill) for path, fill in _PAGES.items()},
        extra_patterns=downloads.routes(site),
        sign_sessions=True,
        secret_key=secrets.token_bytes(32),
    )
    listener = HTTPServer(application)
    listener.add_sockets(sockets)
    BaseServer(IOLoop.current(), application, listener).start()
    announce(f"http://{_LOOPBACK}:{port}{site.link('/')}")
    await asyncio.Event().wait()


def serve(archive: Archive, port: int, announce: Callable[[str], None]) -> None:
    """Serve the pages until the process is interrupted. `announce` is given their address; port 0 is a free one."""
    silence(EMPTY_LAYOUT)  # a page is filled once its rows have been read
    asyncio.run(_serve(archive, port, announce))
