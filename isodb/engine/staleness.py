"""Whether stored results still follow from the archive, and if not, why.

The planner decides: a result is outdated if its id is not the one that it would be given now. Since planning takes
time, a run leaves notes by which the next can pass over settled observations, or over a whole idle set.
"""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from isodb.engine.notes import Note
from isodb.engine.planner import CalibrationSet, Failure, Plan, Planner, ReadFailure, Task
from isodb.engine.registry import Steps
from isodb.engine.step import Observation
from isodb.engine.subjects import KEY, Key, Subjects, chosen_keys, in_slices, mission_of
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue
from isodb.store.ids import digest
from isodb.store.sql import is_among
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

_CALIBRATION = ("cal_sets", "cal_members", "cal_versions")
_STATES = """
    WITH files AS (SELECT tdt, sum(hash(sha256)) AS of_files FROM catalogue.files WHERE live GROUP BY ALL),
         results AS (SELECT tdt, instrument, sum(hash(result_id, outdated)) AS of_results FROM catalogue.set_results
                     WHERE cal_set = $cal_set GROUP BY ALL)
    SELECT tdt, instrument, concat_ws(' ', $shared::VARCHAR, of_files, of_results) AS state
    FROM (SELECT DISTINCT tdt, instrument FROM catalogue.files WHERE live) JOIN files USING (tdt)
    LEFT JOIN results USING (tdt, instrument)
"""


def planner_after(subjects: Subjects, catalogue: Catalogue, cal_set: CalibrationSet) -> Planner:
    """One that expects a task to fail again if it did so with the very same inputs."""
    query = """SELECT result_id, coalesce(tdt, ''), instrument, step, cause FROM catalogue.failures
               WHERE cal_set = ? AND result_id IS NOT NULL"""
    rows = catalogue.connection.execute(query, [cal_set.name]).fetchall()
    return Planner(subjects, cal_set, {row[0]: Failure(*row[1:]) for row in rows})


def _touched(writer: Writer, steps: Steps, tdts: list[str] | None) -> Iterator[list[Observation]]:
    """In slices: the subjects that have results, and are among these observations or may depend on them."""
    may_differ = "true"
    if tdts is not None:
        tables = [table for step in steps.values() if step.others for table in step.outputs]
        may_differ = f"{is_among('tdt', tdts)} OR {is_among('table_name', tables)}"
    if found := writer.values(f"SELECT DISTINCT tdt FROM catalogue.set_results WHERE tdt NOTNULL AND ({may_differ})"):
        yield from in_slices(writer, chosen_keys(writer, is_among("tdt", found)))
    if shown := set(writer.values("SELECT DISTINCT instrument FROM catalogue.set_results WHERE tdt IS NULL")):
        missions = {(step.instrument, simulated) for step in steps.values() for simulated in (False, True)}
        others = [*Subjects(writer).spectra(), *(mission_of(*mission) for mission in missions)]
        yield [other for other in others if other["instrument"] in shown]
        known = {other["instrument"] for other in others}
        if gone := sorted(shown - known):
            writer.update("set_results", "outdated = true WHERE tdt IS NULL AND list_contains(?, instrument)", [gone])


def mark_outdated(writer: Writer, cal_sets: Sequence[CalibrationSet], tdts: list[str] | None) -> None:
    """Flag the results that their set would no longer produce, and clear the flag of others.

    Given `tdts`, only those observations are looked at, and whatever may depend on them.
    """
    unread: dict[str, str] = {}
    for chosen in _touched(writer, cal_sets[0].steps, tdts):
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


class Reasons:
    """Tells why a result must be computed, from those that the archive has of the same table."""

    def __init__(self, catalogue: Catalogue, steps: Steps) -> None:
        self._steps = steps
        self._earlier: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for result in catalogue.rows("FROM catalogue.results WHERE step IS NOT NULL ORDER BY created DESC"):
            self._earlier[result["tdt"] or "", result["table_name"]].append(result)
        self._versions = {row["version_id"]: row for row in catalogue.rows("FROM catalogue.cal_versions")}

    def of(self, plan: Plan, task: Task) -> str:
        """What differs between the task and the stored result that is most like it."""
        earlier = self._earlier[plan.tdt, next(iter(task.outputs))]
        if not earlier:
            return "not processed before"
        nearest = min((self._differences(task, result) for result in earlier), key=len)
        return "; ".join(nearest) or "rows were lost"

    def _differences(self, task: Task, result: Row) -> list[str]:
        if result["step"] != task.step:
            return [f"was made by {result['step']}"]
        found = []
        if result["step_version"] != (version := self._steps[task.step].version):
            found.append(f"step version {result['step_version']} -> {version}")
        for label, new, stored in (("parameter", task.parameters, "parameters"), ("header fact", task.facts, "facts")):
            old = json.loads(result[stored])
            new = json.loads(json.dumps(new, default=str))
            found += [
                f"{label} {name}: {old.get(name)} -> {value}" for name, value in new.items() if old.get(name) != value
            ]
        used = [self._versions[version] for version in result["calibrations"]]
        for kind, selection in task.calibrations.items():
            contents = {self._versions[version]["content"] for version in selection.versions}
            if contents != {version["content"] for version in used if version["kind"] == kind}:
                found.append(f"calibration {kind} changed")
        if task.others and set(task.read[len(task.inputs) :]) != set(result["inputs"][len(task.inputs) :]):
            found.append("results of other observations changed")
        return found + [f"input {table} changed" for table, new in task.inputs.items() if new not in result["inputs"]]


