"""Flags the results that their set would no longer produce."""

import logging
from collections.abc import Iterable, Iterator

from isodb.pipeline import STEPS
from isodb.pipeline.planner import CalibrationSet, Failure, Planner, ReadFailure
from isodb.pipeline.step import Observation
from isodb.pipeline.subjects import KEY, Subjects, chosen_keys, in_slices, mission_of
from isodb.store.catalogue import Catalogue
from isodb.store.sql import is_among
from isodb.store.writer import Writer

log = logging.getLogger(__name__)


def planner_after(subjects: Subjects, catalogue: Catalogue, cal_set: CalibrationSet) -> Planner:
    """One that expects a task to fail again if it did so with the very same inputs."""
    query = """SELECT result_id, coalesce(tdt, ''), instrument, step, cause FROM catalogue.failures
               WHERE cal_set = ? AND result_id IS NOT NULL"""
    rows = catalogue.connection.execute(query, [cal_set.name]).fetchall()
    return Planner(subjects, cal_set, {row[0]: Failure(*row[1:]) for row in rows})


def _touched(writer: Writer, tdts: list[str] | None) -> Iterator[list[Observation]]:
    """In slices: the subjects that have results, and are among these observations or may depend on them."""
    may_differ = "true"
    if tdts is not None:
        tables = [table for step in STEPS.values() if step.others for table in step.outputs]
        may_differ = f"{is_among('tdt', tdts)} OR {is_among('table_name', tables)}"
    if found := writer.values(f"SELECT DISTINCT tdt FROM catalogue.set_results WHERE tdt NOTNULL AND ({may_differ})"):
        yield from in_slices(writer, chosen_keys(writer, is_among("tdt", found)))
    if shown := set(writer.values("SELECT DISTINCT instrument FROM catalogue.set_results WHERE tdt IS NULL")):
        missions = {(step.instrument, simulated) for step in STEPS.values() for simulated in (False, True)}
        others = [*Subjects(writer).spectra(), *(mission_of(*mission) for mission in missions)]
        yield [other for other in others if other["instrument"] in shown]
        known = {other["instrument"] for other in others}
        if gone := sorted(shown - known):
            writer.update("set_results", "outdated = true WHERE tdt IS NULL AND list_contains(?, instrument)", [gone])


def mark_outdated(writer: Writer, cal_sets: Iterable[CalibrationSet], tdts: list[str] | None) -> None:
    """Flag the results that their set would no longer produce, and clear the flag of others.

    Given `tdts`, only those observations are looked at, and whatever may depend on them.
    """
    cal_sets = list(cal_sets)
    unread: dict[str, str] = {}
    for chosen in _touched(writer, tdts):
        subjects = Subjects(writer, [subject["tdt"] for subject in chosen])
        for cal_set in cal_sets:
            plans = planner_after(subjects, writer, cal_set).plans(chosen)
            for failure in (plan.failure for plan in plans if isinstance(plan.failure, ReadFailure)):
                unread.setdefault(cal_set.name, failure.cause)
            is_current = is_among("result_id", (result for plan in plans for result in plan.outputs.values()))
            writer.update(
                "set_results",
                f"""outdated = NOT outdated WHERE cal_set = ? AND {KEY} IN (SELECT unnest(?::VARCHAR[]))
                    AND outdated = ({is_current})""",
                [cal_set.name, [plan.tdt + plan.instrument for plan in plans]],
            )
    for name, cause in unread.items():
        log.warning("Set %r counts as outdated, since it cannot be read: %s", name, cause)
