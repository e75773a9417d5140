"""Computes a share of the observations into staged files. It never touches the catalogue."""

import json
import logging
import pkgutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from isodb.engine.inputs import Member, Sources, TaskInputs
from isodb.engine.planner import Failure, Plan, failure_from
from isodb.engine.registry import Steps
from isodb.engine.step import Step
from isodb.errors import DamageError, InputError
from isodb.schema.calibration import KINDS
from isodb.schema.loans import LOANS
from isodb.schema.values import Row
from isodb.store.integrity import DataFiles
from isodb.store.parquet import Location, ResultWriter, Staged

log = logging.getLogger(__name__)

# Observations go through the steps together until their stored inputs have so many rows or bytes.
BATCH_ROWS = 1_000_000
BATCH_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Share:
    """The plans that one worker carries out, and where it reads and writes."""

    steps: Steps
    data_files: DataFiles
    staging: Path
    plans: list[Plan]
    loads: list[tuple[int, float]]  # the rows and bytes that each reads
    stored: dict[str, Location]  # every result and calibration of these plans that the archive has


def _cause(error: Exception) -> str:
    if isinstance(error, InputError | DamageError):
        return str(error)
    log.debug("a step failed", exc_info=error)
    return " ".join(f"unexpected {type(error).__name__}: {error}".split())


def _batches(step: Step, members: list[Member], sources: Sources) -> list[list[Member]]:
    """Those that a batch step may take together differ in nothing but their rows and their other facts."""
    if step.batch_by is None:
        return [[member] for member in members]
    alike = defaultdict(list)
    for member in members:
        task = member.task
        facts = [task.facts[name] for name in step.batch_by]
        inputs = [(table, sources.shape(table, result)) for table, result in task.inputs.items()]
        versions = [(kind, own.versions) for kind, own in task.calibrations.items() if not KINDS[kind].per_observation]
        wanted = [result in sources.stored for result in task.outputs.values()]
        alike[*facts, *inputs, *versions, *wanted].append(member)
    return list(alike.values())


def _provenance(step: Step, members: Sequence[Member]) -> list[Row]:
    shared = {"step": step.name, "step_version": step.version, "parameters": json.dumps(members[0].task.parameters)}
    return [
        shared
        | {
            "tdt": plan.tdt or None,
            "simulated": plan.simulated,
            "facts": json.dumps(task.facts, default=str),
            "inputs": task.read,
            "calibrations": [version for chosen in task.calibrations.values() for version in chosen.versions],
        }
        for plan, task in members
    ]


def _to_store(inputs: TaskInputs, table: str, rows: pa.Table, lengths: np.ndarray) -> tuple[pa.Table, str | None]:
    """The rows without the columns that they can borrow, and the table that has those."""
    lenders = [name for name in inputs.members[0].task.inputs if (table, name) in LOANS and inputs.has(name)]
    if not (lenders and np.array_equal(inputs.lengths(lenders[-1]), lengths)):
        return rows, None
    from isodb.store.loans import without_borrowed

    loan = LOANS[table, lenders[-1]]
    own = without_borrowed(loan, rows, inputs.table(loan.lender, sorted(frozenset.union(*loan.reads.values()))))
    return own, loan.lender if own.num_columns < rows.num_columns else None


def _compute(step: Step, inputs: TaskInputs) -> Iterator[tuple[str, pa.Table, np.ndarray, pa.Table, str | None]]:
    from isodb.engine.outputs import conformed

    outputs = pkgutil.resolve_name(step.function)(inputs)
    for table, result in inputs.members[0].task.outputs.items():
        if result not in inputs.sources.stored:
            rows, lengths = conformed(inputs.sources.steps.declared(table), outputs[table], inputs.tdts)
            yield table, rows, lengths, *_to_store(inputs, table, rows, lengths)


def _run(step: Step, members: list[Member], sources: Sources, output: ResultWriter) -> list[tuple[Plan, Failure]]:
    """One odd observation must not stop the others, so a batch that fails is tried again in halves."""
    try:
        made = list(_compute(step, TaskInputs(members, sources)))
    except Exception as error:
        if len(members) == 1:
            return [(members[0].plan, failure_from(error, members[0].plan.key, step.name, _cause(error)))]
        log.debug("a batch of %s failed", step.name, exc_info=error)
        made = None
    if made is None:
        halves = members[: len(members) // 2], members[len(members) // 2 :]
        return [failed for half in halves for failed in _run(step, half, sources, output)]
    provenance = _provenance(step, members)
    for table, rows, lengths, own, lender in made:
        results = [
            row
            | {"result_id": task.outputs[table], "table_name": table, "n_rows": n_rows}
            | ({"lender": task.inputs[lender], "lender_table": lender} if lender and n_rows else {})
            for row, (_, task), n_rows in zip(provenance, members, lengths.tolist(), strict=True)
        ]
        output.add_all(results, own)
        sources.add([result["result_id"] for result in results], rows, lengths)
    return []


def _process(plans: list[Plan], sources: Sources, output: ResultWriter) -> list[list[Failure]]:
    """Step after step, each on all the plans that have it."""
    waiting: dict[str, list[Member]] = {name: [] for name in sources.steps}
    for plan in plans:
        for task in plan.tasks:
            if not sources.stored.keys() >= set(task.outputs.values()):
                waiting[task.step].append(Member(plan, task))
    order = [name for name, members in waiting.items() if members]
    last_read = {id_: n for n, name in enumerate(order) for _, task in waiting[name] for id_ in task.inputs.values()}
    failures: dict[tuple[str, str], list[Failure]] = {plan.key: [] for plan in plans}
    stopped = set()
    for number, name in enumerate(order):
        step = sources.steps[name]
        for members in _batches(step, [own for own in waiting[name] if own.plan.key not in stopped], sources):
            for plan, failure in _run(step, members, sources, output):
                failures[plan.key].append(failure)
                stopped |= set() if step.aside else {plan.key}
        sources.keep_only({result for result, last in last_read.items() if last > number})
    return list(failures.values())


def run_share(share: Share) -> tuple[Staged, list[list[Failure]]]:
    """Returns the staged results, and each plan's failures: those of steps aside, and the one that stopped it."""
    sources = Sources(share.steps, share.data_files, share.stored)
    output = ResultWriter(share.staging)
    filled = np.cumsum([max(rows / BATCH_ROWS, size / BATCH_BYTES) for rows, size in share.loads])
    _, starts = np.unique(np.ceil(filled * np.ceil(filled[-1]) / max(filled[-1], 1e-9) - 1e-6), return_index=True)
    failures = []
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        failures += _process(share.plans[start:stop], sources, output)
    return output.finish(), failures
