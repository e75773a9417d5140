"""Calibration sets described and compared, as tables."""

import json
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import pyarrow as pa

from isodb.caldb import derivations
from isodb.caldb.library import CalSet, Library, Version
from isodb.engine.planner import Plan, Planner
from isodb.engine.settings import merged
from isodb.engine.step import Observation
from isodb.engine.subjects import Subjects
from isodb.schema.calibration import KINDS
from isodb.schema.values import Row

_DERIVED = ("query", "recipe")  # as the source of a version
_VALUES = ("kind", "validity", "row", "name", "value_a", "value_b")


def _table(rows: list[Row], *names: str) -> pa.Table:
    return pa.table({name: pa.array([row.get(name) for row in rows], None if rows else pa.string()) for name in names})


def list_sets(library: Library) -> pa.Table:
    """A row for each set: its base, what it holds, and how many observations it has processed."""
    query = """SELECT cal_set, count(DISTINCT (tdt, instrument)) FROM catalogue.set_results
               WHERE tdt IS NOT NULL GROUP BY ALL"""
    processed = dict(library.catalogue.connection.execute(query).fetchall())
    rows = [
        {
            **row,
            "is_default": name == library.default,
            "kinds": " ".join(dict.fromkeys(version.kind for version in library.own[name])),
            "parameters": sum(map(len, json.loads(row["parameters"]).values())),
            "simulated": any(version.simulated for version, _ in library[name].in_force()),
            "observations": processed.get(name, 0),
        }
        for name, row in library.sets.items()
    ]
    return _table(rows, "cal_set", "base", "is_default", "kinds", "parameters", "simulated", "observations")


def show_set(cal_set: CalSet) -> pa.Table:
    """The versions in force, the parameters that sets give, and the kinds that are missing."""
    queries = dict(
        cal_set.library.catalogue.connection.execute("SELECT version_id, query FROM catalogue.cal_versions").fetchall()
    )
    outdated: dict[tuple[str, str], bool] = {}
    for derivation in derivations.of_set(cal_set):
        is_outdated = derivation.is_outdated(cal_set.library.catalogue)
        outdated |= {(derivation.owner, version): is_outdated for version in derivation.versions}
    rows: list[Row] = [
        {
            **vars(version),
            # What an earlier release derived has no record of its inputs.
            "outdated": outdated.get((owner, version.version_id), None if version.source in _DERIVED else False),
            "validity": str(version.validity),
            "owner": owner,
            "source": queries[version.version_id] or version.source,
        }
        for version, owner in cal_set.in_force()
    ]
    present = {row["kind"] for row in rows}
    rows += [
        {"kind": name, "validity": "MISSING"}
        for name, kind in KINDS.items()
        if name not in present and not kind.optional
    ]
    rows.sort(key=lambda row: list(KINDS).index(row["kind"]))
    given: dict[str, Row] = {}
    for owner in reversed(cal_set.chain):
        for step, values in json.loads(cal_set.library.sets[owner]["parameters"]).items():
            for name, value in values.items():
                given[step + name] = {
                    "kind": "parameter",
                    "owner": owner,
                    "source": f"{step}.{name} = {json.dumps(value)}",
                }
    return _table(
        rows + list(given.values()), "kind", "version_id", "validity", "owner", "simulated", "outdated", "source"
    )


def _cells(library: Library, versions: list[Version]) -> dict[tuple[str, str], Any]:
    """Every value, by the key of its row and the name of its column."""
    cells: dict[tuple[str, str], Any] = {}
    for version in versions:
        key = KINDS[version.kind].key
        for row in library.rows(version).to_pylist():
            label = " ".join(str(row[name]) for name in key if row[name] is not None)
            cells |= {(label, name): value for name, value in row.items() if name not in key} or {
                (label, "row"): "present"
            }
    return cells


def _pairs(a: CalSet, b: CalSet, kind: str) -> Iterator[tuple[str, list[Version], list[Version]]]:
    """Versions of the two sets that compete for the same observations."""
    ones, others = ([version for version, _ in side.in_force() if version.kind == kind] for side in (a, b))
    if KINDS[kind].per_observation:
        yield "always", ones, others
        return
    for one in ones:
        rivals = [other for other in others if other.validity.overlaps(one.validity)]
        if not rivals:
            yield str(one.validity), [one], []
        for other in rivals:
            if one.content != other.content and not (one in others and other in ones):
                spans = dict.fromkeys(str(version.validity) for version in (one, other))
                yield " and ".join(span for span in spans if span != "always") or "always", [one], [other]
    for other in others:
        if not any(other.validity.overlaps(one.validity) for one in ones):
            yield str(other.validity), [], [other]


