"""Why a result has to be computed: how its recipe differs from the nearest stored one."""

import json
from collections import defaultdict

from isodb.pipeline import STEPS
from isodb.pipeline.planner import Plan, Task
from isodb.schema.values import Row
from isodb.store.catalogue import Catalogue


class Reasons:
    """Tells why a result must be computed, from those that the archive has of the same table."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._earlier: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for result in catalogue.rows("FROM catalogue.results WHERE step IS NOT NULL ORDER BY created DESC"):
            self._earlier[result["tdt"] or "", result["table_name"]].append(result)
        self._versions = {row["version_id"]: row for row in catalogue.rows("FROM catalogue.cal_versions")}

    def of(self, plan: Plan, task: Task) -> str:
        """What differs between the task and the stored result that is most like it."""
        earlier = self._earlier[plan.tdt, next(iter(task.outputs))]
        if not earlier:
            return "not processed before"
        nearest = min((self._differences(task, result) for result in earlier), key=len)
        return "; ".join(nearest) or "rows were lost"

    def _differences(self, task: Task, result: Row) -> list[str]:
        if result["step"] != task.step:
            return [f"was made by {result['step']}"]
        found = []
        if result["step_version"] != (version := STEPS[task.step].version):
            found.append(f"step version {result['step_version']} -> {version}")
        for label, new, stored in (("parameter", task.parameters, "parameters"), ("header fact", task.facts, "facts")):
            old = json.loads(result[stored])
            new = json.loads(json.dumps(new, default=str))
            found += [
                f"{label} {name}: {old.get(name)} -> {value}" for name, value in new.items() if old.get(name) != value
            ]
        used = [self._versions[version] for version in result["calibrations"]]
        for kind, selection in task.calibrations.items():
            contents = {self._versions[version]["content"] for version in selection.versions}
            if contents != {version["content"] for version in used if version["kind"] == kind}:
                found.append(f"calibration {kind} changed")
        if task.others and set(task.read[len(task.inputs) :]) != set(result["inputs"][len(task.inputs) :]):
            found.append("results of other observations changed")
        return found + [f"input {table} changed" for table, new in task.inputs.items() if new not in result["inputs"]]
