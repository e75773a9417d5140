"""`isodb explore` as a process, and its pages in a browser."""

import subprocess
from contextlib import contextmanager
from urllib.parse import urlencode

from support.helpers import command

# The browser must not try to reach its maker.
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
LAPTOP = {"width": 1366, "height": 768}

# The document also remembers plots that were replaced, so a plot is sought among the views.
_PLOT = """const view = [...window.Bokeh?.index.all_views() ?? []].find((view) => view.model.name == name);
    const plot = view?.model;"""
_IS_DRAWN = f"(name) => {{ {_PLOT} return view != null && view.has_finished() && view.frame.bbox.width > 100 }}"
_PLACE = f"""([name, x, y]) => {{ {_PLOT}
    view.el.scrollIntoView({{block: "nearest"}});
    const corner = view.el.getBoundingClientRect();
    return [corner.left + view.frame.x_scale.compute(x), corner.top + view.frame.y_scale.compute(y)] }}"""
_LAYERS = f"""(name) => {{ {_PLOT}
    const plain = (data) => Object.fromEntries(Object.entries(data).map(([key, values]) => [key, Array.from(values)]));
    return plot.renderers.map((layer) => ({{glyph: layer.glyph.type, ...plain(layer.data_source.data)}})) }}"""


@contextmanager
def explorer(archive):
    """The address that the command prints."""
    words = command("explore", "-a", archive.path, "--no-browser")
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()


class Tab:
    """A browser's tab, which can point at a plot's own coordinates."""

    def __init__(self, page, address):
        self.page = page
        self.site, _, self.token = address.partition("/?")

    def open(self, path, **arguments):
        self.page.goto(f"{self.site}{path}?{self.token}&{urlencode(arguments)}")

    def choose(self, menu, option):
        self.page.get_by_label(menu, exact=True).select_option(option)

    def press(self, button):
        self.page.get_by_role("button", name=button).click()

    def layers(self, plot, glyph):
        """The columns that the browser holds of each layer of this kind that is not empty."""
        self.page.wait_for_function(_IS_DRAWN, arg=plot)
        return [layer for layer in self.page.evaluate(_LAYERS, plot) if layer["glyph"] == glyph and layer.get("x")]

    def wait_until(self, plot, condition):
        """`condition` is JavaScript, and may use `plot`."""
        self.page.wait_for_function(f"(name) => {{ {_PLOT} return plot != null && {condition} }}", arg=plot)

    def place(self, plot, x, y):
        self.page.wait_for_function(_IS_DRAWN, arg=plot)
        return self.page.evaluate(_PLACE, [plot, x, y])

    def click(self, plot, x, y):
        self.page.mouse.click(*self.place(plot, x, y))

    def drag_around(self, plot, x, y, reach):
        """Drag a box that reaches so many pixels of the screen from a point."""
        across, down = self.place(plot, x, y)
        self.page.mouse.move(across - reach, down - reach)
        self.page.mouse.down()
        self.page.mouse.move(across + reach, down + reach, steps=4)
        self.page.mouse.up()

    def start_selecting(self, plot):
        self.press("Drag to select")
        self.wait_until(plot, "plot.toolbar.tools.some((tool) => tool.type == 'BoxSelectTool' && tool.active)")
