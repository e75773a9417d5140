"""Brings a calibration set's results up to date: plans, computes what is new, and commits batch by batch."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field

from isodb.pipeline import STEPS
from isodb.pipeline.executor import execute
from isodb.pipeline.planner import CalibrationSet, Failure, Plan, Task, make_plans
from isodb.pipeline.reasons import Reasons
from isodb.pipeline.step import Observation
from isodb.pipeline.worker import Batch
from isodb.store.catalogue import Catalogue
from isodb.store.ids import now
from isodb.store.parquet import Location
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]  # done, total

# A batch is one commit and one file per table: large enough to be worth both, small enough to lose.
BATCH_ROWS = 6_000_000
BATCH_OBSERVATIONS = 200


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


def _count(report: ProcessReport, outputs: dict[str, str], stored: dict[str, Location]) -> None:
    for table, result in outputs.items():
        counts = report.reused if result in stored else report.computed
        counts[table] = counts.get(table, 0) + 1


def _mention_unfinished(plans: list[Plan]) -> None:
    """Say which observations stop short of their instrument's last step without having failed."""
    last = {step.instrument: step.name for step in STEPS.values()}
    unfinished = Counter(
        (plan.instrument, plan.aot or "no AOT", plan.tasks[-1].step if plan.tasks else "")
        for plan in plans
        if not plan.failure and not (plan.tasks and plan.tasks[-1].step == last[plan.instrument])
    )
    for (instrument, aot, step), n in sorted(unfinished.items()):
        reach = f"no step goes beyond {step}" if step else "no step applies to the ingested files"
        log.info("%s, %s (%d observations): %s", instrument, aot, n, reach)


def dry_run(catalogue: Catalogue, observations: Sequence[Observation], cal_set: CalibrationSet) -> ProcessReport:
    report, stored, reasons = ProcessReport(cal_set.name), _stored(catalogue), Reasons(catalogue)
    for plan in make_plans(catalogue, observations, cal_set):
        _count(report, plan.outputs, stored)
        report.plan += [PlannedStep(plan.tdt, task.step, reasons.of(plan, task)) for task in _pending(plan, stored)]
        report.failed += [plan.failure] if plan.failure else []
    return report


def _batches(writer: Writer, plans: list[Plan], stored: dict[str, Location], workers: int | None) -> list[Batch]:
    most = min(BATCH_OBSERVATIONS, -(-len(plans) // (workers or 1)))
    batches: list[Batch] = []
    rows = 0
    for plan in plans:
        if not batches or rows >= BATCH_ROWS or len(batches[-1].plans) >= most:
            batches.append(Batch(writer.root, writer.staging, [], {}))
            rows = 0
        batches[-1].plans.append(plan)
        pending = _pending(plan, stored)
        read = {result for task in pending for result in task.inputs.values() if result in stored}
        rows += sum(stored[result].n_rows for result in read)
        versions = (version for task in pending for chosen in task.calibrations.values() for version in chosen.versions)
        known = (*read, *versions, *plan.outputs.values())
        batches[-1].stored.update({result: stored[result] for result in known if result in stored})
    return batches


def _record(
    writer: Writer, report: ProcessReport, outcomes: Iterable[tuple[Plan, Failure | None]], stored: dict[str, Location]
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
        _count(report, outputs, stored)
        key = {"cal_set": report.cal_set, "tdt": plan.tdt, "instrument": plan.instrument}
        shown += [{**key, "table_name": table, "result_id": id_, "outdated": False} for table, id_ in outputs.items()]
        if failure := failure or plan.failure:
            report.failed.append(failure)
            failures.append({**key, **asdict(failure), "created": now()})
    among, values = "cal_set = ? AND tdt || instrument IN (SELECT unnest(?::VARCHAR[]))", [report.cal_set, keys]
    before = writer.values(f"SELECT result_id FROM catalogue.set_results WHERE {among} AND NOT outdated", values)
    (n_before,) = writer.values(f"SELECT count(*) FROM catalogue.set_results WHERE {among}", values)
    if n_before != len(shown) or set(before) != {row["result_id"] for row in shown}:
        writer.delete("set_results", among, values)
        writer.insert("set_results", shown)
    writer.delete("failures", among, values)
    writer.insert("failures", failures)
    writer.commit()


def process(
    writer: Writer,
    observations: Sequence[Observation],
    cal_set: CalibrationSet,
    workers: int | None,
    cores: int,
    progress: Progress | None,
) -> ProcessReport:
    """With `workers` None, up to `cores` are used, and only if the work fills more than one batch."""
    report, stored = ProcessReport(cal_set.name), _stored(writer)
    plans = make_plans(writer, observations, cal_set)
    work = [plan for plan in plans if _pending(plan, stored)]
    _record(writer, report, [(plan, None) for plan in plans if not _pending(plan, stored)], stored)
    done = 0
    if progress and work:
        progress(done, len(work))
    for batch, staged, failures in execute(_batches(writer, work, stored, workers), workers or cores):
        writer.add(staged)
        _record(writer, report, zip(batch.plans, failures, strict=True), stored)
        done += len(batch.plans)
        if progress:
            progress(done, len(work))
    report.failed.sort(key=lambda failure: failure.tdt)
    _mention_unfinished(plans)
    return report


def mark_outdated(writer: Writer, observations: Sequence[Observation], cal_set: CalibrationSet) -> None:
    """Flag the set's results for these observations that it would no longer produce, and clear the flag of others."""
    plans = make_plans(writer, observations, cal_set)
    stale = "result_id NOT IN (SELECT unnest($current::VARCHAR[]))"
    writer.update(
        "set_results",
        f"""outdated = NOT outdated WHERE cal_set = $set AND outdated <> ({stale})
            AND tdt || instrument IN (SELECT unnest($keys::VARCHAR[]))""",
        {
            "set": cal_set.name,
            "current": [result for plan in plans for result in plan.outputs.values()],
            "keys": [plan.tdt + plan.instrument for plan in plans],
        },
    )
