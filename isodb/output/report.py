"""The report: one HTML page that needs no other file, and runs no script."""

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

import pyarrow as pa
from matplotlib.figure import Figure

from isodb.output.tables import as_html
from isodb.version import VERSION

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-top: 1px solid #ccd; margin-top: 2.5rem; padding-top: 1rem }
h2 code { font-size: .65em; font-weight: normal; color: #556; margin-left: .6em }
nav ul { columns: 22rem; padding-left: 1.2rem }
img { max-width: 100% }
.rows { overflow: auto; max-height: 24rem; margin: .8rem 0 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; text-align: left; white-space: nowrap; border-bottom: 1px solid #e4e6ee }
th { position: sticky; top: 0; background: #eef0f6; vertical-align: top }
th small { display: block; font-weight: normal }
.number { text-align: right }
.note { color: #556 }
.simulated { background: #fff2c8; border-left: 4px solid #d9a400; padding: .5rem 1rem }
pre { background: #f5f6fa; overflow: auto; padding: .8rem; font-size: 12.5px }
"""


class Section(NamedTuple):
    name: str
    title: str
    description: str
    table: pa.Table
    figure: Figure | None
    sql: str


def _image(figure: Figure, title: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def render(
    name: str,
    cal_set: str,
    observations: list[dict[str, Any]],
    sets: list[dict[str, Any]],
    failures: list[dict[str, Any]],
    sections: Iterable[Section],
) -> str:
    links, parts = [], []
    simulated = any(row["simulated"] for row in observations)
    for number, section in enumerate(sections):
        title = escape(section.title)
        links.append(f'<li><a href="#study-{number}">{title}</a></li>')
        parts.append(
            f'<h2 id="study-{number}">{title}<code>{escape(section.name)}</code></h2>'
            + "<p>"
            + re.sub(r"`(\w+)`", r"<code>\1</code>", escape(section.description))
            + "</p>"
            + (_image(section.figure, section.title) if section.figure else "")
            + as_html(section.table)
            + f"<details><summary>SQL</summary><pre>{escape(section.sql)}</pre></details>"
        )
    warning = '<p class="simulated">This archive holds SIMULATED data. Plots and rows that use them are marked.</p>'
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(name)}: isodb report</title><style>{_STYLE}</style></head><body>
<h1>Archive {escape(name)}</h1>
<p class="note">Studies in the calibration set <b>{escape(cal_set)}</b>. Written by isodb {VERSION}.</p>
{warning if simulated else ""}
<nav><ul>{"".join(links)}</ul></nav>
<h2>Contents</h2>{as_html(pa.Table.from_pylist(observations))}{as_html(pa.Table.from_pylist(sets))}
<h2>Failures</h2>{as_html(pa.Table.from_pylist(failures), 1000)}
{"".join(parts)}
</body></html>
"""
