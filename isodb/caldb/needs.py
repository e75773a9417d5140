"""All the calibration that an archive's observations lack in a set, and empty tables to fill with it."""

import pkgutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from isodb.caldb.library import CalSet
from isodb.engine.inputs import Member, Sources, TaskInputs
from isodb.engine.planner import Plan, Planner
from isodb.engine.run import stored_results
from isodb.engine.step import Observation, Wanted
from isodb.engine.subjects import Subjects
from isodb.errors import InputError, UsageError
from isodb.output.saving import draft_of
from isodb.pipeline import STEPS
from isodb.schema.calibration import KINDS
from isodb.schema.kinds import Kind

_SHOWN = 4  # of the setups that lack a kind


class _Lack(NamedTuple):
    kind: str
    setup: str  # such as "detector P3, filter P_60"; empty for the whole kind
    is_certain: bool


class _Survey:
    """Plans observations as if nothing were missing, and notes what is."""

    def __init__(self, cal_set: CalSet) -> None:
        catalogue = cal_set.library.catalogue
        self._cal_set = cal_set
        self._planner = Planner(Subjects(catalogue), cal_set, hopeful=True)
        self._sources = Sources(STEPS, catalogue.data_files(), stored_results(catalogue))
        self._values: dict[tuple[str, tuple[str, ...]], list[dict[str, object]]] = {}

    def _has(self, observation: Observation, kind: str, keys: dict[str, object]) -> bool:
        """Whether a row holds for these keys. An empty key holds for any value."""
        try:
            versions = self._cal_set.versions_for(kind, observation)
        except InputError:
            return False
        for version in versions:
            if (cached := (version.version_id, tuple(keys))) not in self._values:
                rows = self._cal_set.library.rows(version).select(list(keys)).unify_dictionaries()
                self._values[cached] = rows.group_by(list(keys)).aggregate([]).to_pylist() if keys else [{}]
            if any(all(row[name] in (None, value) for name, value in keys.items()) for row in self._values[cached]):
                return True
        return False

    def _wanted(self, plan: Plan) -> list[Wanted] | None:
        """What the data will call for; None if they cannot be read yet."""
        wanted: list[Wanted] = []
        to_be_made = set(plan.outputs.values()) - self._sources.stored.keys()
        for task in (task for task in plan.tasks if STEPS[task.step].foresee):
            if to_be_made & set(task.inputs.values()):
                return None
            foresee = pkgutil.resolve_name(STEPS[task.step].foresee)
            try:
                wanted += foresee(TaskInputs([Member(plan, task)], self._sources), self._planner.settings)
            except InputError:
                return None
        return wanted

    def of(self, observation: Observation) -> Iterator[_Lack]:
        plan = self._planner.until(observation, len(STEPS))
        plan.raise_if_damaged()
        for task in plan.tasks:
            yield from (_Lack(kind, "", True) for kind in task.missing)
        if (wanted := self._wanted(plan)) is None:
            first = next(number for number, task in enumerate(plan.tasks) if STEPS[task.step].foresee)
            for number, task in enumerate(plan.tasks):
                yield from (_Lack(kind, "", number < first) for kind in task.lacking)
            return
        asked = {kind for task in plan.tasks for kind in STEPS[task.step].calibrations_if_asked}
        for kind, given in (own for own in wanted if own.kind in asked):
            keys = {name: value for name, value in given.items() if name in KINDS[kind].key and value is not None}
            if not self._has(observation, kind, keys):
                yield _Lack(kind, " ".join(f"{name}={value}" for name, value in keys.items()), True)


def _remedy(kind: Kind) -> str:
    if not kind.archive_file:
        return "fill in the template"
    return "import the file" if kind.readable else "copy the file's values into the template"


def lacking(cal_set: CalSet, observations: Sequence[Observation]) -> pa.Table:
    """A row for each kind that observations lack in order to start from the lowest level of their files."""
    survey = _Survey(cal_set)
    found: dict[str, list[tuple[str, _Lack]]] = defaultdict(list)
    for observation in observations:
        for lack in survey.of(observation):
            found[lack.kind].append((observation["tdt"], lack))
    rows = []
    for kind in (kind for kind in KINDS.values() if kind.name in found):
        tdts, lacks = zip(*found[kind.name], strict=True)
        setups = sorted({lack.setup for lack in lacks} - {""})
        rows.append(
            {
                "kind": kind.name,
                "esa_file": kind.archive_file or None,
                "observations": len(set(tdts)),
                "needed": "yes" if any(lack.is_certain for lack in lacks) else "perhaps",
                "to_do": _remedy(kind),
                "what": kind.title,
                "lacking_for": "; ".join(setups[:_SHOWN] + ["..."] * (len(setups) > _SHOWN)) or None,
            }
        )
    names = ("kind", "esa_file", "observations", "needed", "to_do", "what", "lacking_for")
    return pa.Table.from_pylist(
        rows, pa.schema([(name, pa.int64() if name == "observations" else pa.string()) for name in names])
    )


def _template(kind: Kind) -> str:
    lines = [f"# {kind.title}" + (f", as in ESA's file {kind.archive_file}" if kind.archive_file else "")]
    for column in kind.columns:
        unit = f", in {column.unit}" if column.unit else ""
        lines.append(f"# {column.name}: {column.meaning}{unit}{' (may stay empty)' * column.optional}")
    return "\n".join([*lines, ",".join(kind.table.names), ""])


def write_templates(kinds: Sequence[str], folder: Path) -> list[Path]:
    """A CSV file without rows for each kind, which `cal import` reads once it is filled. Returns those written.

    A file that is there already is left alone, since it may be half filled.
    """
    paths = {kind: folder / f"{kind}.csv" for kind in kinds if not (folder / f"{kind}.csv").exists()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for kind, path in paths.items():
            with draft_of(path, overwrite=False) as draft:
                draft.write_text(_template(KINDS[kind]), encoding="utf-8")
    except OSError as error:
        raise UsageError(f"{folder}: cannot be written: {error.strerror}") from error
    return list(paths.values())
