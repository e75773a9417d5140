"""Works out the id of every result that a calibration set calls for, without reading any data."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from isodb.errors import InputError
from isodb.pipeline import STEPS
from isodb.pipeline.parameters import defaults, merged
from isodb.pipeline.step import Observation, Parameters, Step, file_name
from isodb.pipeline.subjects import Key, Subjects, key_of, mission_of
from isodb.store.ids import digest

_ORDER = {name: number for number, name in enumerate(STEPS)}


class Selection(NamedTuple):
    """The calibration of one kind that an observation resolves to."""

    versions: tuple[str, ...]
    content: str  # hash of the values that apply to the observation


class CalibrationSet(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def parameters(self) -> Parameters: ...

    def select(self, kind: str, observation: Observation) -> Selection:
        """Raises InputError if the set has nothing usable."""

    def rows(self, kind: str, tdt: str) -> list[dict[str, Any]]: ...


@dataclass(frozen=True)
class Failure:
    """Why an observation could not be processed to the end. For other subjects, `tdt` is empty."""

    tdt: str
    instrument: str
    step: str
    cause: str

    def __str__(self) -> str:
        return f"{self.tdt or self.instrument}: {self.step}: {self.cause}"


class Foreign(NamedTuple):
    """An input that is another subject's result."""

    key: Key
    table: str
    result: str
    facts: dict[str, Any]


@dataclass(frozen=True)
class Task:
    """One step on one observation, with everything that decides its output."""

    step: str
    parameters: dict[str, Any]
    facts: dict[str, Any]
    calibrations: dict[str, Selection]
    inputs: dict[str, str]  # result id by table
    outputs: dict[str, str]
    others: tuple[Foreign, ...] = ()
    lacking: dict[str, str] = field(default_factory=dict)  # why the set has no calibration of a kind, by kind

    @property
    def read(self) -> list[str]:
        return [*self.inputs.values(), *(other.result for other in self.others)]


@dataclass
class Plan:
    """The tasks of one observation, up to the first that is known to fail."""

    tdt: str
    instrument: str
    aot: str | None
    simulated: bool
    tasks: list[Task] = field(default_factory=list)
    failure: Failure | None = None

    @property
    def key(self) -> Key:
        return self.tdt, self.instrument

    @property
    def outputs(self) -> dict[str, str]:
        return {table: result for task in self.tasks for table, result in task.outputs.items()}


@dataclass
class _Draft:
    subject: Observation
    plan: Plan
    available: dict[str, str]
    next_step: int = 0


