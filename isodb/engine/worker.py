"""Computes a batch of observations into staged files. It never touches the catalogue."""

import json
import logging
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from isodb.engine.planner import Failure, Plan, Task, failure_from
from isodb.engine.registry import Steps
from isodb.engine.settings import S
from isodb.engine.step import T, file_name
from isodb.errors import DamageError, InputError
from isodb.schema import DERIVED
from isodb.schema.calibration import KINDS
from isodb.schema.values import Header
from isodb.store.integrity import DataFiles
from isodb.store.memory import release_memory
from isodb.store.parquet import Location, ResultReader, ResultWriter, Staged
from isodb.store.tables import conform, no_rows

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Batch:
    """The plans that one worker carries out, and where it reads and writes."""

    steps: Steps
    data_files: DataFiles
    staging: Path
    plans: list[Plan]
    stored: dict[str, Location]  # every result and calibration of these plans that the archive has


class Sources:
    """Rows by result id: just computed, or from the archive."""

    def __init__(self, steps: Steps, data_files: DataFiles, stored: Mapping[str, Location]) -> None:
        self.steps = steps
        self.stored = stored
        self.fresh: dict[str, pa.Table] = {}
        self.prepared_tables: dict[tuple[str, object], object] = {}  # by result and by function
        self.prepared_calibrations: dict[tuple[object, ...], object] = {}
        self._reader = ResultReader(data_files)
        self._versions: dict[str, pa.Table] = {}

    def keep_only(self, results: set[str]) -> None:
        """Let go of the other fresh results, which in a long observation are most of the memory."""
        self.fresh = {result: rows for result, rows in self.fresh.items() if result in results}
        self.prepared_tables = {key: made for key, made in self.prepared_tables.items() if key[0] in results}
        release_memory()

    def location(self, result: str, name: str) -> Location:
        """Where a stored result lies. `name` is for the error if it is lost."""
        if result not in self.stored:
            raise DamageError(f"the stored rows of {name} are lost; run `isodb verify`")
        return self.stored[result]

    def read(self, location: Location, columns: Sequence[str] | None) -> pa.Table:
        """The rows of a stored result, or only these columns of them."""
        return self._reader.read(location, columns)

    def version(self, version: str, kind: str) -> pa.Table:
        """The rows of a calibration version, which are kept for the batch's other observations."""
        if version not in self._versions:
            location = self.location(version, f"calibration {kind}")
            self._versions[version] = self._reader.read(location, KINDS[kind].table.names, keep=["tdt"])
        return self._versions[version]


