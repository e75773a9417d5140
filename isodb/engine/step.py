"""How a step is declared, and what its function receives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeVar

from isodb.engine.settings import Parameter, S, SetSettings, StepSettings, Switched, parameters_of
from isodb.errors import InputError
from isodb.schema.columns import Table
from isodb.schema.values import Columns, Header, Row

if TYPE_CHECKING:
    import numpy as np
    import polars as pl
    import pyarrow as pa

T = TypeVar("T")

Observation = Mapping[str, Any]  # a row of the `observations` view
# By table: a frame, or columns by name. Those of a batch have `tdt`, as text or as places among `Inputs.tdts`.
Outputs = Mapping[str, "Columns | pl.DataFrame"]


class AnyOf:
    """An input that several tables can supply. The step needs one of them, and gets all that exist."""

    def __init__(self, *tables: str) -> None:
        self.tables = tables


class World(Protocol):
    """The rest of the archive, as a step that reads other observations may see it while it is planned."""

    def observations(self, like: Observation, revolution: int | None = None) -> Sequence[Observation]:
        """Those of the same instrument, and simulated if and only if this one is."""

    def observation(self, like: Observation, tdt: str) -> Observation | None:
        """The one of those with this TDT; None if there is none."""

    def mission(self, like: Observation) -> Observation:
        """The subject of the steps that sum up all of those."""

    def has(self, other: Observation, table: str) -> bool:
        """Whether an earlier step gives it this table."""

    def rows(self, kind: str, tdt: str) -> list[Row]:
        """An observation's rows of a calibration kind that names observations."""


# From the observation and the set's settings: which tables of which others it reads.
Others = Callable[[Observation, World, SetSettings], Iterable[tuple[Observation, str]]]


def linked(kind: str, *tables: str) -> Others:
    """Those of these tables that the observations have which a kind's column `other_tdt` names."""

    def choose(observation: Observation, world: World, _: SetSettings) -> Iterable[tuple[Observation, str]]:
        for tdt in sorted(
            {row["other_tdt"] for row in world.rows(kind, observation["tdt"])} - {None, observation["tdt"]}
        ):
            if (other := world.observation(observation, tdt)) is None:
                raise InputError(f"calibration {kind} names {tdt}, but the archive has no such observation of its sort")
            if not (found := [table for table in tables if world.has(other, table)]):
                raise InputError(f"calibration {kind} names {tdt}, which has no {' or '.join(tables)}")
            yield from ((other, table) for table in found)

    return choose


class Situation(NamedTuple):
    """What decides whether a step applies to an observation."""

    observation: Observation
    tables: frozenset[str]  # that were ingested, or that earlier steps make
    settings: SetSettings
    is_published: bool  # the set is the built-in one, which starts from ESA's finished products where it can
    has_calibration: Callable[[str], bool]  # whether the set has this kind for the observation

    def has_any(self, tables: Iterable[str]) -> bool:
        """Whether the observation has one of these tables."""
        return not self.tables.isdisjoint(tables)


Condition = Callable[[Situation], bool]


def having(*tables: str, aots: tuple[str, ...] | None = None, switched: type[Switched] | None = None) -> Condition:
    """Subjects with these tables, of these AOTs, and only if `apply` is true in the `switched` settings."""

    def applies(situation: Situation) -> bool:
        if switched is not None and not situation.settings.of(switched).apply:
            return False
        return situation.tables.issuperset(tables) and (aots is None or situation.observation["aot"] in aots)

    return applies


class Wanted(NamedTuple):
    """Rows of a calibration kind that an observation's data will call for."""

    kind: str
    keys: Mapping[str, object]  # values of key columns, such as the detector


