"""Brings a calibration set's results up to date: plans, computes what is new, and commits share by share."""

import logging
from collections import Counter
from collections.abc import Callable, Container, Iterable
from dataclasses import asdict, dataclass, field, replace
from itertools import chain

from isodb.engine import defined, defining, notes, staleness
from isodb.engine.executor import Executor, shares
from isodb.engine.notes import Note
from isodb.engine.planner import CalibrationSet, Failure, Plan, Planner, ReadFailure, Task
from isodb.engine.registry import Steps
from isodb.engine.step import Observation
from isodb.engine.subjects import KEY, Key, Subjects, chosen_keys, in_slices
from isodb.engine.worker import Share, run_share
from isodb.queries.running import select_observations
from isodb.queries.views import Views
from isodb.store.catalogue import Catalogue
from isodb.store.ids import now
from isodb.store.parquet import Location, locations
from isodb.store.writer import Writer

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]  # done, total

# A share is one commit and one file per table: large enough to be worth both, small enough to lose.
SHARE_BYTES = 48 * 2**20  # of stored input
SHARE_OBSERVATIONS = 200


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


def stored_results(catalogue: Catalogue, plans: list[Plan] | None = None) -> dict[str, Location]:
    """Where the rows of each result are: of all, or of those that these plans read or make."""
    if plans is None:
        return locations(catalogue)
    tasks = [task for plan in plans for task in plan.tasks]
    versions = {version for task in tasks for chosen in task.calibrations.values() for version in chosen.versions}
    return locations(
        catalogue, versions | {result for task in tasks for result in (*task.read, *task.outputs.values())}
    )


def _pending(plan: Plan, stored: dict[str, Location]) -> list[Task]:
    return [task for task in plan.tasks if any(result not in stored for result in task.outputs.values())]


def _count(report: ProcessReport, outputs: dict[str, str], before: Container[str]) -> None:
    for table, result in outputs.items():
        counts = report.reused if result in before else report.computed
        counts[table] = counts.get(table, 0) + 1


def _say(lines: list[str]) -> None:
    for line in lines:
        log.info("%s", line)


def _chosen(subjects: Subjects, catalogue: Catalogue, where: str | None) -> list[Observation]:
    return [*select_observations(catalogue, where), *(subjects.spectra() if where is None else ())]


def _task_id(plan: Plan, failure: Failure) -> str | None:
    """That of the task that failed; None if it could not even be planned."""
    return next((task.id for task in plan.tasks if task.step == failure.step), None)


def dry_run(catalogue: Catalogue, where: str | None, cal_set: CalibrationSet) -> ProcessReport:
    """What `process` would compute, and why, without computing anything."""
    report = ProcessReport(cal_set.name)
    stored = stored_results(catalogue)
    reasons = staleness.Reasons(catalogue, cal_set.steps)
    subjects = Subjects(catalogue)
    for plan in staleness.planner_after(subjects, catalogue, cal_set).plans(_chosen(subjects, catalogue, where)):
        _count(report, plan.outputs, stored)
        name = plan.tdt or plan.instrument
        report.plan += [PlannedStep(name, task.step, reasons.of(plan, task)) for task in _pending(plan, stored)]
        report.failed += [plan.failure] if plan.failure else []
    _foresee_defined(catalogue, cal_set, report)
    return report


def _foresee_defined(catalogue: Catalogue, cal_set: CalibrationSet, report: ProcessReport) -> None:
    """Add the defined tables to a dry run. They are computed anew wherever something that they read will be."""
    views = Views(catalogue)
    changing = [(step.tdt, table) for step in report.plan for table in cal_set.steps[step.step].outputs]
    for definition in defining.in_order(views):
        name, read = definition.table.name, views.under(definition.query or "")
        needs = defined.needs_of(views, definition, cal_set.name)
        touched = {tdt if tdt in needs else None for tdt, table in changing if table in read}
        pending = needs.keys() if None in touched else defined.lacking(views, needs).keys() | touched
        changing += [(tdt or "", name) for tdt in pending]
        reason = "its definition, or what it reads, changed"
        report.plan += [
            PlannedStep(tdt or "", name, reason) for tdt in needs if tdt in pending and defined.count(definition, [tdt])
        ]
        computed = defined.count(definition, pending)
        _add_counts(report, name, computed, defined.count(definition, needs) - computed)


