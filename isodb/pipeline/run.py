"""Brings a calibration set's results up to date: plans, computes what is new, and commits batch by batch."""

import logging
from collections import Counter
from collections.abc import Callable, Container, Iterable
from dataclasses import asdict, dataclass, field, replace
from itertools import chain

from isodb.pipeline import STEPS, idle
from isodb.pipeline.executor import Executor, shares
from isodb.pipeline.planner import CalibrationSet, Failure, Plan, Planner, Task
from isodb.pipeline.reasons import Reasons
from isodb.pipeline.step import Observation
from isodb.pipeline.subjects import Key, Subjects, mission_of
from isodb.pipeline.worker import Batch, run_batch
from isodb.queries.running import select_observations
from isodb.store.catalogue import Catalogue
from isodb.store.ids import now
from isodb.store.parquet import Location
from isodb.store.sql import literal
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]  # done, total

# A batch is one commit and one file per table: large enough to be worth both, small enough to lose.
BATCH_BYTES = 48 * 2**20  # of stored input
BATCH_OBSERVATIONS = 200
_KEY = "coalesce(tdt, '') || instrument"


@dataclass(frozen=True)
class PlannedStep:
    """A step that a dry run would compute."""

    tdt: str
    step: str
    reason: str


@dataclass
class ProcessReport:
    """What `process` did, or would do. `computed` and `reused` count observations by table."""

    cal_set: str
    computed: dict[str, int] = field(default_factory=dict)
    reused: dict[str, int] = field(default_factory=dict)
    failed: list[Failure] = field(default_factory=list)
    plan: list[PlannedStep] = field(default_factory=list)


def _stored(catalogue: Catalogue) -> dict[str, Location]:
    rows = catalogue.connection.execute("SELECT result_id, path, first_row, n_rows FROM catalogue.results").fetchall()
    return {row[0]: Location(*row[1:]) for row in rows}


def _pending(plan: Plan, stored: dict[str, Location]) -> list[Task]:
    return [task for task in plan.tasks if any(result not in stored for result in task.outputs.values())]


def _count(report: ProcessReport, outputs: dict[str, str], before: Container[str]) -> None:
    for table, result in outputs.items():
        counts = report.reused if result in before else report.computed
        counts[table] = counts.get(table, 0) + 1


def _say(notes: list[str]) -> None:
    for note in notes:
        log.info("%s", note)


def _unfinished(plans: list[Plan]) -> list[str]:
    """Which observations stop short of the end of a chain without having failed."""
    last = {step.instrument: step.name for step in STEPS.values() if step.scope == "observation"}
    ends = {*last.values(), *(step.name for step in STEPS.values() if step.final)}
    unfinished = Counter(
        (plan.instrument, plan.aot or "no AOT", plan.tasks[-1].step if plan.tasks else "")
        for plan in plans
        if plan.tdt and not plan.failure and not any(task.step in ends for task in plan.tasks)
    )
    return [
        f"{instrument}, {aot} ({n} observations): "
        + (f"no step goes beyond {step}" if step else "no step applies to the ingested files")
        for (instrument, aot, step), n in sorted(unfinished.items())
    ]


def _chosen(subjects: Subjects, catalogue: Catalogue, where: str | None) -> list[Observation]:
    return [*select_observations(catalogue, where), *(subjects.spectra() if where is None else ())]


def _planner_after(subjects: Subjects, catalogue: Catalogue, cal_set: CalibrationSet) -> Planner:
    """One that expects the failures of the set's last run to recur."""
    rows = catalogue.rows("FROM catalogue.failures WHERE cal_set = ?", [cal_set.name])
    return Planner(subjects, cal_set, {((row["tdt"] or "", row["instrument"]), row["step"]) for row in rows})