class Planner:
    """Plans subjects, and with them the others that they read.

    Results of the steps that `failed` names are taken not to exist, unless they are stored.
    """

    def __init__(self, subjects: Subjects, cal_set: CalibrationSet, failed: Collection[tuple[Key, str]] = ()) -> None:
        self.subjects, self.cal_set, self.failed = subjects, cal_set, failed
        self._parameters = merged(defaults(), cal_set.parameters)
        self._steps = list(STEPS.values())
        self._drafts: dict[Key, _Draft] = {}

    def plans(self, chosen: Sequence[Observation]) -> list[Plan]:
        """Those of the chosen subjects, followed by those of the others that they depend on."""
        subjects, seen = list(chosen), {key_of(subject) for subject in chosen}
        plans = []
        for subject in subjects:  # grows meanwhile
            plans.append(self.until(subject, len(self._steps)))
            for key in (other.key for task in plans[-1].tasks for other in task.others):
                if key not in seen:
                    seen.add(key)
                    subjects.append(self._drafts[key].subject)
        return plans

    def until(self, subject: Observation, stop: int) -> Plan:
        """A plan that holds at least the steps before this one. Since none reads a later one, there are no cycles."""
        key = key_of(subject)
        if key not in self._drafts:
            plan = Plan(*key, subject["aot"], subject["simulated"])
            self._drafts[key] = _Draft(subject, plan, self.subjects.ingested(subject))
        draft = self._drafts[key]
        plan, scope = draft.plan, subject.get("scope", "observation")
        while draft.next_step < stop and not plan.failure:
            step = self._steps[draft.next_step]
            draft.next_step += 1
            is_own = step.scope == scope and (scope == "spectrum" or plan.instrument.startswith(step.instrument))
            is_own = is_own and bool(not step.only_if_named or self.cal_set.rows(step.only_if_named, plan.tdt))
            if is_own and step.applies(subject, frozenset(draft.available), self._parameters):
                try:
                    plan.tasks.append(self._task(step, subject, draft.available, _World(self, draft.next_step - 1)))
                    draft.available.update(plan.tasks[-1].outputs)
                except InputError as error:
                    plan.failure = Failure(plan.tdt, plan.instrument, step.name, str(error))
        return plan

    def _task(self, step: Step, subject: Observation, available: dict[str, str], world: "_World") -> Task:
        inputs = _inputs(step, subject["tdt"], available)
        given = self._parameters[step.name]
        settings = {name: given[name] for name, parameter in step.parameters.items() if parameter.in_recipe}
        calibrations, lacking = _calibrations(step, settings, subject, self.cal_set)
        facts = {name: subject[name] for name in step.facts}
        contents = {kind: selection.content for kind, selection in calibrations.items()}
        recipe = digest(subject["tdt"], step.name, step.version, settings, facts, contents, inputs)
        others = tuple(
            Foreign(key_of(other), table, result, {name: other.get(name) for name in ("tdt", *step.other_facts)})
            for other, table in (step.others(subject, world, given) if step.others else ())
            if (result := world.result(other, table))
        )
        recipe = digest(recipe, others) if others else recipe
        outputs = {table: digest(recipe, table) for table in step.outputs}
        return Task(step.name, settings, facts, calibrations, inputs, outputs, others, lacking)


class _World:
    def __init__(self, planner: Planner, step: int) -> None:
        self._planner, self._step = planner, step
        self.observations, self.observation = planner.subjects.like, planner.subjects.named
        self.rows = planner.cal_set.rows

    def mission(self, like: Observation) -> Observation:
        return mission_of(like["instrument"], like["simulated"])

    def result(self, other: Observation, table: str) -> str | None:
        plan, found = self._planner.until(other, self._step), None
        for task in plan.tasks:
            if _ORDER[task.step] >= self._step:
                break
            if (plan.key, task.step) in self._planner.failed and not self._planner.subjects.is_stored(task.outputs):
                break
            found = task.outputs.get(table, found)
        return found

    def has(self, other: Observation, table: str) -> bool:
        return self.result(other, table) is not None


def _inputs(step: Step, tdt: str, available: dict[str, str]) -> dict[str, str]:
    needed = [entry.split("|") for entry in step.inputs]
    missing = [choices for choices in needed if not any(table in available for table in choices)]
    if missing:
        names = "; ".join(" or ".join(file_name(table, tdt) for table in choices) for choices in missing)
        raise InputError(f"companion file not ingested: {names}")
    tables = [table for choices in needed for table in choices] + list(step.optional_inputs)
    return {table: available[table] for table in tables if table in available}


def _calibrations(
    step: Step, settings: dict[str, Any], observation: Observation, cal_set: CalibrationSet
) -> tuple[dict[str, Selection], dict[str, str]]:
    selections, causes = {}, {}
    needed = [*step.calibrations, *(kind for kind, (name, on) in step.calibrations_if.items() if settings[name] == on)]
    for kind in (*needed, *step.calibrations_if_asked):
        try:
            selections[kind] = cal_set.select(kind, observation)
        except InputError as error:
            causes[kind] = str(error)
    where = f"in set {cal_set.name!r}, "
    if missing := [causes[kind] for kind in needed if kind in causes]:
        raise InputError(where + "; ".join(missing))
    return selections, {kind: where + cause for kind, cause in causes.items()}
