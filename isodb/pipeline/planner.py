"""Works out the id of every result that a calibration set calls for, without reading any data."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from isodb.errors import InputError
from isodb.pipeline import STEPS
from isodb.pipeline.parameters import defaults, merged
from isodb.pipeline.step import Observation, Parameters, Step, file_name
from isodb.schema.raw import HEADERS
from isodb.store.catalogue import Catalogue
from isodb.store.ids import digest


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


@dataclass(frozen=True)
class Failure:
    """Why an observation could not be processed to the end."""

    tdt: str
    instrument: str
    step: str
    cause: str

    def __str__(self) -> str:
        return f"{self.tdt}: {self.step}: {self.cause}"


@dataclass(frozen=True)
class Task:
    """One step on one observation, with everything that decides its output."""

    step: str
    parameters: dict[str, Any]
    facts: dict[str, Any]
    calibrations: dict[str, Selection]
    inputs: dict[str, str]  # result id by table
    outputs: dict[str, str]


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
    def outputs(self) -> dict[str, str]:
        return {table: result for task in self.tasks for table, result in task.outputs.items()}


def make_plans(catalogue: Catalogue, observations: Sequence[Observation], cal_set: CalibrationSet) -> list[Plan]:
    ingested: dict[str, dict[str, str]] = defaultdict(dict)
    query = "SELECT tdt, code, unnest(table_names), unnest(result_ids) FROM catalogue.files WHERE live"
    for tdt, code, table, result in catalogue.connection.execute(query).fetchall():
        ingested[tdt][f"{table}_{code.lower()}" if table == HEADERS.name else table] = result
    parameters = merged(defaults(), cal_set.parameters)
    return [_plan(observation, ingested[observation["tdt"]], cal_set, parameters) for observation in observations]


def _plan(observation: Observation, ingested: dict[str, str], cal_set: CalibrationSet, parameters: Parameters) -> Plan:
    plan = Plan(*(observation[name] for name in ("tdt", "instrument", "aot", "simulated")))
    available = dict(ingested)
    for step in STEPS.values():
        if step.instrument == plan.instrument and step.applies(observation, frozenset(available), parameters):
            try:
                task = _task(step, observation, available, cal_set, parameters)
            except InputError as error:
                plan.failure = Failure(plan.tdt, plan.instrument, step.name, str(error))
                break
            plan.tasks.append(task)
            available.update(task.outputs)
    return plan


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
) -> dict[str, Selection]:
    selections, causes = {}, []
    switched_on = [kind for kind, (name, value) in step.calibrations_if.items() if settings[name] == value]
    for kind in (*step.calibrations, *switched_on):
        try:
            selections[kind] = cal_set.select(kind, observation)
        except InputError as error:
            causes.append(str(error))
    if causes:
        raise InputError(f"in set {cal_set.name!r}, " + "; ".join(causes))
    return selections


def _task(
    step: Step, observation: Observation, available: dict[str, str], cal_set: CalibrationSet, parameters: Parameters
) -> Task:
    inputs = _inputs(step, observation["tdt"], available)
    settings = {name: parameters[step.name][name] for name, given in step.parameters.items() if given.in_recipe}
    calibrations = _calibrations(step, settings, observation, cal_set)
    facts = {name: observation[name] for name in step.facts}
    contents = {kind: selection.content for kind, selection in calibrations.items()}
    recipe = digest(observation["tdt"], step.name, step.version, settings, facts, contents, inputs)
    return Task(step.name, settings, facts, calibrations, inputs, {out: digest(recipe, out) for out in step.outputs})
