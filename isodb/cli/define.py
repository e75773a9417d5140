"""The command for users' own tables in SQL."""

from pathlib import Path
from typing import Annotated

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, Format, FormatOption, say
from isodb.errors import UsageError


def define(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Of the table's view.")] = None,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE.sql]", help="One SELECT statement.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    drop: Annotated[bool, typer.Option("--drop", help="Remove the table NAME.")] = False,
    form: FormatOption = Format.table,
) -> None:
    """Add a table of your own, which `process` keeps up to date. Without a name, list them."""
    opened = common.open_archive(archive)
    if name is None and not drop:
        common.print_result(opened.definitions(), form)
    elif name is not None and drop:
        opened.undefine(name)
        say(f"Dropped {name}")
    elif name is not None and file is not None:
        opened.define(name, file)
    else:
        raise UsageError("give NAME FILE.sql, or NAME --drop")