def _add_counts(report: ProcessReport, table: str, computed: int, reused: int) -> None:
    for counts, n in ((report.computed, computed), (report.reused, reused)):
        counts |= {table: n} if n else {}


def _shares(
    steps: Steps, writer: Writer, plans: list[Plan], stored: dict[str, Location], runner: Executor
) -> list[Share]:
    if not plans:
        return []
    query = """SELECT path, any_value(bytes) / sum(n_rows) FROM catalogue.data_files JOIN catalogue.results USING (path)
               GROUP BY path"""
    row_bytes = dict(writer.connection.execute(query).fetchall())
    loads, needs = [], []
    for plan in plans:
        pending = _pending(plan, stored)
        read = {result: stored[result] for task in pending for result in task.read if result in stored}
        size = sum(place.n_rows * row_bytes[path] for place in read.values() for path in place.paths)
        loads.append((sum(place.n_rows for place in read.values()), size))
        versions = (version for task in pending for chosen in task.calibrations.values() for version in chosen.versions)
        needs.append([result for result in (*read, *versions, *plan.outputs.values()) if result in stored])
    files = writer.data_files()
    found = []
    for run in shares([max(size / SHARE_BYTES, 1 / SHARE_OBSERVATIONS) for _, size in loads], runner):
        places = {result: stored[result] for result in chain(*needs[run])}
        own_files = {path: files[path] for place in places.values() for path in place.paths}
        found.append(Share(steps, own_files, writer.staging, plans[run], loads[run], places))
    return found


def _stopping(steps: Steps, failures: list[Failure]) -> Failure | None:
    return next((failure for failure in failures if not steps[failure.step].aside), None)


def _made(steps: Steps, plan: Plan, failures: list[Failure]) -> dict[str, str]:
    """The results, by table, of the tasks that neither failed nor follow one that stopped the plan."""
    outputs: dict[str, str] = {}
    failed_steps = {failure.step for failure in failures}
    for task in plan.tasks:
        if task.step not in failed_steps:
            outputs |= task.outputs
        elif not steps[task.step].aside:
            break
    return outputs


def _record(
    steps: Steps,
    writer: Writer,
    report: ProcessReport,
    outcomes: Iterable[tuple[Plan, list[Failure]]],
    before: Container[str],
) -> None:
    """Make the set show what these plans produced, and nothing older, and commit."""
    keys = []
    shown = []
    failures = []
    for plan, own_failures in outcomes:
        keys.append(plan.tdt + plan.instrument)
        outputs = _made(steps, plan, own_failures)
        _count(report, outputs, before)
        key = {"cal_set": report.cal_set, "tdt": plan.tdt or None, "instrument": plan.instrument}
        shown += [{**key, "table_name": table, "result_id": id_, "outdated": False} for table, id_ in outputs.items()]
        if failure := _stopping(steps, own_failures) or plan.failure or next(iter(own_failures), None):
            report.failed.append(failure)
            lasting = None if isinstance(failure, ReadFailure) else _task_id(plan, failure)
            failures.append({**asdict(failure), **key, "created": now(), "result_id": lasting})
    if not keys:
        writer.commit()
        return
    among = f"cal_set = ? AND {KEY} IN (SELECT unnest(?::VARCHAR[]))"
    values = [report.cal_set, keys]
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


