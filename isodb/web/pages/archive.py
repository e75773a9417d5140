"""The page of all observations."""

import polars as pl
from bokeh import models
from bokeh.layouts import column, row

from isodb.web import markup
from isodb.web.page import Page, offer, on_change
from isodb.web.plots.canvas import Canvas, colour

_ANY = "all"
_PAGE_ROWS = 200
_INSTRUMENTS = ("LWS", "SWS", "PHT", "CAM")
_SHOWN = ("tdt", "instrument", "aot", "target", "state", "problems", "failure", "revolution", "ra", "dec")

# `quality_summary` reads every point of every spectrum; the results' own problems lie in small tables.
_OBSERVATIONS = """
    WITH processed AS (SELECT tdt, instrument, bool_or(outdated) AS outdated FROM catalogue.set_results
                       WHERE cal_set = $cal GROUP BY ALL)
    SELECT $cal AS cal_set, tdt, instrument, aot, target, revolution, ra, dec, o.simulated, problems,
           step || ': ' || cause AS failure,
           CASE WHEN cause IS NOT NULL THEN 'failed' WHEN outdated IS NULL THEN 'not processed'
                WHEN outdated THEN 'outdated' WHEN problems IS NOT NULL THEN 'flagged' ELSE 'sound' END AS state
    FROM observations o LEFT JOIN processed USING (tdt, instrument)
    LEFT JOIN failures USING (tdt, instrument) LEFT JOIN result_problems() USING (tdt, instrument)
    ORDER BY tdt, instrument
"""


def matching(rows: pl.DataFrame, search: str) -> pl.DataFrame:
    """The observations that have every word of the search, in any letter case, in one of their texts."""
    texts = pl.concat_str(
        "tdt",
        "instrument",
        "aot",
        "target",
        pl.col("target").str.replace_all(" ", "", literal=True),  # NGC253 finds NGC 253
        "problems",
        "failure",
        separator=" ",
        ignore_nulls=True,
    )
    return rows.filter(
        True, *(texts.str.to_lowercase().str.contains(word, literal=True) for word in search.lower().split())
    )


class ArchivePage:
    """A table to search and filter, beside the sky."""

    def __init__(self, page: Page) -> None:
        self._page = page
        self._all = self._found = pl.DataFrame()
        self._first = 0
        self._set = page.set_menu()
        self._search = models.TextInput(title="Search", placeholder="Target, TDT, problem or cause", width=260)
        self._filters = {
            name: models.Select(title=title, width=120, visible=False)
            for name, title in (("instrument", "Instrument"), ("aot", "AOT"), ("state", "State"))
        }
        self._order = models.Select(title="Sort by", options=list(_SHOWN), value="tdt", width=120)
        self._count = markup.block(markup.paragraph("Reading the archive…"))
        self._table = markup.block(rows_height=520)
        self._sky = column(width=500)
        self._back = models.Button(label="Previous", visible=False)
        self._on = models.Button(label="Next", visible=False)
        self._back.on_click(lambda: self._turn(-_PAGE_ROWS))
        self._on.on_click(lambda: self._turn(_PAGE_ROWS))
        on_change(self._load, self._set)
        on_change(self._filter, self._search, of="value_input")
        on_change(self._filter, *self._filters.values(), self._order)
        wide = {"sizing_mode": "stretch_width", "styles": {"min-width": "0"}}
        listing = column(row(self._count, self._back, self._on, **wide), self._table, **wide)
        menus = row(self._search, *self._filters.values(), self._order, self._set)
        page.show("Archive", menus, row(listing, self._sky, **wide))
        self._load()

    def _load(self) -> None:
        cal = self._set.value
        self._page.in_background(
            "load", lambda: self._page.archive.sql(_OBSERVATIONS, {"cal": cal}, cal=cal).polars(), self._loaded
        )

    def _loaded(self, rows: pl.DataFrame) -> None:
        self._all = pl.DataFrame()  # so that the menus' changes filter nothing yet
        for name, menu in self._filters.items():
            offer(menu, [_ANY, *rows[name].drop_nulls().unique().sort()])
        self._all = rows
        self._filter()

    def _filter(self) -> None:
        if not self._all.width:
            return
        chosen = (pl.col(name) == menu.value for name, menu in self._filters.items() if menu.value != _ANY)
        found = matching(self._all.filter(True, *chosen), self._search.value_input)
        self._found = found.sort(self._order.value, nulls_last=True, maintain_order=True)
        self._first = 0
        self._turn(0)
        self._draw_sky()

    def _turn(self, by: int) -> None:
        self._first = max(self._first + by, 0)
        shown = self._found.slice(self._first, _PAGE_ROWS)
        last = self._first + len(shown)
        words = f"{len(self._found):,} of {len(self._all):,} observations"
        if len(shown) < len(self._found):
            words += f"; here are {self._first + 1:,} to {last:,}"
        if simulated := self._found["simulated"].sum():
            words += f". {simulated:,} are SIMULATED"
        self._count.text = markup.paragraph(words + ".")
        is_long = len(self._found) > _PAGE_ROWS
        self._back.update(visible=is_long, disabled=self._first == 0)
        self._on.update(visible=is_long, disabled=last >= len(self._found))
        cells = {"tdt": self._page.observation_link}
        self._table.text = markup.table(shown.iter_rows(named=True), _SHOWN, {"ra": "deg", "dec": "deg"}, cells)

    def _draw_sky(self) -> None:
        places = self._found.select("tdt", "instrument", "aot", "target", x="ra", y="dec").drop_nulls(["x", "y"])
        sphere = pl.DataFrame({"x": [0.0, 360.0], "y": [-90.0, 90.0]})
        canvas = Canvas(sphere, "Right ascension (deg)", "Declination (deg)", name="sky", height=360, flip=True)
        canvas.figure.update(min_border_left=50, sizing_mode="fixed", width=500)
        size = 7 if len(places) < 1000 else 3
        drawn = [
            canvas.points(own, name, color=colour(number), size=size, alpha=0.8)
            for number, name in enumerate(_INSTRUMENTS)
            if len(own := places.filter(instrument=name))
        ]
        canvas.under_pointer(drawn, places, {"tdt": "tdt", "aot": "AOT", "target": "target", "x": "ra", "y": "dec"})
        canvas.open_on_click(drawn, self._page.site.link("/observation", cal=self._set.value))
        self._sky.children = [canvas.figure]
