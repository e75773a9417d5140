"""Computes a batch of observations into staged files. It never touches the catalogue."""

import json
import logging
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from isodb.errors import InputError
from isodb.pipeline import STEPS
from isodb.pipeline.planner import Failure, Plan, Task
from isodb.pipeline.step import file_name
from isodb.schema import DERIVED
from isodb.schema.calibration import KINDS
from isodb.store.parquet import Location, ResultReader, ResultWriter, Staged, arrow_schema, conform

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Batch:
    root: Path
    staging: Path
    plans: list[Plan]
    stored: dict[str, Location]  # every result and calibration of these plans that the archive has


class _Sources:
    """Rows by result id: just computed, or from the archive."""

    def __init__(self, batch: Batch) -> None:
        self.stored = batch.stored
        self.fresh: dict[str, pa.Table] = {}
        self._reader = ResultReader(batch.root)
        self._versions: dict[str, pa.Table] = {}

    def location(self, result: str, name: str) -> Location:
        if result not in self.stored:
            raise InputError(f"the stored rows of {name} are lost; run `isodb verify`")
        return self.stored[result]

    def read(self, location: Location, columns: Sequence[str] | None) -> pa.Table:
        return self._reader.read(location, columns)

    def version(self, version: str, kind: str) -> pa.Table:
        if version not in self._versions:
            location = self.location(version, f"calibration {kind}")
            self._versions[version] = self._reader.read(location, KINDS[kind].table.names, keep=["tdt"])
        return self._versions[version]


class _TaskInputs:
    def __init__(self, tdt: str, task: Task, sources: _Sources) -> None:
        self.tdt, self.facts, self.parameters = tdt, task.facts, task.parameters
        self._task, self._sources, self.names = task, sources, frozenset(task.inputs)

    def has(self, table: str) -> bool:
        result = self._task.inputs.get(table)
        if result in self._sources.fresh:
            return len(self._sources.fresh[result]) > 0
        return result is not None and self._sources.location(result, file_name(table, self.tdt)).n_rows > 0

    def table(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        result = self._task.inputs[table]
        if not self.has(table):
            raise InputError(f"{table if table in DERIVED else file_name(table, self.tdt)} has no records")
        if result in self._sources.fresh:
            return self._sources.fresh[result].select(columns or DERIVED[table].names)
        return self._sources.read(self._sources.stored[result], columns)

    def others(self, table: str, columns: Sequence[str] | None = None) -> list[tuple[Mapping[str, Any], pa.Table]]:
        places = [
            (other.facts, self._sources.location(other.result, table))
            for other in self._task.others
            if other.table == table
        ]
        return [(facts, self._sources.read(place, columns)) for facts, place in places if place.n_rows]

    def header(self, code: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for card in self.table(f"headers_{code}", ["keyword", "logical", "number", "value"]).to_pylist():
            if card["value"] is not None:  # of repeated keywords, the first counts
                typed = (card[name] for name in ("logical", "number", "value") if card[name] is not None)
                found.setdefault(card["keyword"], next(typed))
        return found

    def calibration(self, kind: str) -> pa.Table:
        if kind in self._task.lacking:
            raise InputError(self._task.lacking[kind])
        tables = [self._sources.version(version, kind) for version in self._task.calibrations[kind].versions]
        if not KINDS[kind].per_observation:
            return pa.concat_tables(tables)
        own = [table.filter(pc.equal(table["tdt"], self.tdt)) for table in tables]
        return pa.concat_tables(own) if own else arrow_schema(KINDS[kind].table).empty_table()


def _compute(plan: Plan, task: Task, sources: _Sources) -> dict[str, pa.Table]:
    function = pkgutil.resolve_name(STEPS[task.step].function)
    outputs = function(_TaskInputs(plan.tdt, task, sources))
    return {table: conform(DERIVED[table], outputs[table]) for table in task.outputs}


def _process(plan: Plan, sources: _Sources, output: ResultWriter) -> Failure | None:
    sources.fresh = {}
    for task in plan.tasks:
        wanted = {table: result for table, result in task.outputs.items() if result not in sources.stored}
        if not wanted:
            continue
        try:
            tables = _compute(plan, task, sources)
        except InputError as error:
            return Failure(plan.tdt, plan.instrument, task.step, str(error))
        except Exception as error:  # one odd observation must not stop a mission's reprocessing
            log.debug("%s: %s failed", plan.tdt, task.step, exc_info=True)
            cause = " ".join(f"unexpected {type(error).__name__}: {error}".split())
            return Failure(plan.tdt, plan.instrument, task.step, cause)
        provenance = {
            "tdt": plan.tdt or None,
            "simulated": plan.simulated,
            "step": task.step,
            "step_version": STEPS[task.step].version,
            "parameters": json.dumps(task.parameters),
            "facts": json.dumps(task.facts, default=str),
            "inputs": task.read,
            "calibrations": [version for chosen in task.calibrations.values() for version in chosen.versions],
        }
        for table, result in wanted.items():
            sources.fresh[result] = tables[table]
            output.add({"result_id": result, "table_name": table, **provenance}, tables[table])
    return None


def run_batch(batch: Batch) -> tuple[Staged, list[Failure | None]]:
    """Returns the staged results, and for each plan the failure that stopped it, if any."""
    sources, output = _Sources(batch), ResultWriter(batch.staging)
    failures = [_process(plan, sources, output) for plan in batch.plans]
    return output.finish(), failures