@dataclass(frozen=True)
class Step:
    """One function from the tables of an observation, or of a batch of them, to others.

    Everything that the function may look at is named here, because a result's id is made from it.
    Raise `version` whenever the same inputs would give other output.
    """

    name: str
    version: int
    instrument: str
    function: str  # "module:name", imported only to compute, so that planning needs no compiler
    inputs: tuple[str | AnyOf, ...]
    outputs: tuple[str, ...] = ()
    tables: tuple[Table, ...] = ()  # in place of `outputs`, for a step of another package: their declarations
    optional_inputs: tuple[str, ...] = ()
    facts: tuple[str, ...] = ()  # columns of `observations`
    calibrations: tuple[str, ...] = ()
    # Kinds that are needed with some settings only, each with the test of those.
    calibrations_if: Mapping[str, Callable[[SetSettings], bool]] = field(default_factory=dict)
    calibrations_if_asked: tuple[str, ...] = ()  # only the data tell; a missing one is an error when it is read
    settings: type[StepSettings] = StepSettings  # a class of its own, if it has any
    applies: Condition | None = None  # by default, wherever its inputs are
    # Given, the function takes a batch of observations that agree in these of its facts. No result may depend on which.
    batch_by: tuple[str, ...] | None = None
    only_if_named: str = ""  # a calibration kind: it runs for the observations that have rows there
    others: Others | None = None
    other_facts: tuple[str, ...] = ()  # columns of `observations` that it reads of those
    # Besides observations, a step may work on an instrument's whole mission, or on each ingested spectrum.
    scope: Literal["observation", "mission", "spectrum"] = "observation"
    final: bool = False  # a chain may end here
    aside: bool = False  # it reads ingested files only, and its failure stops no later step
    note: str = ""  # what `process` tells the user of the observations that took this step
    # "module:name" of a function from the step's inputs and the set's settings to a list of `Wanted`. It tells
    # `cal needs` which `calibrations_if_asked` this step and the later ones will ask for.
    foresee: str = ""

    def __post_init__(self) -> None:
        if not self.outputs:
            object.__setattr__(self, "outputs", tuple(table.name for table in self.tables))

    def applies_to(self, situation: Situation) -> bool:
        """Whether it runs for a subject."""
        return self.applies(situation) if self.applies else all(map(situation.has_any, self.needed_inputs))

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The description of each of its settings, by name."""
        return parameters_of(self.settings)

    @cached_property
    def needed_inputs(self) -> list[tuple[str, ...]]:
        """For each of `inputs`, the tables that can supply it."""
        return [entry.tables if isinstance(entry, AnyOf) else (entry,) for entry in self.inputs]

    @cached_property
    def all_inputs(self) -> list[str]:
        """Every table of the observation that it may read."""
        return [*(table for tables in self.needed_inputs for table in tables), *self.optional_inputs]


class Inputs(Protocol):
    """What a step's function gets: only what the step declares, of one observation or of a batch.

    The observations of a batch have the same settings, calibration versions and inputs, and files of the same columns.
    """

    step: str
    tdts: list[str]
    tdt: str  # the first, for messages: a batch that fails is taken apart until the observation is alone
    facts: dict[str, Any]  # of a batch, only those of `batch_by`
    names: frozenset[str]  # of the inputs that exist, with rows or without

    def each(self) -> Sequence["Inputs"]:
        """Those of each observation alone."""

    def fact(self, name: str) -> list[Any]:
        """A declared fact of each observation."""

    def settings(self, kind: type[S]) -> S:
        """The step's settings. `kind` is the class that it declares, or a base of that."""

    def has(self, table: str) -> bool:
        """Whether the input exists and has rows."""

    def table(self, table: str, columns: Sequence[str] | None = None) -> "pa.Table":
        """An input's rows as they are stored, or only these columns of them. Raises InputError if it has none."""

    def frame(self, table: str, columns: Sequence[str] | None = None) -> "pl.DataFrame":
        """Likewise with their `tdt`, in double precision and with labels as enums. It may be empty."""

    def lengths(self, table: str) -> "np.ndarray":
        """How many of those rows each observation has, in turn."""

    def others(self, table: str, columns: Sequence[str] | None = None) -> list[tuple[Mapping[str, Any], "pa.Table"]]:
        """The `tdt` and declared facts of each other observation that has rows of this table, and those rows."""

    def header(self, code: str) -> Header:
        """The keywords of a file's headers, which the step declares as the input `headers_<code>`."""

    def uses(self, kind: str) -> bool:
        """Whether one of the step's `calibrations_if` or `calibrations_if_asked` has been chosen for it."""

    def calibration(self, kind: str) -> "pa.Table":
        """The rows in force, in the order of the kind's key."""

    def shared(self, table: str, key: object, make: Callable[[], T]) -> T:
        """What `make` gave when a step first asked for this key of an input's rows. Nobody may change it."""

    def calibration_as(self, kind: str, make: Callable[["pa.Table"], T]) -> T:
        """What `make` gives for a calibration. The observations that have the same rows share it."""


def file_name(table: str, tdt: str) -> str:
    """The archive's name for the file behind a raw table."""
    return table.removeprefix("raw_").removeprefix("headers_").partition("_")[0].upper() + tdt
