"""An archive's views and macros as a file for plain DuckDB."""

from pathlib import Path

import duckdb

from isodb.errors import UsageError
from isodb.output.saving import draft_of
from isodb.queries.running import sql_errors
from isodb.queries.views import Views
from isodb.store.catalogue import READER_LOCK, Catalogue, read_manifest
from isodb.store.disk import locked


def export(root: Path, path: Path, overwrite: bool) -> None:
    """The catalogue is copied, since each write replaces its files. The rows stay where they are."""
    if path.name.partition(".")[0].lower() == "catalogue":
        raise UsageError(f"{path}: DuckDB would confuse this name with that of a schema; choose another")
    read_manifest(root)
    with (
        draft_of(path, overwrite) as draft,
        locked(root / READER_LOCK, shared=True),
        sql_errors(root),
        duckdb.connect(draft.absolute(), config={"autoinstall_known_extensions": False}) as connection,
    ):
        connection.begin()
        Views(Catalogue(root, connection, editable=True)).define_all()
        connection.commit()
