"""How a step's settings are declared, and how a calibration set's values fill them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar, get_args

from isodb.errors import InputError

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


def merged(*layers: Parameters) -> dict[str, dict[str, Value]]:
    """Later layers win, parameter by parameter."""
    result: dict[str, dict[str, Value]] = {}
    for layer in layers:
        for step, values in layer.items():
            result.setdefault(step, {}).update(values)
    return result


def checked_value(name: str, parameter: Parameter, value: Any) -> Value:
    """A value that a user gave, in the setting's type. Raises InputError if the setting cannot take it."""
    kind = type(parameter.default)
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
        wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}[kind]
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    if parameter.choices and value not in parameter.choices:
        raise InputError(f"{name} must be one of {', '.join(parameter.choices)}, not {value!r}")
    if parameter.minimum is not None and value < parameter.minimum:  # type: ignore[operator]
        raise InputError(f"{name} must be at least {parameter.minimum}, not {value!r}")
    return value
