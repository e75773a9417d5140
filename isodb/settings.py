"""NAME=VALUE settings, as the fields of a dataclass."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from isodb.errors import UsageError

Settings = Mapping[str, object]
_T = TypeVar("_T")
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def _typed(name: str, value: object, kind: type) -> Any:
    text = str(value).strip()
    try:
        typed = {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
        if kind is not float or math.isfinite(typed):
            return typed
    except (KeyError, ValueError):
        pass
    raise UsageError(f"{name} must be {_WANTED[kind]}, not {value!r}")


def with_settings(defaults: _T, given: Settings, whose: str) -> _T:
    """A copy of a dataclass, with the given values for its fields that are flags, numbers or text."""
    own: Any = defaults
    known = {field.name: value for field in fields(own) if type(value := getattr(own, field.name)) in _WANTED}
    for name in given.keys() - known.keys():
        listed = ", ".join(f"{key}={value}" for key, value in known.items())
        raise UsageError(f"{whose} has no setting {name!r}; it has {listed or 'none'}")
    return replace(own, **{name: _typed(name, value, type(known[name])) for name, value in given.items()})
