"""What a step's function reads: the rows of one observation or of a batch, just computed or from the archive."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from isodb.engine.planner import Plan, Task
from isodb.engine.registry import Steps
from isodb.engine.settings import S
from isodb.engine.step import T, file_name
from isodb.errors import DamageError, InputError
from isodb.schema.calibration import KINDS
from isodb.schema.values import Header
from isodb.store.integrity import DataFiles
from isodb.store.memory import release_memory
from isodb.store.parquet import Location, ResultReader
from isodb.store.tables import no_rows

if TYPE_CHECKING:
    import polars as pl


class Member(NamedTuple):
    """One subject's part in a batch."""

    plan: Plan
    task: Task


class _Fresh(NamedTuple):
    """Rows of a table that a batch has just made."""

    table: pa.Table
    start: int
    stop: int


class Sources:
    """Rows by result id, and what steps have made of them."""

    def __init__(self, steps: Steps, data_files: DataFiles, stored: Mapping[str, Location]) -> None:
        self.steps = steps
        self.stored = stored
        self.prepared_calibrations: dict[tuple[object, ...], object] = {}
        self._fresh: dict[str, _Fresh] = {}
        self._prepared: dict[tuple[str, ...], dict[object, Any]] = {}  # by the results that it is made from
        self._reader = ResultReader(data_files)
        self._versions: dict[str, pa.Table] = {}

    def add(self, results: Sequence[str], rows: pa.Table, lengths: np.ndarray) -> None:
        """Keep results that were just computed, and whose rows lie end to end."""
        stops = np.cumsum(lengths).tolist()
        self._fresh |= {id_: _Fresh(rows, *span) for id_, *span in zip(results, [0, *stops], stops, strict=False)}

    def prepared(self, results: tuple[str, ...]) -> dict[object, Any]:
        """A place for what is made of these results. It lasts while a later step reads them."""
        return self._prepared.setdefault(results, {})

    def keep_only(self, results: Collection[str]) -> None:
        """Let go of the rows of all others."""
        self._fresh = {id_: rows for id_, rows in self._fresh.items() if id_ in results}
        self._prepared = {ids: made for ids, made in self._prepared.items() if ids[0] in results}
        release_memory()

    def location(self, result: str, name: str) -> Location:
        """Where a stored result lies. `name` is for the error if it is lost."""
        if result not in self.stored:
            raise DamageError(f"the stored rows of {name} are lost; run `isodb verify`")
        return self.stored[result]

    def n_rows(self, result: str, name: str) -> int:
        """Of a result that is fresh or stored."""
        return own.stop - own.start if (own := self._fresh.get(result)) else self.location(result, name).n_rows

    def shape(self, table: str, result: str) -> object:
        """The same for results that can be read as one: all have rows or none, and ingested ones the same columns."""
        if result not in self._fresh and result not in self.stored:
            return None
        return self.n_rows(result, table) > 0 and (self.steps.table(table) is not None or self.stored[result].layout)

    def read(self, results: Sequence[str], columns: Sequence[str] | None) -> pa.Table:
        """The rows of results end to end, or only these columns of them."""
        runs: list[_Fresh | list[Location]] = []
        for result in results:
            own, last = self._fresh.get(result), runs[-1] if runs else None
            if own and isinstance(last, _Fresh) and last.table is own.table and last.stop == own.start:
                runs[-1] = _Fresh(own.table, last.start, own.stop)
            elif not own and isinstance(last, list):
                last.append(self.stored[result])
            else:
                runs.append(own or [self.stored[result]])
        parts = [
            self._reader.read_all(run, columns)
            if isinstance(run, list)
            else run.table.select(columns or run.table.column_names)[run.start : run.stop]
            for run in runs
        ]
        return parts[0] if len(parts) == 1 else pa.concat_tables(parts, promote_options="default")

    def version(self, version: str, kind: str) -> pa.Table:
        """The rows of a calibration version, which are kept for the other observations."""
        if version not in self._versions:
            location = self.location(version, f"calibration {kind}")
            self._versions[version] = self._reader.read(location, KINDS[kind].table.names, keep=["tdt"])
        return self._versions[version]


