"""What all pages share: their frame, their links, and work that must not hold up the server."""

import logging
import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar
from urllib.parse import urlencode

from bokeh.document import Document
from bokeh.layouts import column
from bokeh.models import Select, UIElement, Widget

from isodb import Result
from isodb.archive import Archive
from isodb.errors import IsodbError
from isodb.web import markup

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_KEPT_RESULTS = 4
_MENU = {"/": "Archive", "/studies": "Studies", "/sql": "SQL"}


@dataclass(frozen=True)
class Site:
    """The archive that is served, the token that opens it, and the latest rows that can be downloaded."""

    archive: Archive
    token: str
    results: dict[str, Result] = field(default_factory=dict)

    def link(self, path: str, **arguments: object) -> str:
        """The address of a page. Arguments that are None are left out."""
        given = {name: value for name, value in arguments.items() if value is not None}
        return f"{path}?{urlencode({'token': self.token, **given})}"

    def keep(self, result: Result) -> str:
        """Keep rows for a download in place of the oldest, and return their key."""
        key = secrets.token_hex(8)
        self.results[key] = result
        for old in list(self.results)[:-_KEPT_RESULTS]:
            del self.results[old]
        return key


class _Warnings(logging.Handler):
    """Collects what the API warns of in the thread that made this handler."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._thread = threading.get_ident()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())


def on_change(action: Callable[[], object], *widgets: Widget, of: str = "value") -> None:
    """Call `action` whenever one of the widgets changes."""
    for widget in widgets:
        widget.on_change(of, lambda attr, old, new: action())


def offer(select: Select, options: list[str], default: str | None = None) -> None:
    """Give a menu new options, and hide it if there is no choice. It keeps its value if it can."""
    kept = select.value if select.value in options else default or next(iter(options), "")
    select.update(options=list(options), value=kept, visible=len(options) > 1)


class Page:
    """One open page in a browser."""

    def __init__(self, site: Site, document: Document) -> None:
        self.site = site
        self.archive = site.archive
        self.document = document
        self.content: object = None  # Bokeh holds no strong reference to the owner of a callback
        self.closed = threading.Event()
        self.messages = markup.block()
        self._latest: dict[str, object] = {}
        links = "".join(markup.link(site.link(path), title) for path, title in _MENU.items())
        menu = markup.block(f"<nav><b>isodb</b>{links}<small>{markup.text(site.archive.path.name)}</small></nav>")
        self._frame = column(menu, self.messages, sizing_mode="stretch_width", styles={"padding": "4px 14px"})
        document.add_root(self._frame)
        document.title = "isodb"
        closed = self.closed
        document.on_session_destroyed(lambda context: closed.set())

    def argument(self, name: str) -> str | None:
        """One of the address's arguments."""
        context = self.document.session_context
        assert context is not None
        values = context.request.arguments.get(name)
        return values[-1].decode(errors="replace") if values else None

    def show(self, title: str, *parts: UIElement) -> None:
        """Put the page's own parts under the menu."""
        self.document.title = f"{title} - isodb"
        self._frame.children = [*self._frame.children[:2], *parts]

    def fail(self, error: object) -> None:
        """Say at the top of the page what went wrong."""
        self.messages.text = markup.paragraph(error, "error")

    def set_menu(self) -> Select:
        """A menu of the calibration sets, on the one that the address names or else the one that queries read."""
        sets = self.archive.cal_list().rows()
        names = [row["cal_set"] for row in sets]
        processed = [row["cal_set"] for row in sets if row["observations"]]
        usual = processed[0] if len(processed) == 1 else self.archive.cal_default()
        chosen = wanted if (wanted := self.argument("cal")) in names else usual
        return Select(title="Calibration set", options=names, value=chosen, width=150)

    def observation_link(self, row: markup.Row) -> str:
        """The row's `tdt` as a link to that observation."""
        if row["tdt"] is None:
            return ""
        address = self.site.link(
            "/observation", tdt=row["tdt"], instrument=row.get("instrument"), cal=row.get("cal_set")
        )
        return markup.link(address, row["tdt"])

    def soon(self, action: Callable[[], object]) -> None:
        """Change the page from any thread."""
        if not self.closed.is_set():
            self.document.add_next_tick_callback(action)

    def in_background(
        self,
        name: str,
        work: Callable[[], _T],
        then: Callable[[_T], None],
        always: Callable[[], None] | None = None,
        *,
        is_quiet: bool = False,
    ) -> None:
        """Do `work` in a thread, and hand its result to `then`, unless later work of this `name` has begun.

        Its error is shown at the top of the page, and so are its warnings unless it `is_quiet`.
        `always` is called first, whether it failed or not.
        """
        mine = self._latest[name] = object()

        def finish(show: Callable[[], None], warnings: list[str]) -> None:
            if self._latest[name] is not mine:
                return
            if not is_quiet:
                self.messages.text = "".join(markup.paragraph(line, "warning") for line in warnings)
            if always:
                always()
            try:
                show()
            except IsodbError as error:
                self.fail(error)

        def run() -> None:
            warnings = _Warnings()
            logging.getLogger("isodb").addHandler(warnings)
            try:
                show = partial(then, work())
            except IsodbError as error:
                show = partial(self.fail, error)
            except Exception as error:  # the page must not wait for ever
                log.exception("A page failed: %r", error)
                show = partial(self.fail, f"isodb failed here: {error!r}")
            finally:
                logging.getLogger("isodb").removeHandler(warnings)
            self.soon(partial(finish, show, warnings.messages))

        threading.Thread(target=run, daemon=True).start()
