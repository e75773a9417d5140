"""What users are told besides failures: where chains started, and which files no step takes."""

from collections import Counter
from collections.abc import Collection, Iterable
from functools import cache
from typing import NamedTuple

from isodb.errors import counted
from isodb.pipeline import STEPS
from isodb.pipeline.planner import Plan
from isodb.pipeline.subjects import Subjects
from isodb.schema.unread import advice_for


@cache
def read_tables() -> frozenset[str]:
    """Those that any step takes."""
    return frozenset(table for step in STEPS.values() for table in step.all_inputs)


def is_read(code: str, tables: Iterable[str]) -> bool:
    """Whether any step reads the header or one of the tables of a file with this product code."""
    return not read_tables().isdisjoint([*tables, f"headers_{code.lower()}"])


def advice(codes: Collection[str]) -> list[str]:
    """A line for each product code: why no step starts from its files, and what to do."""
    return [f"{code}: {advice_for(code)}" for code in sorted(codes)]


class Note(NamedTuple):
    """What is said of all the observations that share it: where their chain starts, or why it stops short."""

    is_start: bool
    whose: str
    words: str


@cache
def _last_steps() -> frozenset[str]:
    last = {step.instrument: step.name for step in STEPS.values() if step.scope == "observation"}
    return frozenset({*last.values(), *(step.name for step in STEPS.values() if step.final)})


def of_plan(plan: Plan, subjects: Subjects) -> list[Note]:
    """The notes of its steps, and one if it stops short of the end of a chain without having failed."""
    found = [Note(True, plan.instrument, STEPS[task.step].note) for task in plan.tasks if STEPS[task.step].note]
    if not plan.tdt or plan.failure or any(task.step in _last_steps() for task in plan.tasks):
        return found
    if plan.tasks:
        cause = f"no step goes beyond {plan.tasks[-1].step}"
    else:
        cause = ". ".join(["no step applies to the ingested files", *advice(subjects.codes(plan.key))])
    return [*found, Note(False, f"{plan.instrument}, {plan.aot or 'no AOT'}", cause)]


def in_words(counts: Counter[Note], is_published: bool) -> list[str]:
    """The closing lines of a run."""

    def lines(is_start: bool) -> list[str]:
        own = sorted(note for note in counts if note.is_start == is_start)
        return [f"{note.whose} ({counted(counts[note])}): {note.words}" for note in own]

    starts = lines(True)
    if starts and is_published:
        starts.append(
            "The set 'published', and so 'recommended', starts from finished products, as lower levels need "
            "calibration that was never published. If you hold such files too, `isodb cal needs` names it"
        )
    return starts + lines(False)
