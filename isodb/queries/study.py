"""Running a study: one of the package's, or the user's own .sql file."""

from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa

from isodb.errors import UsageError
from isodb.files.text import read_text
from isodb.queries import scripts
from isodb.queries.running import run
from isodb.queries.scripts import Parameter, Script
from isodb.queries.views import STUDIES, Views, parameters_under
from isodb.store.sql import identifier


def find(name: str) -> Script:
    """The built-in study of this name, or the user's file if the name ends in .sql."""
    if name in STUDIES:
        return scripts.folder("studies")[name]
    if not name.lower().endswith(".sql"):
        raise UsageError(f"no study {name!r}; `isodb study` lists them, and a file of your own ends in .sql")
    return scripts.parse(name, read_text(Path(name)))


def query_of(script: Script) -> str:
    """The query that gives a study's rows: its view, or a user's own SQL."""
    return f"FROM {script.name}" if script.name in STUDIES else script.sql


def listing() -> pa.Table:
    """A row for each built-in study, with its title and its parameters' defaults."""

    def parameters(name: str) -> str:
        return " ".join(f"{key}={given.default or '?'}" for key, given in parameters_under(name).items())

    titles = [scripts.folder("studies")[name].title for name in STUDIES]
    return pa.table({"study": list(STUDIES), "what": titles, "parameters": list(map(parameters, STUDIES))})


def parameters_of(script: Script) -> dict[str, Parameter]:
    """A study's own parameters, and those of the views under it."""
    return parameters_under(query_of(script)) | script.parameters


def prepare(views: Views, script: Script, given: Mapping[str, object]) -> None:
    """Give the study's parameters, and those of the views under it, their values."""
    known = parameters_of(script)
    for name in given.keys() - known.keys():
        raise UsageError(f"{script.name} has no parameter {name!r}; it has {', '.join(known) or 'none'}")
    for name, parameter in known.items():
        if (value := given.get(name, parameter.default)) is None:
            raise UsageError(f"{script.name} needs --set {name}=VALUE: {parameter.meaning}")
        views.catalogue.connection.execute(f"SET VARIABLE {identifier(name)} = ?", [scripts.typed(value)])


def fetch(views: Views, script: Script, cal_set: str | None) -> pa.Table:
    """A study's rows for one set, or for all. Without --cal, a user's own SQL gets the sets it asks for."""
    views.show(cal_set)
    return run(views, query_of(script), is_users=cal_set is not None and script.name not in STUDIES).read_all()


def why_empty(views: Views, script: Script, cal_set: str | None) -> str | None:
    """Why the study that was just fetched has no rows, and what to do; None if its file gives no reason."""
    catalogue = views.catalogue
    is_processed = cal_set is None or catalogue.has_results(cal_set)
    if script.reasons and script.name != "cone_search" and not is_processed:
        if failed := catalogue.values("SELECT count(*) FROM catalogue.failures WHERE cal_set = ?", [cal_set])[0]:
            return f"{failed} observations failed in set {cal_set!r}; see `isodb status` and `isodb cal needs`"
        if catalogue.values("SELECT 1 FROM catalogue.files LIMIT 1"):
            return f"set {cal_set!r} has no results; run `isodb process`"
    for query, reason in script.reasons:
        if query is None or not len(run(views, query).read_all()):
            return reason
    return None