def dry_run(catalogue: Catalogue, where: str | None, cal_set: CalibrationSet) -> ProcessReport:
    report, stored, reasons = ProcessReport(cal_set.name), _stored(catalogue), Reasons(catalogue)
    subjects = Subjects(catalogue)
    for plan in _planner_after(subjects, catalogue, cal_set).plans(_chosen(subjects, catalogue, where)):
        _count(report, plan.outputs, stored)
        name = plan.tdt or plan.instrument
        report.plan += [PlannedStep(name, task.step, reasons.of(plan, task)) for task in _pending(plan, stored)]
        report.failed += [plan.failure] if plan.failure else []
    return report


def _batches(writer: Writer, plans: list[Plan], stored: dict[str, Location], runner: Executor) -> list[Batch]:
    query = """SELECT path, any_value(bytes) / sum(n_rows) FROM catalogue.data_files JOIN catalogue.results USING (path)
               GROUP BY path"""
    row_bytes = dict(writer.connection.execute(query).fetchall())
    loads, needs = [], []
    for plan in plans:
        pending = _pending(plan, stored)
        read = {result: stored[result] for task in pending for result in task.read if result in stored}
        size = sum(place.n_rows * row_bytes.get(place.path, 0) for place in read.values())
        loads.append(max(size / BATCH_BYTES, 1 / BATCH_OBSERVATIONS))
        versions = (version for task in pending for chosen in task.calibrations.values() for version in chosen.versions)
        needs.append([result for result in (*read, *versions, *plan.outputs.values()) if result in stored])
    return [
        Batch(writer.root, writer.staging, plans[run], {result: stored[result] for result in chain(*needs[run])})
        for run in shares(loads, runner)
    ]


def _record(
    writer: Writer, report: ProcessReport, outcomes: Iterable[tuple[Plan, Failure | None]], before: Container[str]
) -> None:
    """Make the set show what these plans produced, and nothing older, and commit."""
    keys, shown, failures = [], [], []
    for plan, failure in outcomes:
        keys.append(plan.tdt + plan.instrument)
        outputs: dict[str, str] = {}
        for task in plan.tasks:
            if failure and failure.step == task.step:
                break
            outputs |= task.outputs
        _count(report, outputs, before)
        key = {"cal_set": report.cal_set, "tdt": plan.tdt or None, "instrument": plan.instrument}
        shown += [{**key, "table_name": table, "result_id": id_, "outdated": False} for table, id_ in outputs.items()]
        if failure := failure or plan.failure:
            report.failed.append(failure)
            failures.append({**asdict(failure), **key, "created": now()})
    among, values = f"cal_set = ? AND {_KEY} IN (SELECT unnest(?::VARCHAR[]))", [report.cal_set, keys]
    current = writer.values(f"SELECT result_id FROM catalogue.set_results WHERE {among} AND NOT outdated", values)
    (n_before,) = writer.values(f"SELECT count(*) FROM catalogue.set_results WHERE {among}", values)
    if n_before != len(shown) or set(current) != {row["result_id"] for row in shown}:
        writer.delete("set_results", among, values)
        writer.insert("set_results", shown)
    writer.delete("failures", among, values)
    writer.insert("failures", failures)
    writer.commit()


def _ready(plan: Plan, stored: Container[str]) -> Plan:
    """The plan itself, or as much of it as waits for no other subject's result."""
    for number, task in enumerate(plan.tasks):
        if any(other.result not in stored for other in task.others):
            return replace(plan, tasks=plan.tasks[:number])
    return plan


