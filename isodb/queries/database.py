"""An archive's views and macros as a file for plain DuckDB."""

from collections.abc import Callable
from pathlib import Path
from string import Template

import duckdb

from isodb.errors import UsageError
from isodb.output.saving import draft_of
from isodb.queries import scripts, sets
from isodb.queries.running import sql_errors
from isodb.queries.views import Views
from isodb.store.catalogue import READER_LOCK, Catalogue, read_manifest
from isodb.store.disk import locked
from isodb.store.sql import literal


def _choice_of_set(views: Views) -> str:
    """The statement that defines `isodb_set()`, which stands in for `sets.chosen` where no code of ours runs."""
    names = [name for name in (*views.all, *scripts.folder("macros")) if views.holds_sets(name)]
    values = {"usual": literal(sets.usual(views.catalogue)), "views": literal("|".join(names))}
    return Template(scripts.folder("reports")["set_of_query"].sql).safe_substitute(values)


def export(root: Path, path: Path, overwrite: bool, prepare: Callable[[Catalogue], None]) -> None:
    """Each write replaces the catalogue's files, so it is copied, for `prepare` to amend. The rows stay in place."""
    read_manifest(root)
    with (
        draft_of(path, overwrite) as draft,
        locked(root / READER_LOCK, shared=True),
        sql_errors(root),
        duckdb.connect(draft.absolute(), config={"autoinstall_known_extensions": False}) as connection,
    ):
        connection.begin()
        catalogue = Catalogue(root, connection, editable=True)
        prepare(catalogue)
        views = Views(catalogue, checks_itself=True)
        if path.name.partition(".")[0].lower() in ("catalogue", *map(str.lower, views.schemas)):
            raise UsageError(f"{path}: DuckDB would confuse this name with that of a schema; choose another")
        views.check(" ".join(views.all))
        connection.execute(_choice_of_set(views))
        views.shown_sql = "(SELECT isodb_set())"
        views.define_all()
        views.define_schemas()
        connection.commit()
