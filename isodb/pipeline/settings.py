"""How a step's settings are declared, and how a calibration set's values fill them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple, TypeVar, get_args

Value = bool | int | float | str
Parameters = Mapping[str, Mapping[str, Value]]  # settings as sets store them: by step, then by name

_V = TypeVar("_V", bound=Value)


@dataclass(frozen=True)
class StepSettings:
    """The base of each step's settings. Every field is made by `setting`, and a `Literal` type lists its choices."""


S = TypeVar("S", bound=StepSettings)


def setting(default: _V, meaning: str, *, unit: str = "", minimum: float | None = None, in_recipe: bool = True) -> _V:
    """One field of a step's settings.

    `in_recipe` is False for one that only decides whether the step runs, and so is no part of a result's id.
    """
    details = {"meaning": meaning, "unit": unit, "minimum": minimum, "in_recipe": in_recipe}
    return field(default=default, metadata=details)


@dataclass(frozen=True)
class Switched(StepSettings):
    """The settings of a step that a set switches on or off."""

    apply: bool = setting(False, "Run this step", in_recipe=False)


class Parameter(NamedTuple):
    """What the check of TOML files and the manual need to know of one setting."""

    default: Value
    choices: tuple[str, ...]  # none if any value of the default's type will do
    meaning: str
    unit: str
    minimum: float | None
    in_recipe: bool


def parameters_of(kind: type[StepSettings]) -> dict[str, Parameter]:
    """The fields of a class of settings, by name."""
    defaults = kind()
    return {
        own.name: Parameter(getattr(defaults, own.name), get_args(own.type), **own.metadata) for own in fields(kind)
    }


class SetSettings:
    """The settings of all steps, as one calibration set has them."""

    def __init__(self, by_class: Mapping[type[StepSettings], StepSettings]) -> None:
        self._by_class = by_class

    def of(self, kind: type[S]) -> S:
        """Those of the step that declares this class."""
        found = self._by_class[kind]
        assert isinstance(found, kind)
        return found