def process(
    writer: Writer, where: str | None, cal_set: CalibrationSet, runner: Executor, progress: Progress | None
) -> ProcessReport:
    """Steps that read other observations wait for a later round, which is planned anew without those that failed."""
    if where is None and (last := idle.recall(writer, cal_set.name)):
        _say(last.notes)
        return ProcessReport(cal_set.name, reused=last.counts, failed=last.failures)
    report, subjects = ProcessReport(cal_set.name), Subjects(writer)
    chosen, before = _chosen(subjects, writer, where), _stored(writer)
    stored, done = before, 0
    finished: dict[Key, Plan] = {}
    failed: set[tuple[Key, str]] = set()
    while True:
        plans = [plan for plan in Planner(subjects, cal_set, failed).plans(chosen) if plan.key not in finished]
        ready = [_ready(plan, stored) for plan in plans]
        whole = {plan.key for plan, part in zip(plans, ready, strict=True) if part is plan}
        work = [plan for plan in ready if _pending(plan, stored)]
        current = [plan for plan in ready if plan.key in whole and not _pending(plan, stored)]
        _record(writer, report, [(plan, None) for plan in current], before)
        finished |= {plan.key: plan for plan in current}
        total = done + len(work)
        if progress and work:
            progress(done, total)
        for batch, (staged, failures) in runner.map(run_batch, _batches(writer, work, stored, runner)):
            writer.add(staged)
            outcomes = [
                (plan, why) for plan, why in zip(batch.plans, failures, strict=True) if why or plan.key in whole
            ]
            _record(writer, report, outcomes, before)
            finished |= {plan.key: plan for plan, _ in outcomes}
            failed |= {(plan.key, why.step) for plan, why in outcomes if why}
            done += len(batch.plans)
            if progress:
                progress(done, total)
        if len(whole) == len(plans):
            break
        stored = _stored(writer)
    report.failed.sort(key=lambda failure: failure.tdt)
    notes = _unfinished(list(finished.values()))
    if where is None:
        _forget_others(writer, cal_set.name, [name for tdt, name in finished if not tdt])
        if not failed:  # what failed while it ran may succeed next time
            idle.remember(writer, cal_set.name, notes)
    _say(notes)
    return report


def _forget_others(writer: Writer, cal_set: str, kept: list[str]) -> None:
    """Take out of the set the results of spectra that are gone, and of missions that nothing reads."""
    for table in ("set_results", "failures"):
        gone = "cal_set = ? AND tdt IS NULL AND instrument NOT IN (SELECT unnest(?::VARCHAR[]))"
        writer.delete(table, gone, [cal_set, kept])
    writer.commit()


def mark_outdated(writer: Writer, cal_sets: Iterable[CalibrationSet], tdts: list[str] | None) -> None:
    """Flag the results that their set would no longer produce, and clear the flag of others.

    Given `tdts`, only those observations are looked at, and whatever may depend on them.
    """
    subjects, where = Subjects(writer), None
    if tdts is not None:
        tables = [table for step in STEPS.values() if step.others for table in step.outputs]
        query = "SELECT DISTINCT tdt FROM catalogue.set_results WHERE table_name IN (SELECT unnest(?::VARCHAR[]))"
        where = f"tdt IN ({', '.join(literal(tdt or '') for tdt in {'', *tdts, *writer.values(query, [tables])})})"
    shown = set(writer.values("SELECT DISTINCT instrument FROM catalogue.set_results WHERE tdt IS NULL"))
    missions = {(step.instrument, simulated) for step in STEPS.values() for simulated in (False, True)}
    others = [*subjects.spectra(), *(mission_of(*mission) for mission in missions)]
    chosen = [*select_observations(writer, where), *(other for other in others if other["instrument"] in shown)]
    stale = "result_id NOT IN (SELECT unnest($current::VARCHAR[]))"
    for cal_set in cal_sets:
        plans = _planner_after(subjects, writer, cal_set).plans(chosen)
        writer.update(
            "set_results",
            f"""outdated = NOT outdated WHERE cal_set = $set AND outdated <> ({stale})
                AND (tdt IS NULL OR {_KEY} IN (SELECT unnest($keys::VARCHAR[])))""",
            {
                "set": cal_set.name,
                "current": [result for plan in plans for result in plan.outputs.values()],
                "keys": [plan.tdt + plan.instrument for plan in plans],
            },
        )
