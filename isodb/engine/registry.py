"""The steps that the engine is handed: the built-in ones, and those of installed packages."""

import pkgutil
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from typing import Any

from isodb.engine.settings import Parameters, SetSettings, Value, checked_value
from isodb.engine.step import Step
from isodb.errors import InputError, UsageError
from isodb.queries.views import is_free_name
from isodb.schema import DERIVED
from isodb.schema.calibration import KINDS
from isodb.schema.columns import Table
from isodb.store.ids import digest
from isodb.version import VERSION

ENTRY_POINT = "isodb.steps"


class Steps(dict[str, Step]):
    """By name, in the order in which they run. `origin` is the "module:name" under which a worker finds them."""

    def __init__(self, steps: Iterable[Step], origin: str) -> None:
        super().__init__((step.name, step) for step in steps)
        self.origin = origin
        self.added_tables: dict[str, Table] = {}  # by installed packages

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.origin,)

    def add_installed(self) -> None:
        """Append the steps that packages name in their entry points, in the order of those."""
        for entry in sorted(entry_points(group=ENTRY_POINT), key=lambda entry: entry.name):
            try:
                given = entry.load()
                for step in [given] if isinstance(given, Step) else given:
                    self._add(step)
            except Exception as error:  # to go on without it would take its results out of the archive
                raise UsageError(f"the step {entry.name} = {entry.value} cannot be used: {error}") from error

    def _add(self, step: Step) -> None:
        if step.name in self:
            raise ValueError(f"the name {step.name!r} is taken")
        if not step.tables or step.outputs != tuple(table.name for table in step.tables):
            raise ValueError("it must declare the tables that it makes, in `tables`")
        for name in step.outputs:
            if name in self.added_tables or not re.fullmatch("[a-z][a-z0-9_]*", name) or not is_free_name(name):
                raise ValueError(f"a table cannot have the name {name!r}")
        for name in step.all_inputs:
            if not (self.table(name) or name.startswith(("raw_", "headers_")) or name in self.read_tables()):
                raise ValueError(f"no earlier step makes its input {name!r}")
        for kind in {*step.calibrations, *step.calibrations_if, *step.calibrations_if_asked} - KINDS.keys():
            raise ValueError(f"there is no calibration {kind!r}")
        self[step.name] = step
        self.added_tables |= {table.name: table for table in step.tables}

    def table(self, name: str) -> Table | None:
        """The declaration of a table that a step makes; None for an ingested one."""
        return DERIVED.get(name) or self.added_tables.get(name)

    def declared(self, name: str) -> Table:
        """Likewise, of a table that is known to be made by one."""
        return self.added_tables[name] if name in self.added_tables else DERIVED[name]

    def read_tables(self) -> frozenset[str]:
        """Those that any step takes."""
        return frozenset(table for step in self.values() for table in step.all_inputs)

    def release(self) -> str:
        """Differs between installations that would compute different results."""
        return digest(VERSION, {step.name: step.version for step in self.values()})

    def fingerprint(self) -> str:
        """Of all in the steps' declarations that decides a result."""
        added = [step for step in self.values() if step.tables]
        return digest(self.release(), self.defaults(), [(step.all_inputs, repr(step.tables)) for step in added])

    def defaults(self) -> Parameters:
        """The default of every setting, by step and name."""
        return {step.name: {name: own.default for name, own in step.parameters.items()} for step in self.values()}

    def settings_of(self, given: Parameters) -> SetSettings:
        """Each step's settings: its defaults, but for the values that a set gives."""
        return SetSettings({step.settings: step.settings(**given.get(step.name, {})) for step in self.values()})

    def checked(self, given: Mapping[str, Any]) -> Parameters:
        """Refuse unknown steps, unknown parameters and wrong values: a misspelt one would be silently ignored."""
        result: dict[str, dict[str, Value]] = {}
        for step, values in given.items():
            if step not in self or not isinstance(values, Mapping):
                raise InputError(f"[{step}] is not a step; the steps are {', '.join(self)}")
            known = self[step].parameters
            for name, value in values.items():
                if name not in known:
                    raise InputError(f"{step} has no parameter {name!r}; it has {', '.join(known)}")
                result.setdefault(step, {})[name] = checked_value(f"{step}.{name}", known[name], value)
        return result
