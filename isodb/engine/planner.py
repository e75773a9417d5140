"""Works out the id of every result that a calibration set calls for, without reading any data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from isodb.engine.registry import Steps
from isodb.engine.settings import Parameters
from isodb.engine.step import Observation, Situation, Step, file_name
from isodb.engine.subjects import Key, Subjects, key_of, mission_of
from isodb.errors import DamageError, InputError
from isodb.schema.values import Row
from isodb.store.ids import digest


class Selection(NamedTuple):
    """The calibration of one kind that an observation resolves to."""

    versions: tuple[str, ...]
    content: str  # hash of the values that apply to the observation


class CalibrationSet(Protocol):
    """What planning needs to know of a calibration set."""

    @property
    def name(self) -> str:
        """The set's name."""

    @property
    def steps(self) -> Steps:
        """Those that it is applied with."""

    @property
    def parameters(self) -> Parameters:
        """The settings that it, or a set that it builds on, gives."""

    @property
    def is_published(self) -> bool:
        """Whether it is the built-in set."""

    def select(self, kind: str, observation: Observation) -> Selection:
        """Raises InputError if the set has nothing usable."""

    def rows(self, kind: str, tdt: str) -> list[Row]:
        """An observation's rows of a kind that names observations."""


@dataclass(frozen=True)
class Failure:
    """Why an observation could not be processed to the end. For other subjects, `tdt` is empty."""

    tdt: str
    instrument: str
    step: str
    cause: str

    def __str__(self) -> str:
        return f"{self.tdt or self.instrument}: {self.step}: {self.cause}"


class ReadFailure(Failure):
    """One that damage to the archive caused. It says nothing of the observation, and may be gone next time."""


def failure_from(error: Exception, key: Key, step: str, cause: str) -> Failure:
    """The failure of a subject's step, of the sort that the error calls for."""
    return (ReadFailure if isinstance(error, DamageError) else Failure)(*key, step, cause)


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
    missing: tuple[str, ...] = ()  # those of them that it needs in any case; only a hopeful plan has such a task

    @property
    def id(self) -> str:
        """The id of its first result, which stands for all that went into it."""
        return next(iter(self.outputs.values()))

    @property
    def read(self) -> list[str]:
        """The ids of all results that it reads."""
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
    looks_around: bool = False  # other observations had a say in it

    @property
    def key(self) -> Key:
        """The subject's TDT and instrument."""
        return self.tdt, self.instrument

    @property
    def outputs(self) -> dict[str, str]:
        """The id of the result that the plan ends with, by table."""
        return {table: result for task in self.tasks for table, result in task.outputs.items()}

    def raise_if_damaged(self) -> None:
        """Raise DamageError if the plan stops short because the archive could not be read."""
        if isinstance(self.failure, ReadFailure):
            raise DamageError(self.failure.cause)


@dataclass
class _Draft:
    subject: Observation
    plan: Plan
    available: dict[str, str]
    next_step: int = 0


