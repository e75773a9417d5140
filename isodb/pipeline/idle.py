"""Knows without planning that a set is up to date: nothing has changed since a run that left nothing to do."""

import json
from typing import NamedTuple

from isodb.pipeline import release
from isodb.pipeline.parameters import defaults
from isodb.pipeline.planner import Failure
from isodb.store.ids import digest
from isodb.store.writer import Writer


class LastRun(NamedTuple):
    """What a run with nothing to do reports."""

    counts: dict[str, int]  # results by table
    failures: list[Failure]
    notes: list[str]


def _state(writer: Writer) -> str:
    return digest(release(), defaults(), {name: file for name, file in writer.manifest.items() if name != "settings"})


def _name(cal_set: str) -> str:
    return f"up to date: {cal_set}"


def remember(writer: Writer, cal_set: str, notes: list[str]) -> None:
    """Note that the set is up to date for the archive as it is now."""
    writer.set_setting(_name(cal_set), json.dumps([_state(writer), notes]))
    writer.commit()


def recall(writer: Writer, cal_set: str) -> LastRun | None:
    """The last run's report; None if the archive or the software has changed since."""
    state, notes = json.loads(writer.setting(_name(cal_set)) or "[null, null]")
    if state != _state(writer):
        return None
    counts = "SELECT table_name, count(*) FROM catalogue.set_results WHERE cal_set = ? GROUP BY ALL ORDER BY ALL"
    failures = (
        "SELECT coalesce(tdt, ''), instrument, step, cause FROM catalogue.failures WHERE cal_set = ? ORDER BY ALL"
    )
    rows = [writer.connection.execute(query, [cal_set]).fetchall() for query in (counts, failures)]
    return LastRun(dict(rows[0]), [Failure(*row) for row in rows[1]], notes)
