"""`isodb study` and `isodb report`."""

from pathlib import Path
from typing import Annotated

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, CalOption, Format, FormatOption, SettingsOption


def study(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A study, or a .sql file of your own.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    all_sets: Annotated[bool, typer.Option("--all-sets", help="Show every calibration set.")] = False,
    settings: SettingsOption = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also save the study's plot.")] = None,
    show_sql: Annotated[bool, typer.Option("--show-sql", help="Only print the study's SQL.")] = False,
    form: FormatOption = Format.table,
    output: common.OutputOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Run a study across the archive. Without a name, list them."""
    opened = common.open_archive(archive)
    if name is None:
        common.print_result(opened.studies(), form, output, overwrite)
    elif show_sql:
        print(opened.study_sql(name), end="")
    else:
        given = common.named(settings)
        result = opened.study(name, cal=cal, all_sets=all_sets, parameters=given, plot=plot, overwrite=overwrite)
        common.print_result(result, form, output, overwrite)
        if plot:
            common.say(f"Wrote {plot}")


def report(
    own: Annotated[list[Path] | None, typer.Argument(metavar="[FILE.sql]...", help="Studies of your own.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write.")] = Path("report.html"),
    overwrite: common.OverwriteOption = False,
) -> None:
    """Write one HTML page: the archive's contents, its failures, and each study's plot, table and SQL."""
    common.open_archive(archive).report(output, cal=cal, studies=own or (), overwrite=overwrite)
    print(output)
