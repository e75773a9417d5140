"""The report: one HTML page that needs no other file, and runs no script."""

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

import pyarrow as pa
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.output.tables import as_html
from isodb.products.studies import of_study
from isodb.queries import explain, study
from isodb.queries.scripts import Script
from isodb.queries.views import STUDIES, Views, macros_under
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


class _Section(NamedTuple):
    name: str
    title: str
    description: str
    table: pa.Table
    figure: Figure | None
    sql: str


def _section(views: Views, script: Script, cal_set: str) -> _Section:
    study.prepare(views, script, {})
    table = study.fetch(views, script, cal_set)
    try:
        figure = of_study(views, script, table, cal_set)
    except UsageError:  # no rows, or none that can be drawn
        figure = None
    sql = [script.sql, *(macro.sql for macro in macros_under(script.sql))]
    reason = None if len(table) else study.why_empty(views, script, cal_set)
    description = script.description + (f" It has no rows here: {reason}." if reason else "")
    return _Section(script.name, script.title, description, table, figure, "\n".join(sql))


def _image(figure: Figure, title: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def _render(
    name: str,
    cal_set: str,
    observations: list[dict[str, Any]],
    sets: list[dict[str, Any]],
    failures: list[dict[str, Any]],
    sections: Iterable[_Section],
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


def build(views: Views, cal_set: str, own: list[Script]) -> str:
    """Every study that needs no parameter, and the user's own."""
    ready = [
        script
        for script in map(study.find, STUDIES)
        if all(parameter.default is not None for parameter in script.parameters.values())
    ]
    status = explain.status(views, cal_set)
    sections = (_section(views, script, cal_set) for script in (*ready, *own))
    causes = {row["cause"] for row in status.failures}
    plain = {cause: explain.without_folders(views.catalogue, cause) for cause in causes}
    failures = [row | {"cause": plain[row["cause"]]} for row in status.failures]
    return _render(views.catalogue.root.name, cal_set, status.observations, status.sets, failures, sections)
