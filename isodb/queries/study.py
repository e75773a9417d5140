"""Running a study: one of the package's, or the user's own .sql file."""

from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from isodb.errors import UsageError
from isodb.files.text import read_text
from isodb.queries import scripts
from isodb.queries.running import run
from isodb.queries.scripts import Script
from isodb.queries.views import STUDIES, Views, parameters_under
from isodb.store.sql import identifier


def find(name: str) -> Script:
    if name in STUDIES:
        return scripts.folder("studies")[name]
    if not name.lower().endswith(".sql"):
        raise UsageError(f"no study {name!r}; `isodb study` lists them, and a file of your own ends in .sql")
    return scripts.parse(name, read_text(Path(name)))


def query_of(script: Script) -> str:
    return f"FROM {script.name}" if script.name in STUDIES else script.sql


def listing() -> pa.Table:
    def parameters(name: str) -> str:
        return " ".join(f"{key}={given.default or '?'}" for key, given in parameters_under(name).items())

    titles = [scripts.folder("studies")[name].title for name in STUDIES]
    return pa.table({"study": list(STUDIES), "what": titles, "parameters": list(map(parameters, STUDIES))})


def prepare(views: Views, script: Script, given: Mapping[str, object]) -> None:
    """Give the study's parameters, and those of the views under it, their values."""
    known = parameters_under(query_of(script)) | script.parameters
    for name in given.keys() - known.keys():
        raise UsageError(f"{script.name} has no parameter {name!r}; it has {', '.join(known) or 'none'}")
    for name, parameter in known.items():
        if (value := given.get(name, parameter.default)) is None:
            raise UsageError(f"{script.name} needs --set {name}=VALUE: {parameter.meaning}")
        views.catalogue.connection.execute(f"SET VARIABLE {identifier(name)} = ?", [scripts.typed(value)])


def fetch(views: Views, query: str, cal_set: str | None) -> pa.Table:
    """A query's rows for one set, or for all. Rows of no set, such as an ingested spectrum's, belong to each."""
    table = run(views, query).read_all()
    if cal_set is None or table.column_names.count("cal_set") != 1:
        return table
    return table.filter(pc.equal(table["cal_set"].cast(pa.string()), cal_set).fill_null(True))
