"""How a step is declared, and what its function receives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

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
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    applies: Callable[[Observation, frozenset[str], Parameters], bool] = _always


class Inputs(Protocol):
    """What a step's function gets: only what the step declares."""

    tdt: str
    facts: Mapping[str, Any]
    parameters: Mapping[str, Any]

    def has(self, table: str) -> bool:
        """Whether the input exists and has rows."""

    def table(self, table: str, columns: Sequence[str] | None = None) -> "pa.Table": ...

    def header(self, code: str) -> dict[str, Any]:
        """The keywords of a file's headers, which the step declares as the input `headers_<code>`."""

    def calibration(self, kind: str) -> "pa.Table":
        """The rows in force for this observation, in the order of the kind's key."""


def file_name(table: str, tdt: str) -> str:
    """The archive's name for the file behind a raw table."""
    return table.removeprefix("raw_").removeprefix("headers_").upper() + tdt
