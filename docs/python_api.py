"""The page of the Python API, from the signatures and docstrings."""

import dataclasses
import inspect
import re

import isodb
from isodb.caldb.sets import CalibrationReport
from isodb.engine.run import Failure, PlannedStep, ProcessReport
from isodb.files.sources import FileFailure
from isodb.ingest.report import IngestReport
from isodb.queries.explain import Provenance, Status
from isodb.queries.scripts import Parameter, Script
from isodb.simulate import simulate
from isodb.store.maintenance import Cleanup, Problem

REPORTS = (
    IngestReport,
    CalibrationReport,
    FileFailure,
    ProcessReport,
    Failure,
    PlannedStep,
    Status,
    Provenance,
    Script,
    Parameter,
    Problem,
    Cleanup,
)
ERRORS = (isodb.IsodbError, isodb.UsageError, isodb.InputError, isodb.StoreError)
INTRODUCTION = """Each command is one method of `isodb.Archive`; [Queries](queries.md#python) has an example.
A path may be text or a `Path`. `cal` names a calibration set, and is the archive's default set if left out.
`settings` are what `--set` gives on the command line. `progress` is called with the number done and the total.
Messages go to the logger `isodb`."""


def returned(function):
    """The name of the type that a function returns, without its module."""
    annotation = inspect.signature(function).return_annotation
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return re.sub(r"(\w+\.)+", "", text)


def call(function):
    """A function's arguments with their defaults."""
    arguments = inspect.signature(function).parameters.values()
    plain = [given.replace(annotation=given.empty) for given in arguments if given.name != "self"]
    return f"{function.__name__}{inspect.Signature(plain)} -> {returned(function)}"


def entry(member):
    function = member.fget if isinstance(member, property) else member
    usage = function.__name__ if isinstance(member, property) else call(function)
    return f"### `{function.__name__}`\n\n```text\n{usage}\n```\n\n{inspect.getdoc(function)}"


def members(kind):
    return [entry(member) for name, member in inspect.getmembers(kind) if not name.startswith("_")]


def report(kind):
    names = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    attributes = ", ".join(f"`{name}`" for name in names)
    return f"### `{kind.__name__}`\n\n{inspect.getdoc(kind)}\n\nIts attributes are {attributes}."


def page(note):
    parts = ["# Python API", note, INTRODUCTION]
    parts += ["## Archive", '```text\nArchive(path="iso-archive")\n```', inspect.getdoc(isodb.Archive)]
    parts += members(isodb.Archive)
    parts += ["## Result", inspect.getdoc(isodb.Result), *members(isodb.Result)]
    parts += ["## Reports", "Methods return these. Their attributes are public; the modules that define them are not."]
    parts += map(report, REPORTS)
    parts += ["## Errors", "\n".join(f"- `isodb.{error.__name__}`: {inspect.getdoc(error)}" for error in ERRORS)]
    parts += ["## The simulator", "It is imported with `from isodb.simulate import simulate`.", entry(simulate)]
    return "\n\n".join(parts) + "\n"
