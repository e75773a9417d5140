"""The panel that turns a dragged box into masks, lifts them again, and reprocesses the observation."""

import shlex
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict

from bokeh import models
from bokeh.layouts import column

from isodb.errors import IsodbError
from isodb.web import markup
from isodb.web.displays.base import Selection, Subject
from isodb.web.page import Page, offer, on_change
from isodb.web.selection import Mask, Scope

_WIDE = "stretch_width"


def _in_words(mask: markup.Row) -> str:
    parts = [mask["detector"]]
    if mask["itk_start"] is not None or mask["itk_end"] is not None:
        parts.append(f"time keys {mask['itk_start'] or 'first'} to {mask['itk_end'] or 'last'}")
    if mask["first_frame"] is not None or mask["last_frame"] is not None:
        parts.append(
            f"frames {mask['first_frame'] or 0} to {'last' if mask['last_frame'] is None else mask['last_frame']}"
        )
    if mask["wavelength_start"] is not None:
        parts.append(f"{mask['wavelength_start']:.7g} to {mask['wavelength_end']:.7g} um")
    parts += [f"{name} {mask[name]}" for name in "xy" if mask[name] is not None]
    return f"{', '.join(map(str, filter(None, parts))) or 'everything'}: {mask['reason']}"


class Editor:
    """`before` is called in a thread ahead of each change, and `after` once it is made."""

    def __init__(self, page: Page, before: Callable[[], None], after: Callable[[], None]) -> None:
        self._page = page
        self._before, self._after = before, after
        self._selection: Selection | None = None
        self._masks: list[Mask] = []
        self._ids: list[str] = []
        self._is_busy = False
        self._is_writable = page.archive.is_writable
        self.mode = models.RadioButtonGroup(labels=["Drag to zoom", "Drag to select"], active=0, sizing_mode=_WIDE)
        self._scope = models.Select(title="Mask", sizing_mode=_WIDE)
        self._reason = models.TextInput(title="Reason", sizing_mode=_WIDE)
        self._apply = models.Button(label="Mask and reprocess", button_type="primary", sizing_mode=_WIDE)
        self._listed = models.CheckboxGroup(
            sizing_mode=_WIDE,
            stylesheets=[".bk-input-group { white-space: normal; max-height: 130px; overflow: auto; width: 100% }"],
        )
        self._lift = models.Button(label="Lift the ticked masks and reprocess", sizing_mode=_WIDE)
        self._process = models.Button(label="Process this observation", sizing_mode=_WIDE, visible=False)
        self._hint, self._state = markup.block(), markup.block()
        self._form = column(self._scope, self._reason, self._apply, sizing_mode=_WIDE, visible=False)
        parts = (self._hint, self.mode, self._form, self._state, self._listed, self._lift, self._process)
        self.layout = column(*parts, sizing_mode=_WIDE)
        on_change(self._preview, self._scope)
        on_change(self._preview, self._reason, of="value_input")
        on_change(lambda: self.select(None), self.mode, of="active")
        on_change(self._enable, self._listed, of="active")
        self._apply.on_click(self._mask)
        self._lift.on_click(self._unmask)
        self._process.on_click(self._process_only)

    def show(self, subject: Subject, masks: list[markup.Row], needs_processing: bool) -> None:
        """List an observation's masks in a set."""
        self._subject = subject
        self._ids = [str(mask["id"]) for mask in masks]
        self._listed.update(labels=list(map(_in_words, masks)), active=[], disabled=not self._is_writable)
        self._lift.visible = self._is_writable and bool(masks)
        self._process.visible = self._is_writable and needs_processing
        self._enable()

    def offer(self, scopes: tuple[Scope, ...]) -> None:
        """Get ready for a level that can be masked in these ways, or in none."""
        self.mode.visible = self._is_writable and bool(scopes)
        hint = "" if scopes else "To mask data, open the scans, the ramps, a timeline or the frames."
        if not self._is_writable:
            hint = "This archive is read-only, so editing is off."
        self._hint.text = "<h3>Masks</h3>" + markup.paragraph(hint)
        self.select(None)
        offer(self._scope, list(map(str, scopes)))

    def select(self, selection: Selection | None) -> None:
        """Show what masking a selection would do."""
        if self._selection is not None and not self._is_busy:
            self._state.text = ""
        self._selection = selection if self._is_writable else None
        self._form.visible = self._selection is not None
        self._preview()

    def _command(self, subject: Subject, name: str, *words: str) -> str:
        return shlex.join(["isodb", name, "-a", str(subject.archive.path), "--cal", subject.cal, *words])

    def _mask_commands(self) -> list[str]:
        subject, reason = self._subject, self._reason.value_input.strip()
        return [self._command(subject, "mask", subject.tdt, *mask.options, "--reason", reason) for mask in self._masks]

    def _process_only(self) -> None:
        subject = self._subject
        where = f"tdt = '{subject.tdt}'"
        command = self._command(subject, "process") + f' --where "{where}"'
        self._change(subject, [command], lambda: subject.archive.process(subject.cal, where=where).failed)

    def _preview(self) -> None:
        self._masks = []
        if self._selection is not None and not self._is_busy:
            try:
                self._masks = self._selection(Scope(self._scope.value))
                commands = markup.commands(self._mask_commands())
                self._state.text = markup.paragraph("These commands do the same:") + commands
            except IsodbError as error:
                self._state.text = markup.paragraph(error, "warning")
        self._enable()

    def _enable(self) -> None:
        self._apply.disabled = self._is_busy or not (self._masks and self._reason.value_input.strip())
        self._lift.disabled = self._is_busy or not self._listed.active
        self._process.disabled = self._is_busy

    def _mask(self) -> None:
        subject, masks, reason = self._subject, self._masks, self._reason.value_input.strip()

        def store() -> Sequence[object]:
            """A mask that is refused leaves the earlier ones stored, so the observation is processed in any case."""
            try:
                for mask in masks[:-1]:
                    subject.archive.mask(subject.tdt, reason, cal=subject.cal, process=False, **asdict(mask))
                return subject.archive.mask(subject.tdt, reason, cal=subject.cal, **asdict(masks[-1])).failed
            except IsodbError as error:
                return [error, *subject.archive.process(subject.cal, where=f"tdt = '{subject.tdt}'").failed]

        if masks and reason:
            self._change(subject, self._mask_commands(), store)

    def _unmask(self) -> None:
        subject, ids = self._subject, [self._ids[number] for number in self._listed.active]
        command = self._command(subject, "unmask", *ids)
        self._change(subject, [command], lambda: subject.archive.unmask(ids, cal=subject.cal).failed)

    def _change(self, subject: Subject, commands: list[str], change: Callable[[], Sequence[object]]) -> None:
        if self._is_busy or not self._is_writable:
            return
        start = time.monotonic()
        stages = ["Keeping the present state", "Reprocessing"]
        done: list[str] = []
        same = markup.commands(commands)

        def work() -> list[str]:
            self._before()
            done.append(stages[0])
            return list(map(str, change()))

        def tick() -> None:
            bar = f'<progress value="{len(done) + 0.5}" max="{len(stages)}"></progress>'
            self._state.text = f"<p>{bar} {stages[len(done)]}, {time.monotonic() - start:.0f} s</p>{same}"

        def stop() -> None:
            self._page.document.remove_periodic_callback(ticking)
            self._is_busy = False
            self._state.text = ""
            self.select(None)
            if done:  # the change may be stored, whatever became of the processing
                self._after()

        def report(failures: list[str]) -> None:
            self._page.messages.text = ""  # that results were outdated in between is no news
            outcome = "".join(markup.paragraph(failure, "error") for failure in failures)
            self._state.text = (outcome or markup.paragraph("Reprocessed.", "done")) + same

        self._is_busy = True
        self._enable()
        tick()
        ticking = self._page.document.add_periodic_callback(tick, 400)
        self._page.in_background("change", work, report, stop)