class Planner:
    """Plans subjects, and with them the others that they read.

    The results of the tasks whose ids `failed` names are taken not to exist, unless they are stored. A `hopeful`
    planner plans as if the missing calibration had been imported: its plans show what is lacking, and cannot be run.
    """

    def __init__(
        self,
        subjects: Subjects,
        cal_set: CalibrationSet,
        failed: Mapping[str, Failure] | None = None,
        *,
        hopeful: bool = False,
    ) -> None:
        self.subjects = subjects
        self.cal_set = cal_set
        self.failed = failed or {}
        self.settings = cal_set.steps.settings_of(cal_set.parameters)
        self._hopeful = hopeful
        self.order = {name: number for number, name in enumerate(cal_set.steps)}
        self._steps = list(cal_set.steps.values())
        self._drafts: dict[Key, _Draft] = {}

    def plans(self, chosen: Sequence[Observation]) -> list[Plan]:
        """Those of the chosen subjects, followed by those of the others that they depend on."""
        subjects = list(chosen)
        seen = {key_of(subject) for subject in chosen}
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
        plan = draft.plan
        scope = subject.get("scope", "observation")
        while draft.next_step < stop and not plan.failure:
            step = self._steps[draft.next_step]
            draft.next_step += 1
            is_own = step.scope == scope and (scope == "spectrum" or plan.instrument.startswith(step.instrument))
            try:
                if is_own and self._applies(step, draft):
                    plan.tasks.append(
                        self._task(step, subject, draft.available, _World(self, draft.next_step - 1, plan))
                    )
                    draft.available.update(plan.tasks[-1].outputs)
            except (InputError, DamageError) as error:
                plan.failure = failure_from(error, key, step.name, str(error))
        return plan

    def _applies(self, step: Step, draft: _Draft) -> bool:
        if step.only_if_named and not self.cal_set.rows(step.only_if_named, draft.plan.tdt):
            return False
        return step.applies_to(self._situation(draft))

    def _situation(self, draft: _Draft) -> Situation:
        def has_calibration(kind: str) -> bool:
            try:
                self.cal_set.select(kind, draft.subject)
            except InputError:
                return self._hopeful
            return True

        is_published = self.cal_set.is_published and not self._hopeful
        return Situation(draft.subject, frozenset(draft.available), self.settings, is_published, has_calibration)

    def _task(self, step: Step, subject: Observation, available: dict[str, str], world: "_World") -> Task:
        inputs = _inputs(step, subject["tdt"], available)
        given = self.settings.of(step.settings)
        settings = {name: getattr(given, name) for name, parameter in step.parameters.items() if parameter.in_recipe}
        needed = [*step.calibrations, *(kind for kind, test in step.calibrations_if.items() if test(self.settings))]
        calibrations, causes = _selections([*needed, *step.calibrations_if_asked], subject, self.cal_set)
        missing = tuple(kind for kind in needed if kind in causes)
        where = f"in set {self.cal_set.name!r}, "
        if missing and not self._hopeful:
            raise InputError(where + "; ".join(causes[kind] for kind in missing))
        lacking = {kind: where + cause for kind, cause in causes.items()}
        facts = {name: subject[name] for name in step.facts}
        contents = {kind: selection.content for kind, selection in calibrations.items()}
        recipe = digest(subject["tdt"], step.name, step.version, settings, facts, contents, inputs)
        others = tuple(
            Foreign(key_of(other), table, result, {name: other.get(name) for name in ("tdt", *step.other_facts)})
            for other, table in (step.others(subject, world, self.settings) if step.others else ())
            if (result := world.result(other, table))
        )
        recipe = digest(recipe, others) if others else recipe
        outputs = {table: digest(recipe, table) for table in step.outputs}
        return Task(step.name, settings, facts, calibrations, inputs, outputs, others, lacking, missing)


class _World:
    def __init__(self, planner: Planner, step: int, plan: Plan) -> None:
        self._planner, self._step, self._plan = planner, step, plan
        self.rows = planner.cal_set.rows

    def observations(self, like: Observation, revolution: int | None = None) -> list[Observation]:
        self._plan.looks_around = True
        return self._planner.subjects.like(like, revolution)

    def observation(self, like: Observation, tdt: str) -> Observation | None:
        self._plan.looks_around = True
        return self._planner.subjects.named(like, tdt)

    def mission(self, like: Observation) -> Observation:
        self._plan.looks_around = True
        return mission_of(like["instrument"], like["simulated"])

    def result(self, other: Observation, table: str) -> str | None:
        plan = self._planner.until(other, self._step)
        found = None
        for task in plan.tasks:
            if self._planner.order[task.step] >= self._step:
                return found
            if task.id in self._planner.failed and not self._planner.subjects.is_stored(task.outputs):
                _pass_on_damage(self._planner.failed[task.id])
                if self._planner.cal_set.steps[task.step].aside:
                    continue
                return found
            found = task.outputs.get(table, found)
        if plan.failure and self._planner.order[plan.failure.step] < self._step:
            _pass_on_damage(plan.failure)
        return found

    def has(self, other: Observation, table: str) -> bool:
        return self.result(other, table) is not None


def _pass_on_damage(failure: Failure) -> None:
    """A step may do without an observation that is bad, but must not give another answer because a file is."""
    if isinstance(failure, ReadFailure):
        raise DamageError(f"it reads {failure.tdt or failure.instrument}: {failure.cause}")


def _inputs(step: Step, tdt: str, available: dict[str, str]) -> dict[str, str]:
    missing = [choices for choices in step.needed_inputs if not any(table in available for table in choices)]
    if missing:
        names = "; ".join(" or ".join(dict.fromkeys(file_name(table, tdt) for table in choices)) for choices in missing)
        raise InputError(f"companion file not ingested: {names}")
    return {table: available[table] for table in step.all_inputs if table in available}


def _selections(
    kinds: list[str], observation: Observation, cal_set: CalibrationSet
) -> tuple[dict[str, Selection], dict[str, str]]:
    """What the set has of these kinds, and why it lacks the others."""
    selections, causes = {}, {}
    for kind in kinds:
        try:
            selections[kind] = cal_set.select(kind, observation)
        except InputError as error:
            causes[kind] = str(error)
    return selections, causes
