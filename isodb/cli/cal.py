"""`isodb cal`, and masks."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, CalOption, Format, FormatOption, TdtArgument, say
from isodb.errors import UsageError
from isodb.files.text import read_text

if TYPE_CHECKING:
    from isodb.caldb.sets import CalibrationReport

app = typer.Typer(help="Import, inspect and derive calibration sets.", no_args_is_help=True, rich_markup_mode=None)

SetArgument = Annotated[str, typer.Argument(metavar="SET", help="Calibration set.")]
OptionalSet = Annotated[str | None, typer.Argument(metavar="[SET]", help="Calibration set.")]
RevolutionsOption = Annotated[str, typer.Option(metavar="FIRST-LAST", help="Valid for these revolutions only.")]
ReplaceOption = Annotated[bool, typer.Option("--replace", help="Drop the set's own versions that these overlap.")]


def _revolutions(text: str) -> tuple[int | None, int | None]:
    match = re.fullmatch(r"(\d{0,3})(?:[-:](\d{0,3}))?", text)
    if not match or (match[1] and match[2] and int(match[1]) > int(match[2])):
        raise UsageError("--revolutions takes a range such as 346-875, or 346- to leave its end open")
    first, last = match[1], match[1] if match[2] is None else match[2]
    return int(first) if first else None, int(last) if last else None


def _print(report: "CalibrationReport") -> None:
    for line in report.added:
        print(f"added {line}")
    say(
        f"Set {report.cal_set!r}: {len(report.added)} added, {len(report.unchanged)} already there; "
        f"files: {len(report.skipped)} skipped, {len(report.failed)} failed"
    )
    common.finish(report.failed)


@app.command("import")
def import_(
    cal_set: SetArgument,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="FITS, CSV, ECSV, Parquet or TOML; folders.")],
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    base: Annotated[str | None, typer.Option(metavar="SET", help="What a new set builds on, if not published.")] = None,
    kind: Annotated[str | None, typer.Option(help="What the tables hold, if name and columns do not tell.")] = None,
    revolutions: RevolutionsOption = "",
    replace: ReplaceOption = False,
) -> None:
    """Add calibration files, tables and step parameters to a set."""
    span = _revolutions(revolutions)
    _print(
        common.open_archive(archive).cal_import(cal_set, paths, base=base, kind=kind, revolutions=span, replace=replace)
    )


@app.command()
def derive(
    cal_set: SetArgument,
    kind: Annotated[str, typer.Argument(metavar="KIND", help="Calibration kind, such as lcdk.")],
    sql: Annotated[
        str | None, typer.Option(metavar="QUERY", help="SQL, or a .sql file, that gives the kind's columns.")
    ] = None,
    recipe: Annotated[bool, typer.Option("--recipe", help="Use the kind's ready query or fit.")] = False,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    base: Annotated[
        str | None, typer.Option(metavar="SET", help="What a new set builds on, if not the default.")
    ] = None,
    revolutions: RevolutionsOption = "",
    replace: ReplaceOption = False,
    where: common.WhereOption = None,
    settings: common.SettingsOption = None,
) -> None:
    """Make a calibration version from a query over the archive, or by a recipe."""
    if recipe == (sql is not None):
        raise UsageError("give either --sql or --recipe")
    query = read_text(Path(sql)) if sql and sql.lower().endswith(".sql") else sql
    span = _revolutions(revolutions)
    _print(
        common.open_archive(archive).cal_derive(
            cal_set,
            kind,
            query,
            base=base,
            revolutions=span,
            replace=replace,
            where=where,
            settings=common.named(settings),
        )
    )


@app.command("list")
def list_(archive: ArchiveOption = DEFAULT_ARCHIVE, form: FormatOption = Format.table) -> None:
    """List the sets."""
    common.print_result(common.open_archive(archive).cal_list(), form)


@app.command()
def show(
    cal_set: OptionalSet = None,
    kind: Annotated[str | None, typer.Argument(metavar="[KIND]", help="Print this kind's values.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    form: FormatOption = Format.table,
) -> None:
    """Show a set's versions and parameters, or the values of one kind."""
    opened = common.open_archive(archive)
    common.print_result(opened.cal_show(common.chosen_set(opened, cal_set), kind), form)


@app.command()
def diff(
    a: Annotated[str, typer.Argument(metavar="A")],
    b: Annotated[str, typer.Argument(metavar="B")],
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    values: Annotated[bool, typer.Option("--values", help="List every value that differs.")] = False,
    observations: Annotated[bool, typer.Option("--observations", help="List the observations affected.")] = False,
    form: FormatOption = Format.table,
) -> None:
    """Show which kinds and values differ between two sets, and which observations that affects."""
    opened = common.open_archive(archive)
    if values and observations:
        raise UsageError("give --values or --observations, not both")
    result = opened.cal_diff(a, b, "values" if values else "observations" if observations else "kinds")
    common.print_result(result, form)
    if form is Format.table and len(result) and not (values or observations):
        affected = [row["tdt"] for row in opened.cal_diff(a, b, "observations").rows()]
        more = ["... (see --observations)"] * (len(affected) > 20)
        print(f"\nObservations affected ({len(affected)}):", *affected[:20], *more)


@app.command()
def default(cal_set: OptionalSet = None, archive: ArchiveOption = DEFAULT_ARCHIVE) -> None:
    """Print the default set, or make SET the default."""
    print(common.open_archive(archive).cal_default(cal_set))


@app.command()
def drop(cal_set: SetArgument, archive: ArchiveOption = DEFAULT_ARCHIVE) -> None:
    """Remove a set and its results from the views."""
    common.open_archive(archive).cal_drop(cal_set)
    say(f"Dropped {cal_set!r}; `isodb gc` frees the space")


def mask(
    tdt: TdtArgument,
    reason: Annotated[str, typer.Option(help="Why the data are bad.")],
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    detector: Annotated[str | None, typer.Option(help="One detector, instead of all.")] = None,
    itk_start: Annotated[int | None, typer.Option(help="First time key.")] = None,
    itk_end: Annotated[int | None, typer.Option(help="Last time key.")] = None,
) -> None:
    """Reject data in a calibration set; the next `process` honours it."""
    opened = common.open_archive(archive)
    cal = common.chosen_set(opened, cal)
    _print(opened.mask(tdt, reason, detector=detector, itk_start=itk_start, itk_end=itk_end, cal=cal))
