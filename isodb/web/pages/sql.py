"""The page of SQL."""

import threading

from bokeh import models
from bokeh.layouts import column, row

from isodb import Result
from isodb.web import markup, rows
from isodb.web.page import Page, on_change
from isodb.web.plots.quick import QuickPlot

_MOST_ROWS = 500_000
_AS_ASKED = ("", "as the query asks")  # no set's name is empty
_FIRST_VIEW = "iso_lines"
_EXAMPLE = "SELECT tdt, target, species, rest_wavelength, flux, flux_err, problems\nFROM iso_lines\nWHERE detected"


class _EitherEvent(threading.Event):
    """Set by the button, or by the closing of the page."""

    def __init__(self, other: threading.Event) -> None:
        super().__init__()
        self._other = other

    def is_set(self) -> bool:
        return super().is_set() or self._other.is_set()


class SqlPage:
    """A query that can only read, beside the views and their columns."""

    def __init__(self, page: Page) -> None:
        self._page = page
        self._stopping = threading.Event()
        self._columns = page.archive.sql("FROM column_info").polars()
        views = self._columns["view_name"].unique().sort().to_list()
        self._view = models.Select(title="View", options=views, value=_FIRST_VIEW, sizing_mode="stretch_width")
        self._meanings = markup.block(rows_height=580)
        self._query = models.TextAreaInput(
            title="Query",
            value=_EXAMPLE,
            value_input=_EXAMPLE,
            rows=5,
            max_length=100_000,
            sizing_mode="stretch_width",
            stylesheets=["textarea.bk-input { font-family: monospace; font-size: 13px }"],
        )
        self._set = page.set_menu()
        options = [_AS_ASKED, *((name, name) for name in self._set.options)]
        self._set.update(options=options, value=self._set.value if page.argument("cal") else _AS_ASKED[0])
        self._run = models.Button(label="Run", button_type="primary", align="end", width=80)
        self._stop = models.Button(label="Stop", disabled=True, align="end", width=80)
        self._table = markup.block(rows_height=230)
        self._plot = QuickPlot(height=300)
        self._run.on_click(self._start)
        self._stop.on_click(lambda: self._stopping.set())
        on_change(self._describe, self._view)
        wide = {"sizing_mode": "stretch_width", "styles": {"min-width": "0"}}
        left = column(self._query, row(self._set, self._run, self._stop), self._table, self._plot.layout, **wide)
        page.show("SQL", row(left, column(self._view, self._meanings, width=430), **wide))
        self._describe()

    def _describe(self) -> None:
        columns = self._columns.filter(view_name=self._view.value).rename({"column_name": "column"})
        self._meanings.text = markup.table(columns.iter_rows(named=True), ("column", "unit", "meaning"), wrap=True)

    def _start(self) -> None:
        query, cal = self._query.value_input, self._set.value or None
        stop = self._stopping = _EitherEvent(self._page.closed)
        self._run.disabled, self._stop.disabled = True, False
        self._table.text = markup.paragraph("Running…")
        self._plot.layout.visible = False

        def query_rows() -> Result:
            return self._page.archive.confined_sql(query, cal=cal, limit=_MOST_ROWS + 1, stop=stop)

        self._page.in_background("query", query_rows, self._show, self._ended)

    def _ended(self) -> None:
        self._run.disabled, self._stop.disabled = False, True
        self._table.text = ""

    def _show(self, result: Result) -> None:
        self._table.text = rows.as_table(self._page, result, _MOST_ROWS)
        address = self._page.site.link("/observation", cal=self._set.value or None)
        self._plot.show(rows.plottable(result), result.units, address, {})