class TaskInputs:
    """The `Inputs` of one task, or of a batch of tasks that are alike."""

    def __init__(self, members: Sequence[Member], sources: Sources) -> None:
        self.members = members
        self.sources = sources
        self._task = members[0].task
        self._step = sources.steps[self._task.step]
        self._settings = self._step.settings(**self._task.parameters)
        self.step = self._task.step
        self.tdts = [plan.tdt for plan, _ in members]
        self.tdt = self.tdts[0]
        self.names = frozenset(self._task.inputs)
        shared = self._task.facts if len(members) == 1 else self._step.batch_by or ()
        self.facts = {name: self._task.facts[name] for name in shared}

    def each(self) -> list["TaskInputs"]:
        """Those of each observation alone."""
        return [TaskInputs([member], self.sources) for member in self.members]

    def fact(self, name: str) -> list[Any]:
        """A declared fact of each observation."""
        return [task.facts[name] for _, task in self.members]

    def settings(self, kind: type[S]) -> S:
        """The settings that went into the result's id, with the defaults of the others."""
        if not isinstance(self._settings, kind):
            raise TypeError(f"the step {self.step} does not declare {kind.__name__}")
        return self._settings

    def _results(self, table: str) -> tuple[str, ...]:
        return tuple([task.inputs[table] for _, task in self.members])

    def has(self, table: str) -> bool:
        """Whether the input exists and has rows."""
        return table in self.names and self.sources.n_rows(self._task.inputs[table], file_name(table, self.tdt)) > 0

    def lengths(self, table: str) -> np.ndarray:
        """How many rows of an input each observation has."""
        results = self._results(table)
        known = self.sources.prepared(results)
        if "lengths" not in known:
            name = file_name(table, self.tdt)
            known["lengths"] = np.array([self.sources.n_rows(result, name) for result in results])
        return cast(np.ndarray, known["lengths"])

    def table(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        """An input's rows, from memory if they have just been computed."""
        if not self.has(table):
            is_derived = self.sources.steps.table(table) is not None
            raise InputError(f"{table if is_derived else file_name(table, self.tdt)} has no records")
        results = self._results(table)
        if self._step.batch_by is None:
            return self.sources.read(results, columns)
        # Several steps read the same columns of a batch, and a loan does once more.
        known = self.sources.prepared(results)
        if columns is None or (absent := [name for name in columns if ("stored", name) not in known]):
            rows = self.sources.read(results, columns and absent)
            known |= {("stored", name): None for name in columns or () if ("stored", name) not in known}
            known |= {
                ("stored", own.name): (own, values) for own, values in zip(rows.schema, rows.columns, strict=True)
            }
            columns = columns or rows.column_names
        found = [own for name in dict.fromkeys(columns) if (own := known["stored", name])]
        return pa.Table.from_arrays([values for _, values in found], schema=pa.schema(field for field, _ in found))

    def frame(self, table: str, columns: Sequence[str] | None = None) -> "pl.DataFrame":
        """An input's rows with their `tdt`, in double precision. It is empty if a derived input has none."""
        import polars as pl

        from isodb.engine.frames import series, tdt_column

        declared = self.sources.steps.table(table)
        known = self.sources.prepared(self._results(table))
        names = columns or (declared.names if declared else self.table(table).column_names)
        if absent := [name for name in names if ("series", name) not in known]:
            rows = no_rows(declared) if declared and not self.has(table) else self.table(table, absent)
            labels = {column.name: column.labels for column in declared.columns} if declared else {}
            known |= {("series", name): series(name, rows[name], labels.get(name, ())) for name in absent}
        if "tdt" not in known:
            known["tdt"] = tdt_column(self.tdts, self.lengths(table))
        return pl.DataFrame([known["tdt"], *(known["series", name] for name in names)])

    def others(self, table: str, columns: Sequence[str] | None = None) -> list[tuple[Mapping[str, Any], pa.Table]]:
        """The facts and rows of each other observation whose table the task reads."""
        others = [other for other in self._task.others if other.table == table]
        return [
            (other.facts, self.sources.read([other.result], columns))
            for other in others
            if self.sources.n_rows(other.result, table)
        ]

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
        if not KINDS[kind].per_observation:
            return pa.concat_tables(self.sources.version(own, kind) for own in self._task.calibrations[kind].versions)
        versions = sorted({version for _, task in self.members for version in task.calibrations[kind].versions})
        tables = [self.sources.version(version, kind) for version in versions]
        own = [table.filter(pc.is_in(table["tdt"], pa.array(self.tdts))) for table in tables]
        return pa.concat_tables(own) if own else no_rows(KINDS[kind].table)

    def uses(self, kind: str) -> bool:
        """Whether the plan chose versions of it."""
        return kind in self._task.calibrations

    def shared(self, table: str, key: object, make: Callable[[], T]) -> T:
        """What `make` gave when a step first asked for this key of these rows."""
        known = self.sources.prepared(self._results(table))
        if key not in known:
            known[key] = make()
        return cast(T, known[key])

    def calibration_as(self, kind: str, make: Callable[[pa.Table], T]) -> T:
        """What `make` gives for a calibration. It is kept, unless the rows are the observations' own."""
        if kind in self._task.lacking or KINDS[kind].per_observation:
            return make(self.calibration(kind))
        known = self.sources.prepared_calibrations
        key = (kind, make, *self._task.calibrations[kind].versions)
        if key not in known:
            known[key] = make(self.calibration(kind))
        return cast(T, known[key])
