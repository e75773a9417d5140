"""The page of one observation."""

from dataclasses import replace

from bokeh import models
from bokeh.layouts import column, row

from isodb.errors import UsageError
from isodb.web import markup, summary
from isodb.web.displays.base import Display, Rows, Subject
from isodb.web.displays.frames import FramesDisplay
from isodb.web.displays.maps import MapDisplay
from isodb.web.displays.series import SeriesDisplay
from isodb.web.displays.table import TableDisplay
from isodb.web.editing import Editor
from isodb.web.levels import Kind, Level
from isodb.web.page import Page, offer, on_change

_DISPLAYS: dict[Kind, type[Display]] = {Kind.MAP: MapDisplay, Kind.FRAMES: FramesDisplay, Kind.TABLE: TableDisplay}
_NOTHING = "nothing"
_BEFORE = "before the edit"
_SET = "set "  # before a set's name in the menu, to tell it from the two above


def _heading(page: Page, observations: list[markup.Row], own: markup.Row) -> str:
    title = f"{own['target'] or 'No name'}: {own['instrument']} {own['aot'] or ''} {own['tdt']}"
    facts = [f"Revolution {own['revolution']}"]
    if own["start_utc"] is not None:
        facts.append(f"{own['start_utc']:%Y-%m-%d %H:%M} UTC")
    if own["ra"] is not None and own["dec"] is not None:
        facts.append(f"RA {own['ra']:.5f}, Dec {own['dec']:+.5f}")
    if own["simulated"]:
        facts.append("SIMULATED")
    others = [other["instrument"] for other in observations if other is not own]
    links = [markup.link(page.site.link("/observation", tdt=own["tdt"], instrument=name), name) for name in others]
    together = f" Also observed with {', '.join(links)}." if links else ""
    return f"<h2>{markup.text(title)} <small>{markup.text('; '.join(facts))}.{together}</small></h2>"


class ObservationPage:
    """Each level of an observation, beside its problems, masks and downloads."""

    def __init__(self, page: Page) -> None:
        self._page = page
        query = """FROM observations WHERE tdt = $tdt
                   ORDER BY instrument IS DISTINCT FROM $instrument::VARCHAR, aot[1] <> instrument[1], instrument"""
        observations = page.archive.sql(query, {name: page.argument(name) for name in ("tdt", "instrument")}).rows()
        if not observations:
            raise UsageError(f"Observation {page.argument('tdt')} is not in the archive.")
        own = observations[0]
        self._set = page.set_menu()
        self._subject = Subject(page.archive, own["tdt"], own["instrument"], self._set.value)
        self._levels: dict[str, Level] = {}
        self._display: Display | None = None
        self._before: dict[str, Rows] = {}
        self._is_filling = False
        self._level = models.Select(title="Level", value=page.argument("level") or "", width=200)
        self._compare = models.Select(title="Compare with", width=150)
        self._state, self._problems, self._downloads, self._provenance = (markup.block() for _ in range(4))
        self._editor = Editor(page, self._remember, self._edited)
        wide = {"sizing_mode": "stretch_width", "styles": {"min-width": "0"}}
        self._menus = row(self._level, self._set, self._compare, row())
        self._plots = column(**wide)
        on_change(self._open_set, self._set)
        on_change(self._load, self._level, self._compare)
        on_change(self._set_drag, self._editor.mode, of="active")
        main = column(self._menus, self._plots, self._provenance, **wide)
        side = column(self._state, self._editor.layout, self._problems, self._downloads, width=330)
        page.show(own["tdt"], markup.block(_heading(page, list(observations), own)), row(main, side, **wide))
        self._open_set()

    def _open_set(self, compare: str | None = None) -> None:
        if self._is_filling:
            return
        subject = self._subject = replace(self._subject, cal=self._set.value)
        contents = summary.Contents.of(subject)
        self._levels = contents.levels
        self._state.text = contents.state
        self._editor.show(subject, contents.masks, contents.needs_processing)
        self._is_filling = True
        offer(self._level, list(contents.levels))
        others = [_SET + name for name in self._set.options if name != subject.cal]
        self._compare.value = compare or self._compare.value
        offer(self._compare, [_NOTHING, *([_BEFORE] if self._before else []), *others])
        self._is_filling = False
        self._load()

    def _load(self) -> None:
        if self._is_filling:
            return
        subject, level, compare = self._subject, self._levels[self._level.value], self._compare.value

        def read() -> tuple[Rows, Rows | None]:
            other = self._before.get(level.title) if compare == _BEFORE else None
            if compare.startswith(_SET):
                other = Rows.of(level, replace(subject, cal=compare.removeprefix(_SET)))
            return Rows.of(level, subject), other

        self._page.in_background("level", read, lambda both: self._show(level, *both))

    def _show(self, level: Level, rows: Rows, other: Rows | None) -> None:
        if self._display is None or self._display.level != level:
            self._display = _DISPLAYS.get(level.kind, SeriesDisplay)(self._page, level, self._editor.select)
            self._menus.children = [*self._menus.children[:-1], self._display.menus]
            self._plots.children = [self._display.layout]
        if other is not None and not len(other.data):
            self._page.messages.text += markup.paragraph(f"This level has no rows in {other.name}.", "warning")
            other = None
        self._display.show(rows, other)
        self._editor.offer(self._display.scopes)
        self._set_drag()
        self._plots.html_attributes = {"data-level": level.title}
        subject = rows.subject

        def read() -> tuple[str, str, str]:
            downloads = summary.downloads(self._page.site, subject)
            return summary.problems(rows), downloads, summary.provenance(subject, level.table)

        self._page.in_background("summary", read, self._summarise, is_quiet=True)

    def _summarise(self, texts: tuple[str, str, str]) -> None:
        self._problems.text, self._downloads.text, self._provenance.text = texts

    def _set_drag(self) -> None:
        if self._display:
            self._display.drag_selects(self._editor.mode.active == 1)

    def _remember(self) -> None:
        """Keep the levels that have plots of their own, and the one that is open, as they are before an edit."""
        shown = self._level.value
        kept = [level for level in self._levels.values() if level.title == shown or not level.title.startswith("Table")]
        self._before = {level.title: Rows.of(level, self._subject, _BEFORE) for level in kept}

    def _edited(self) -> None:
        self._open_set(compare=_BEFORE)
