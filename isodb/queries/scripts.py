"""A .sql file and what its opening comments say: a title, a description, parameters, a plot, and why it is empty."""

import re
from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from itertools import takewhile

from isodb.errors import UsageError
from isodb.queries.definitions import ARCHIVE

_PARAMETER = re.compile(r"parameter:\s*(\w+)\s*=\s*([^:]*?)\s*(?::\s*(.*))?")
_EMPTY = re.compile(r"empty(?: unless (.*?))?: (.*)")
_SCOPE = re.compile(r"(?i)scope\s*[:=]\s*(.*)")
_UNIT = re.compile(r"(?i)unit:\s*(\w+)\s*=\s*(.*)")
_PLOT_KEYS = ("x", "y", "error", "colour", "panels", "log")


@dataclass(frozen=True)
class Parameter:
    """A variable of a study, which --set gives a value."""

    default: str | None  # None if it must be given
    meaning: str


@dataclass
class Script:
    """A .sql file, with what its opening comments say."""

    name: str
    sql: str
    title: str = ""
    description: str = ""
    parameters: dict[str, Parameter] = field(default_factory=dict)
    plot: dict[str, str] = field(default_factory=dict)
    scope: str = ARCHIVE  # of a definition
    units: dict[str, str] = field(default_factory=dict)  # of its columns, where the query does not pass them on
    # Why it may have no rows. Each reason holds if the query beside it has none either, or if there is no query.
    reasons: list[tuple[str | None, str]] = field(default_factory=list)


def parse(name: str, sql: str) -> Script:
    """A script from its text. The opening comments give its title, parameters, plot and reasons to be empty."""
    script, prose = Script(name, sql), []
    for line in takewhile(lambda line: line.startswith("--"), filter(None, map(str.strip, sql.splitlines()))):
        line = line.removeprefix("--").strip()
        if match := _PARAMETER.fullmatch(line):
            script.parameters[match[1]] = Parameter(match[2] or None, match[3] or "")
        elif match := _EMPTY.fullmatch(line):
            script.reasons.append((match[1], match[2]))
        elif match := _UNIT.fullmatch(line):
            script.units[match[1].lower()] = match[2]
        elif match := _SCOPE.fullmatch(line):
            script.scope = match[1].lower()
        elif line.startswith("plot:"):
            script.plot = dict(word.partition("=")[::2] for word in line.split()[1:])
            if not {"x", "y"} <= script.plot.keys() <= set(_PLOT_KEYS):
                raise UsageError(f"{name}: its plot line needs x= and y=, and knows {', '.join(_PLOT_KEYS)}")
        else:
            prose.append(line)
    script.title = "".join(prose[:1]) or name
    script.description = " ".join(prose[1:])
    return script


@cache
def folder(name: str) -> dict[str, Script]:
    """The scripts of one of this package's folders, by name."""
    files = (file for file in resources.files(__package__).joinpath(name).iterdir() if file.name.endswith(".sql"))
    return {file.name[:-4]: parse(file.name[:-4], file.read_text(encoding="utf-8")) for file in files}


def typed(value: object) -> object:
    """A parameter's value: a number if it reads as one."""
    if isinstance(value, str):
        for kind in (int, float):
            try:
                return kind(value)
            except ValueError:
                continue
    return value
