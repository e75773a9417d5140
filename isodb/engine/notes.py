"""What users are told besides failures: where chains started, and which files no step takes."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from isodb.engine.planner import Plan
from isodb.engine.registry import Steps
from isodb.engine.subjects import Subjects
from isodb.errors import counted
from isodb.schema.unread import advice_for


def is_read(read: frozenset[str], code: str, tables: Iterable[str]) -> bool:
    """Whether the header or one of the tables of a file with this product code is among those that steps `read`."""
    return not read.isdisjoint([*tables, f"headers_{code.lower()}"])


def advice(codes: Collection[str]) -> list[str]:
    """A line for each product code: why no step starts from its files, and what to do."""
    return [f"{code}: {advice_for(code)}" for code in sorted(codes)]


class Note(NamedTuple):
    """What is said of all the observations that share it: where their chain starts, or why it stops short."""

    is_start: bool
    whose: str
    words: str


def of_plan(steps: Steps, plan: Plan, subjects: Subjects) -> list[Note]:
    """The notes of its steps, and one if it stops short of the end of a chain without having failed."""
    found = [Note(True, plan.instrument, steps[task.step].note) for task in plan.tasks if steps[task.step].note]
    if not plan.tdt or plan.failure or any(steps[task.step].final for task in plan.tasks):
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