class TaskInputs:
    """The `Inputs` of one task."""

    def __init__(self, tdt: str, task: Task, sources: Sources) -> None:
        self.step = task.step
        self.tdt = tdt
        self.facts = task.facts
        self._settings = sources.steps[task.step].settings(**task.parameters)
        self._task = task
        self._sources = sources
        self.names = frozenset(task.inputs)

    def settings(self, kind: type[S]) -> S:
        """The settings that went into the result's id, with the defaults of the others."""
        if not isinstance(self._settings, kind):
            raise TypeError(f"the step {self.step} does not declare {kind.__name__}")
        return self._settings

    def has(self, table: str) -> bool:
        """Whether the input exists and has rows."""
        result = self._task.inputs.get(table)
        if result in self._sources.fresh:
            return len(self._sources.fresh[result]) > 0
        return result is not None and self._sources.location(result, file_name(table, self.tdt)).n_rows > 0

    def table(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        """An input's rows, from memory if this batch has just computed them."""
        result = self._task.inputs[table]
        if not self.has(table):
            raise InputError(f"{table if table in DERIVED else file_name(table, self.tdt)} has no records")
        if result in self._sources.fresh:
            return self._sources.fresh[result].select(columns or DERIVED[table].names)
        return self._sources.read(self._sources.stored[result], columns)

    def others(self, table: str, columns: Sequence[str] | None = None) -> list[tuple[Mapping[str, Any], pa.Table]]:
        """The facts and rows of each other observation whose table the task reads."""
        places = [
            (other.facts, self._sources.location(other.result, table))
            for other in self._task.others
            if other.table == table
        ]
        return [(facts, self._sources.read(place, columns)) for facts, place in places if place.n_rows]

    def header(self, code: str) -> Header:
        """A file's keywords, with their values as flags, numbers or text."""
        found: dict[str, Any] = {}
        for card in self.table(f"headers_{code}", ["keyword", "logical", "number", "value"]).to_pylist():
            if card["value"] is not None:  # of repeated keywords, the first counts
                typed = (card[name] for name in ("logical", "number", "value") if card[name] is not None)
                found.setdefault(card["keyword"], next(typed))
        return found

    def calibration(self, kind: str) -> pa.Table:
        """The rows of the versions that the plan chose. Raises InputError if the set has none."""
        if kind in self._task.lacking:
            raise InputError(self._task.lacking[kind])
        tables = [self._sources.version(version, kind) for version in self._task.calibrations[kind].versions]
        if not KINDS[kind].per_observation:
            return pa.concat_tables(tables)
        own = [table.filter(pc.equal(table["tdt"], self.tdt)) for table in tables]
        return pa.concat_tables(own) if own else no_rows(KINDS[kind].table)

    def table_as(self, table: str, make: Callable[[pa.Table], T]) -> T:
        """What `make` gives for a derived table. It is kept while a later step reads that."""
        known = self._sources.prepared_tables
        key = (self._task.inputs[table], make)
        if key not in known:
            known[key] = make(self.table(table) if self.has(table) else no_rows(DERIVED[table]))
        return cast(T, known[key])

    def calibration_as(self, kind: str, make: Callable[[pa.Table], T]) -> T:
        """What `make` gives for a calibration. It is kept for the batch, unless the rows are the observation's own."""
        if kind in self._task.lacking or KINDS[kind].per_observation:
            return make(self.calibration(kind))
        known = self._sources.prepared_calibrations
        key = (kind, make, *self._task.calibrations[kind].versions)
        if key not in known:
            known[key] = make(self.calibration(kind))
        return cast(T, known[key])


def _compute(plan: Plan, task: Task, sources: Sources) -> dict[str, pa.Table]:
    function = pkgutil.resolve_name(sources.steps[task.step].function)
    outputs = function(TaskInputs(plan.tdt, task, sources))
    return {table: conform(DERIVED[table], outputs[table]) for table in task.outputs}


def _cause(error: Exception) -> str:
    if isinstance(error, InputError | DamageError):
        return str(error)
    log.debug("a step failed", exc_info=error)
    return " ".join(f"unexpected {type(error).__name__}: {error}".split())


def _process(plan: Plan, sources: Sources, output: ResultWriter) -> list[Failure]:
    sources.keep_only(set())
    failures = []
    for number, task in enumerate(plan.tasks):
        still_read = {result for later in plan.tasks[number:] for result in later.inputs.values()}
        sources.keep_only(still_read)
        wanted = {table: result for table, result in task.outputs.items() if result not in sources.stored}
        if not wanted:
            continue
        try:
            tables = _compute(plan, task, sources)
        except Exception as error:  # one odd observation must not stop a mission's reprocessing
            failures.append(failure_from(error, plan.key, task.step, _cause(error)))
            if sources.steps[task.step].aside:
                continue
            break
        provenance = {
            "tdt": plan.tdt or None,
            "simulated": plan.simulated,
            "step": task.step,
            "step_version": sources.steps[task.step].version,
            "parameters": json.dumps(task.parameters),
            "facts": json.dumps(task.facts, default=str),
            "inputs": task.read,
            "calibrations": [version for chosen in task.calibrations.values() for version in chosen.versions],
        }
        for table, result in wanted.items():
            sources.fresh[result] = tables.pop(table)
            output.add({"result_id": result, "table_name": table, **provenance}, sources.fresh[result])
    return failures


def run_batch(batch: Batch) -> tuple[Staged, list[list[Failure]]]:
    """Returns the staged results, and each plan's failures: those of steps aside, and the one that stopped it."""
    sources = Sources(batch.steps, batch.data_files, batch.stored)
    output = ResultWriter(batch.staging)
    failures = [_process(plan, sources, output) for plan in batch.plans]
    return output.finish(), failures
