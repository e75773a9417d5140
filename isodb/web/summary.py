"""What an observation's page says beside its plot: problems in words, downloads and provenance."""

from contextlib import suppress
from dataclasses import dataclass

from isodb.errors import UsageError
from isodb.web import levels, markup
from isodb.web.displays.base import Rows, Subject
from isodb.web.page import Site

_DERIVED = """SELECT table_name, n_rows, outdated
              FROM catalogue.set_results JOIN catalogue.results USING (result_id, table_name)
              WHERE set_results.tdt = $tdt AND cal_set = $cal AND set_results.instrument = $instrument ORDER BY ALL"""
_INGESTED = """SELECT DISTINCT unnest(table_names) AS name FROM catalogue.files
               WHERE live AND tdt = $tdt AND instrument = $instrument ORDER BY ALL"""
_OWN = f"{levels.OWN} AND instrument = $instrument"
_PROBLEMS = f"""
    WITH named AS (SELECT unnest(string_split(problems, ', ')) AS name FROM quality_summary WHERE {_OWN}
                   UNION SELECT unnest(string_split($shown::VARCHAR, ', ')))
    SELECT name, meaning, advice FROM named JOIN problem_names ON name = problem ORDER BY name
"""


@dataclass(frozen=True)
class Contents:
    """What the archive has of an observation in one set."""

    levels: dict[str, levels.Level]
    masks: list[markup.Row]
    needs_processing: bool
    state: str  # as HTML

    @staticmethod
    def of(subject: Subject) -> "Contents":
        """Read it from the catalogue."""
        derived = subject.sql(_DERIVED).rows()
        ingested = [row["name"] for row in subject.sql(_INGESTED).rows() if row["name"] != "headers"]
        failures = subject.sql(f"SELECT step, cause FROM failures WHERE {_OWN}").rows()
        state = "".join(markup.paragraph("It failed at {step}: {cause}".format(**row), "error") for row in failures)
        if any(row["outdated"] for row in derived):
            state += markup.paragraph("Its results are outdated in this set.", "warning")
        if not derived and not failures and "cam_cubes" not in ingested:  # a cube is ready as it comes
            state += markup.paragraph("It has no results in this set.", "warning")
        filled = [row["table_name"] for row in derived if row["n_rows"]]
        offered = levels.offered(subject.instrument, filled, [*ingested, "headers"])
        masks = subject.archive.masks(subject.tdt, cal=subject.cal).rows()
        return Contents(offered, list(masks), bool(state), state)


def problems(rows: Rows) -> str:
    """Each problem of the observation, and of the rows that are shown, with what it means and what to do."""
    tables = [
        result.arrow() for result in (rows.data, rows.marks) if result and "problems" in result.arrow().column_names
    ]
    shown = ", ".join(str(names) for table in tables for names in table["problems"].drop_null().unique())
    items = (
        f"<li><b>{markup.text(row['name'])}</b>: {markup.text(row['meaning'])}. {markup.text(row['advice'])}.</li>"
        for row in rows.subject.sql(_PROBLEMS, shown=shown).rows()
    )
    listed = "".join(items)
    return "<h3>Problems</h3>" + (f"<ul>{listed}</ul>" if listed else markup.paragraph("None is named."))


def downloads(site: Site, subject: Subject) -> str:
    """A link for each export."""
    whose = {"tdt": subject.tdt, "cal": subject.cal, "instrument": subject.instrument}
    names = subject.archive.exports(subject.tdt, cal=subject.cal, instrument=subject.instrument)
    links = (markup.link(site.link("/export", product=name, **whose), name) for name in names)
    return f"<h3>Download as FITS</h3><p>{', '.join(links)}</p>" if names else ""


def provenance(subject: Subject, table: str) -> str:
    """What a derived table was computed from, folded away; nothing for an ingested table."""
    with suppress(UsageError):
        tree = subject.archive.why(subject.tdt, table, cal=subject.cal)
        return markup.folded(f"Provenance of {table}", f"<pre>{markup.text(tree)}</pre>")
    return ""
