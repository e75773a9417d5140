"""Text as HTML. Whatever comes from an archive passes through here, and so stays text."""

import math
from collections.abc import Callable, Iterable, Mapping
from html import escape

from bokeh.models import Div

Row = Mapping[str, object]
Cell = Callable[[Row], str]  # gives HTML

_LONGEST_CELL = 300
_STYLE = """
:host { font: 14px/1.45 system-ui, sans-serif; color: #1c2128 }
.bk-clearfix { display: block !important; width: 100% }
h2 { font-size: 19px; margin: 0 0 2px } h2 small { font-size: 14px; font-weight: 400; margin-left: 8px }
 h3 { font-size: 15px; margin: 6px 0 2px } p { margin: 3px 0 }
a { color: #0b5cad } small, .note { color: #556 }
nav { display: flex; gap: 22px; align-items: baseline; border-bottom: 1px solid #ccd; padding: 2px 0 7px }
nav a { text-decoration: none; font-size: 15px } nav small { margin-left: auto }
.rows { overflow: auto; max-height: var(--rows, 420px) }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 9px; text-align: left; white-space: nowrap; border-bottom: 1px solid #e4e6ee }
th { position: sticky; top: 0; background: #eef0f6; vertical-align: top } th small { display: block; font-weight: 400 }
td.number { text-align: right } .wrap td { white-space: normal; vertical-align: top }
.warning, .error, .done { padding: 3px 10px; border-left: 4px solid; white-space: pre-wrap }
.warning { background: #fff6d9; border-color: #d9a400 } .error { background: #fde8e6; border-color: #c33 }
.done { background: #e7f5ea; border-color: #2a8a45 }
pre { background: #f5f6fa; overflow: auto; max-height: 320px; padding: 6px 10px; margin: 4px 0; font-size: 12.5px }
pre.command { white-space: pre-wrap } summary { cursor: pointer; color: #0b5cad }
ul { margin: 2px 0; padding-left: 20px }
"""


def block(html: str = "", rows_height: int = 420) -> Div:
    """A block of the page as wide as its place. Its tables scroll beyond `rows_height` pixels."""
    height = f":host {{ --rows: {rows_height}px; min-width: 0 }}"
    return Div(text=html, sizing_mode="stretch_width", stylesheets=[_STYLE, height], disable_math=True)


def text(value: object) -> str:
    """Any value, with numbers rounded for the eye and NULL left empty."""
    if value is None:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        return f"{value:.6g}"
    return escape(str(value))


def paragraph(words: object, kind: str = "note") -> str:
    """`kind` is note, warning, error or done."""
    return f'<p class="{kind}">{text(words)}</p>'


def link(address: str, words: object) -> str:
    """A link within the site."""
    return f'<a href="{escape(address)}">{text(words)}</a>'


def commands(lines: Iterable[str]) -> str:
    """Commands that can be copied."""
    return '<pre class="command">' + "\n".join(map(text, lines)) + "</pre>"


def folded(title: str, html: str) -> str:
    """HTML that a click on its title unfolds."""
    return f"<details><summary>{text(title)}</summary>{html}</details>"


def _cell(row: Row, name: str, own: Mapping[str, Cell]) -> str:
    value = row[name]
    if name in own:
        return f"<td>{own[name](row)}</td>"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f'<td class="number">{text(value)}</td>'
    if len(str(value)) > _LONGEST_CELL:
        value = str(value)[:_LONGEST_CELL] + "…"
    return f"<td>{text(value)}</td>"


def table(
    rows: Iterable[Row],
    names: Iterable[str],
    units: Mapping[str, str] | None = None,
    cells: Mapping[str, Cell] | None = None,
    *,
    wrap: bool = False,
) -> str:
    """The columns `names` of the rows. `cells` draws some columns in a way of their own."""
    names = list(names)
    head = "".join(f"<th>{text(name)}<small>{text((units or {}).get(name))}</small></th>" for name in names)
    body = "".join("<tr>" + "".join(_cell(row, name, cells or {}) for name in names) + "</tr>" for row in rows)
    kind = "wrap" if wrap else "plain"
    return f'<div class="rows"><table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