class _Run:
    """One call of `process`. It keeps no plan beyond the slice of observations that it belongs to."""

    def __init__(
        self, writer: Writer, cal_set: CalibrationSet, runner: Executor, progress: Progress | None, waiting: int
    ) -> None:
        self.writer, self.cal_set, self.runner = writer, cal_set, runner
        self.steps = cal_set.steps
        self.report = ProcessReport(cal_set.name)
        self.finished: dict[Key, list[Note]] = {}
        self.settled: dict[Key, list[Note]] = {}
        self.failed: dict[str, Failure] = {}
        self._progress = progress or (lambda done, total: None)
        self._done = 0
        self._waiting = waiting  # observations in later slices

    def _finish(self, subjects: Subjects, outcomes: list[tuple[Plan, list[Failure]]], before: Container[str]) -> None:
        _record(self.steps, self.writer, self.report, outcomes, before)
        for plan, failures in outcomes:
            self.finished[plan.key] = notes.of_plan(self.steps, plan, subjects)
            self.failed |= {_task_id(plan, failure) or "": failure for failure in failures}
            if plan.tdt and not (failures or plan.failure or plan.looks_around):
                self.settled[plan.key] = self.finished[plan.key]

    def work_through(self, chosen: list[Observation]) -> None:
        """Steps that read other observations wait for a later round, planned anew without those that failed."""
        subjects = Subjects(self.writer, [subject["tdt"] for subject in chosen])
        self._waiting = max(self._waiting - len(chosen), 0)
        made: set[str] = set()
        while True:
            plans = Planner(subjects, self.cal_set, self.failed).plans(chosen)
            plans = [plan for plan in plans if plan.key not in self.finished]
            stored = stored_results(self.writer, plans)
            before = stored.keys() - made
            ready = [_ready(plan, stored) for plan in plans]
            whole = {plan.key for plan, part in zip(plans, ready, strict=True) if part is plan}
            work = [plan for plan in ready if _pending(plan, stored)]
            current = [plan for plan in ready if plan.key in whole and not _pending(plan, stored)]
            self._finish(subjects, [(plan, []) for plan in current], before)
            total = self._done + len(work) + self._waiting
            if work:
                self._progress(self._done, total)
            dealt = _shares(self.steps, self.writer, work, stored, self.runner)
            for share, (staged, failures) in self.runner.map(run_share, dealt):
                self.writer.add(staged)
                made |= {result["result_id"] for result in staged.results}
                outcomes = zip(share.plans, failures, strict=True)
                ended = [(plan, own) for plan, own in outcomes if _stopping(self.steps, own) or plan.key in whole]
                self._finish(subjects, ended, before)
                self._done += len(share.plans)
                self._progress(self._done, total)
            if len(whole) == len(plans):
                return


def process(
    writer: Writer, where: str | None, cal_set: CalibrationSet, runner: Executor, progress: Progress | None
) -> ProcessReport:
    """Compute what the set lacks for the observations that meet the condition, and make it show their results."""
    if where is None and (last := staleness.last_run(writer, cal_set)):
        _say(last.notes)
        return ProcessReport(cal_set.name, reused=last.counts, failed=last.failures)
    keys = chosen_keys(writer, where)
    unchanged = staleness.settled(writer, cal_set).intersection(keys)
    keys = [key for key in keys if key not in unchanged]
    run = _Run(writer, cal_set, runner, progress, len(keys))
    for chosen in in_slices(writer, keys):
        run.work_through(chosen)
    if where is None and (spectra := Subjects(writer).spectra()):
        run.work_through(spectra)
    report = run.report
    report.failed.sort(key=lambda failure: failure.tdt)
    counts, said = staleness.summary_of_settled(writer, cal_set.name, unchanged - run.finished.keys())
    report.reused = dict(Counter(report.reused) + Counter(counts))
    lines = notes.in_words(said + Counter(chain(*run.finished.values())), cal_set.is_published)
    staleness.note_settled(writer, cal_set, run.settled)
    if where is None:
        _forget_others(writer, cal_set.name, [name for tdt, name in run.finished if not tdt])
    elif report.computed or run.failed:  # others may read what these have now, or now lack
        staleness.mark_outdated(writer, [cal_set], [])
    writer.commit()
    # What failed while it ran, or for want of a file, may succeed next time.
    is_final = not run.failed and not any(isinstance(failure, ReadFailure) for failure in report.failed)
    for outcome in defined.update(writer, cal_set.name):
        _add_counts(report, outcome.name, outcome.computed, outcome.reused)
        report.failed += [outcome.failure] if outcome.failure else []
        lines += [f"{outcome.name} waits for outdated results; process the sets that it reads"] * outcome.is_waiting
        is_final &= outcome.failure is None
    if where is None and is_final:
        staleness.note_idle(writer, cal_set, lines, Counter(report.computed) + Counter(report.reused))
    _say(lines)
    return report


def _forget_others(writer: Writer, cal_set: str, kept: list[str]) -> None:
    """Take out of the set the results of spectra that are gone, and of missions that nothing reads."""
    for table in ("set_results", "failures"):
        gone = "cal_set = ? AND tdt IS NULL AND instrument NOT IN (SELECT unnest(?::VARCHAR[]))"
        writer.delete(table, gone, [cal_set, kept])
    writer.commit()
