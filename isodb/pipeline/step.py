"""How a step is declared, and what its function receives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

from isodb.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Observation = Mapping[str, Any]  # a row of the `observations` view
Value = bool | int | float | str
Parameters = Mapping[str, Mapping[str, Value]]  # by step, then by name
Outputs = dict[str, dict[str, Any]]  # by table, then by column


@dataclass(frozen=True)
class Parameter:
    """A setting of a step. Its type is that of its default."""

    default: Value
    meaning: str
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    in_recipe: bool = True  # False if it only decides whether the step runs


class World(Protocol):
    """The rest of the archive, as a step that reads other observations may see it while it is planned."""

    def observations(self, like: Observation, revolution: int | None = None) -> Sequence[Observation]:
        """Those of the same instrument, and simulated if and only if this one is."""

    def observation(self, like: Observation, tdt: str) -> Observation | None: ...

    def mission(self, like: Observation) -> Observation:
        """The subject of the steps that sum up all of those."""

    def has(self, other: Observation, table: str) -> bool:
        """Whether an earlier step gives it this table."""

    def rows(self, kind: str, tdt: str) -> list[dict[str, Any]]:
        """An observation's rows of a calibration kind that names observations."""


# From the observation and the step's parameters: which tables of which others it reads.
Others = Callable[[Observation, World, Mapping[str, Value]], Iterable[tuple[Observation, str]]]


def linked(kind: str, *tables: str) -> Others:
    """Those of these tables that the observations have which a kind's column `other_tdt` names."""

    def choose(observation: Observation, world: World, _: Mapping[str, Value]) -> Iterable[tuple[Observation, str]]:
        for tdt in sorted(
            {row["other_tdt"] for row in world.rows(kind, observation["tdt"])} - {None, observation["tdt"]}
        ):
            if (other := world.observation(observation, tdt)) is None:
                raise InputError(f"calibration {kind} names {tdt}, but the archive has no such observation of its sort")
            if not (found := [table for table in tables if world.has(other, table)]):
                raise InputError(f"calibration {kind} names {tdt}, which has no {' or '.join(tables)}")
            yield from ((other, table) for table in found)

    return choose


def _always(observation: Observation, tables: frozenset[str], parameters: Parameters) -> bool:
    return True


@dataclass(frozen=True)
class Step:
    """One function from an observation's tables to others.

    Everything that the function may look at is named here, because a result's id is made from it.
    Raise `version` whenever the same inputs would give other output.
    """

    name: str
    version: int
    instrument: str
    function: str  # "module:name", imported only to compute, so that planning needs no compiler
    inputs: tuple[str, ...]  # "a|b" takes all of those that exist, and needs one
    outputs: tuple[str, ...]
    optional_inputs: tuple[str, ...] = ()
    facts: tuple[str, ...] = ()  # columns of `observations`
    calibrations: tuple[str, ...] = ()
    calibrations_if: Mapping[str, tuple[str, Value]] = field(default_factory=dict)  # needed if a parameter has a value
    calibrations_if_asked: tuple[str, ...] = ()  # only the data tell; a missing one is an error when it is read
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    applies: Callable[[Observation, frozenset[str], Parameters], bool] = _always
    only_if_named: str = ""  # a calibration kind: it runs for the observations that have rows there
    others: Others | None = None
    other_facts: tuple[str, ...] = ()  # columns of `observations` that it reads of those
    # Besides observations, a step may work on an instrument's whole mission, or on each ingested spectrum.
    scope: Literal["observation", "mission", "spectrum"] = "observation"
    final: bool = False  # a chain may end here, as it may at its instrument's last step


class Inputs(Protocol):
    """What a step's function gets: only what the step declares."""

    tdt: str
    facts: Mapping[str, Any]
    parameters: Mapping[str, Any]
    names: frozenset[str]  # of the inputs that exist, with rows or without

    def has(self, table: str) -> bool:
        """Whether the input exists and has rows."""

    def table(self, table: str, columns: Sequence[str] | None = None) -> "pa.Table": ...

    def others(self, table: str, columns: Sequence[str] | None = None) -> list[tuple[Mapping[str, Any], "pa.Table"]]:
        """The `tdt` and declared facts of each other observation that has rows of this table, and those rows."""

    def header(self, code: str) -> dict[str, Any]:
        """The keywords of a file's headers, which the step declares as the input `headers_<code>`."""

    def calibration(self, kind: str) -> "pa.Table":
        """The rows in force for this observation, in the order of the kind's key."""


def file_name(table: str, tdt: str) -> str:
    """The archive's name for the file behind a raw table."""
    return table.removeprefix("raw_").removeprefix("headers_").upper() + tdt