def _different_values(a: CalSet, b: CalSet) -> list[Row]:
    found: list[tuple[Any, ...]] = []
    for kind in KINDS:
        for validity, ones, others in _pairs(a, b, kind):
            if not (ones and others) and not KINDS[kind].per_observation:
                found.append(
                    (kind, validity, "", "version", *(side[0].version_id if side else None for side in (ones, others)))
                )
                continue
            left = _cells(a.library, ones)
            right = _cells(b.library, others)
            cells = sorted(left | right, key=lambda cell: cell[1])
            found += [
                (kind, validity, *cell, left.get(cell), right.get(cell))
                for cell in cells
                if left.get(cell) != right.get(cell)
            ]
    ours, theirs = (merged(side.steps.defaults(), side.parameters) for side in (a, b))
    for step, values in ours.items():
        found += [
            ("parameter", "always", "", f"{step}.{name}", value, theirs[step][name])
            for name, value in values.items()
            if value != theirs[step][name]
        ]
    return [dict(zip(_VALUES, values, strict=True)) for values in found]


def _causes(one: Plan, other: Plan) -> set[str]:
    """The kinds and parameters that make two plans of an observation differ."""
    if one.outputs == other.outputs:
        return set()
    causes = set()
    for ours, theirs in zip(one.tasks, other.tasks, strict=False):
        if ours.step != theirs.step:
            return {f"{ours.step.removesuffix('_import')}.start"}
        shared = ours.calibrations.keys() & theirs.calibrations.keys()
        causes |= ours.calibrations.keys() ^ theirs.calibrations.keys()
        causes |= {kind for kind in shared if ours.calibrations[kind].content != theirs.calibrations[kind].content}
        causes |= {f"{ours.step}.{name}" for name, value in ours.parameters.items() if value != theirs.parameters[name]}
    for plan, stopped in ((one, other), (other, one)):
        cause = stopped.failure.cause if stopped.failure else ""
        causes |= {
            kind
            for task in plan.tasks[len(stopped.tasks) :]
            for kind in task.calibrations
            if f"calibration {kind} " in cause
        }
    return causes or {"other"}


def _change(row: Row) -> float | None:
    one, other = row["value_a"], row["value_b"]
    return other / one - 1 if type(one) in (int, float) and type(other) in (int, float) and one else None


def compare_sets(a: CalSet, b: CalSet, observations: Sequence[Observation], detail: str) -> pa.Table:
    """`detail` is 'kinds' (a row per differing column, with its largest change), 'values' or 'observations'."""
    subjects = Subjects(a.library.catalogue)
    plans = [Planner(subjects, side).plans(observations)[: len(observations)] for side in (a, b)]
    for plan in (*plans[0], *plans[1]):
        plan.raise_if_damaged()
    affected = [(one, causes) for one, other in zip(*plans, strict=True) if (causes := _causes(one, other))]
    if detail == "observations":
        rows = [{**vars(plan), "differences": " ".join(sorted(causes))} for plan, causes in affected]
        return _table(rows, "tdt", "instrument", "aot", "differences")
    rows = [
        row
        | {"change": _change(row)}
        | {side: None if row[side] is None else str(row[side]) for side in ("value_a", "value_b")}
        for row in _different_values(a, b)
    ]
    if detail == "values":
        return _table(rows, *_VALUES, "change")
    summary = []
    for (kind, _, name), group in groupby(rows, key=lambda row: (row["kind"], row["validity"], row["name"])):
        values = list(group)
        n = sum((name if kind == "parameter" else kind) in causes for _, causes in affected)
        summary.append(
            max(values, key=lambda row: abs(row["change"] or 0)) | {"n_values": len(values), "observations": n}
        )
    return _table(
        summary, "kind", "validity", "name", "n_values", "row", "value_a", "value_b", "change", "observations"
    )
