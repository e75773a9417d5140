"""Step parameters: their defaults, and checks of those that a set gives."""

import math
from collections.abc import Mapping
from typing import Any

from isodb.errors import InputError
from isodb.pipeline import STEPS
from isodb.pipeline.settings import Parameter, Parameters, SetSettings, Value


def merged(*layers: Parameters) -> dict[str, dict[str, Value]]:
    """Later layers win, parameter by parameter."""
    result: dict[str, dict[str, Value]] = {}
    for layer in layers:
        for step, values in layer.items():
            result.setdefault(step, {}).update(values)
    return result


def defaults() -> Parameters:
    """The default of every setting, by step and name."""
    return {step.name: {name: given.default for name, given in step.parameters.items()} for step in STEPS.values()}


def settings_of(given: Parameters) -> SetSettings:
    """Each step's settings: its defaults, but for the values that a set gives."""
    return SetSettings({step.settings: step.settings(**given.get(step.name, {})) for step in STEPS.values()})


def _value(name: str, parameter: Parameter, value: Any) -> Value:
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


def checked(given: Mapping[str, Any]) -> Parameters:
    """Refuse unknown steps, unknown parameters and wrong values: a misspelt one would be silently ignored."""
    result: dict[str, dict[str, Value]] = {}
    for step, values in given.items():
        if step not in STEPS or not isinstance(values, Mapping):
            raise InputError(f"[{step}] is not a step; the steps are {', '.join(STEPS)}")
        known = STEPS[step].parameters
        for name, value in values.items():
            if name not in known:
                raise InputError(f"{step} has no parameter {name!r}; it has {', '.join(known)}")
            result.setdefault(step, {})[name] = _value(f"{step}.{name}", known[name], value)
    return result