def _values(writer: Writer, cal_set: CalibrationSet) -> dict[str, str]:
    shared = digest(cal_set.steps.fingerprint(), [writer.manifest.get(name) for name in _CALIBRATION])
    return {"cal_set": cal_set.name, "shared": shared}


def _among(keys: Collection[Key]) -> str:
    return is_among("tdt || instrument", map("".join, keys))


def settled(writer: Writer, cal_set: CalibrationSet) -> set[Key]:
    """The observations whose state is still the one in which they were last processed."""
    query = f"""SELECT tdt, instrument FROM catalogue.settled JOIN ({_STATES}) USING (tdt, instrument, state)
                WHERE cal_set = $cal_set"""
    return set(writer.connection.execute(query, _values(writer, cal_set)).fetchall())


def note_settled(writer: Writer, cal_set: CalibrationSet, notes: Mapping[Key, list[Note]]) -> None:
    """Note the present state of these observations. None of them may have failed, or depend on another."""
    if not notes:
        return
    states = writer.rows(f"FROM ({_STATES}) WHERE {_among(notes)}", _values(writer, cal_set))
    is_dropped = "cal_set NOT IN (SELECT cal_set FROM catalogue.cal_sets)"
    writer.delete("settled", f"{is_dropped} OR (cal_set = ? AND {_among(notes)})", [cal_set.name])
    said = {key: list(map(json.dumps, own)) for key, own in notes.items()}
    writer.insert(
        "settled", [row | {"cal_set": cal_set.name, "notes": said[row["tdt"], row["instrument"]]} for row in states]
    )


def summary_of_settled(writer: Writer, cal_set: str, keys: Collection[Key]) -> tuple[dict[str, int], Counter[Note]]:
    """How many of these settled observations have each table, and each note."""
    if not keys:
        return {}, Counter()
    own = f"cal_set = ? AND {_among(keys)}"
    tables = f"SELECT table_name, count(*) FROM catalogue.set_results WHERE {own} GROUP BY ALL ORDER BY ALL"
    notes = f"SELECT note, count(*) FROM (SELECT unnest(notes) AS note FROM catalogue.settled WHERE {own}) GROUP BY ALL"
    counts, said = (writer.connection.execute(query, [cal_set]).fetchall() for query in (tables, notes))
    return dict(counts), Counter({Note(*json.loads(note)): n for note, n in said})


class LastRun(NamedTuple):
    """What a run with nothing to do reports."""

    counts: dict[str, int]  # results by table
    failures: list[Failure]
    notes: list[str]


def _state(writer: Writer, steps: Steps) -> str:
    return digest(steps.fingerprint(), {name: file for name, file in writer.manifest.items() if name != "settings"})


def _name(cal_set: CalibrationSet) -> str:
    return f"up to date: {cal_set.name}"


def note_idle(writer: Writer, cal_set: CalibrationSet, notes: list[str], counts: Mapping[str, int]) -> None:
    """Note that the set is up to date for the archive as it is now."""
    writer.set_setting(_name(cal_set), json.dumps([_state(writer, cal_set.steps), notes, counts]))
    writer.commit()


def last_run(writer: Writer, cal_set: CalibrationSet) -> LastRun | None:
    """The last run's report; None if the archive or the software has changed since."""
    state, *report = json.loads(writer.setting(_name(cal_set)) or "[null]")
    if state != _state(writer, cal_set.steps):
        return None
    notes, counts = report
    query = "SELECT coalesce(tdt, ''), instrument, step, cause FROM catalogue.failures WHERE cal_set = ? ORDER BY ALL"
    return LastRun(
        counts, [Failure(*row) for row in writer.connection.execute(query, [cal_set.name]).fetchall()], notes
    )
