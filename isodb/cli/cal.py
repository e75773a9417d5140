"""`isodb cal`, and masks."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, CalOption, Format, FormatOption, TdtArgument, say
from isodb.errors import UsageError
from isodb.files.sources import printable
from isodb.files.text import read_text

if TYPE_CHECKING:
    from isodb.caldb.sets import CalibrationReport

app = typer.Typer(help="Import, inspect and derive calibration sets.", no_args_is_help=True, rich_markup_mode=None)

SetArgument = Annotated[str, typer.Argument(metavar="SET", help="Calibration set.")]
OptionalSet = Annotated[str | None, typer.Argument(metavar="[SET]", help="Calibration set.")]
RevolutionsOption = Annotated[str, typer.Option(metavar="FIRST-LAST", help="Valid for these revolutions only.")]
ReplaceOption = Annotated[bool, typer.Option("--replace", help="Drop the set's own versions that these overlap.")]
NoProcessOption = Annotated[bool, typer.Option("--no-process", help="Leave the results outdated for now.")]


def _wavelengths(text: str) -> tuple[float, float]:
    try:
        first, last = map(float, text.split(","))
    except ValueError:
        raise UsageError("--wavelengths takes two numbers, as in 12.81,12.82") from None
    return first, last


def _revolutions(text: str) -> tuple[int | None, int | None]:
    match = re.fullmatch(r"(\d{0,3})(?:[-:](\d{0,3}))?", text)
    if not match or (match[1] and match[2] and int(match[1]) > int(match[2])):
        raise UsageError("--revolutions takes a range such as 346-875, or 346- to leave its end open")
    first = match[1]
    last = match[1] if match[2] is None else match[2]
    return int(first) if first else None, int(last) if last else None


def _print(report: "CalibrationReport") -> None:
    for line in report.added:
        print(f"added {line}")
    for line in report.removed:
        print(printable(f"removed {line}"))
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
    accept_bad_checksum: common.BadChecksumOption = False,
    encoding: common.EncodingOption = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show how the files are understood.")] = False,
) -> None:
    """Add calibration files, tables and step parameters to a set."""
    report = common.open_archive(archive).cal_import(
        cal_set,
        paths,
        base=base,
        kind=kind,
        revolutions=_revolutions(revolutions),
        replace=replace,
        accept_bad_checksum=accept_bad_checksum,
        dry_run=dry_run,
        encoding=encoding,
    )
    if dry_run:
        common.finish_dry_run(report.understood, report.failed)
    else:
        _print(report)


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


@app.command()
def refresh(
    cal_set: OptionalSet = None, archive: ArchiveOption = DEFAULT_ARCHIVE, workers: common.WorkersOption = None
) -> None:
    """Derive a set's outdated versions anew."""
    opened = common.open_archive(archive)
    report = opened.cal_refresh(common.chosen_set(opened, cal_set), workers=workers)
    if report.added or report.unchanged or report.removed or report.failed:
        _print(report)
    else:
        say(f"Set {report.cal_set!r} has no outdated version")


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
def needs(
    cal_set: OptionalSet = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    where: common.WhereOption = None,
    templates: Annotated[
        Path | None, typer.Option("--templates", "-o", metavar="DIR", help="Write an empty table for each kind here.")
    ] = None,
    form: FormatOption = Format.table,
) -> None:
    """List all the calibration that the archive's observations lack, with the ESA file that holds each."""
    opened = common.open_archive(archive)
    cal_set = common.chosen_set(opened, cal_set)
    result = opened.cal_needs(cal_set, where=where, templates=templates)
    common.print_result(result, form)
    if not len(result):
        say(f"Set {cal_set!r} lacks nothing for the files of this archive")
        return
    if "perhaps" in result.arrow()["needed"].to_pylist():
        say(
            "'perhaps': it depends on the observing mode, which shows once the raw files can be decoded; ask again then"
        )
    hint = "" if templates else "; --templates DIR writes empty tables"
    say(f"`isodb cal import SET PATH...` takes ESA's files and filled tables{hint}")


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
def drop(
    cal_set: SetArgument,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    discard_masks: Annotated[bool, typer.Option("--discard-masks", help="Also its masks given by hand.")] = False,
) -> None:
    """Remove a set and its results from the views."""
    common.open_archive(archive).cal_drop(cal_set, discard_masks=discard_masks)
    say(f"Dropped {cal_set!r}; `isodb gc` frees the space")


def mask(
    tdt: TdtArgument,
    reason: Annotated[str, typer.Option(help="Why the data are bad.")],
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    detector: Annotated[str | None, typer.Option(help="One detector, instead of all.")] = None,
    itk_start: Annotated[int | None, typer.Option(help="First time key.")] = None,
    itk_end: Annotated[int | None, typer.Option(help="Last time key.")] = None,
    frames: Annotated[str | None, typer.Option(metavar="FIRST,LAST", help="ISOCAM's frames, from 0.")] = None,
    pixel: Annotated[list[str] | None, typer.Option(metavar="X,Y", help="A pixel of ISOCAM, from 0.")] = None,
    wavelengths: Annotated[str | None, typer.Option(metavar="FIRST,LAST", help="A range of SWS, in um.")] = None,
    base: Annotated[str | None, typer.Option(metavar="SET", help="Create the set on this one.")] = None,
    no_process: NoProcessOption = False,
) -> None:
    """Reject data in a calibration set, and reprocess what that touches."""
    report = common.open_archive(archive).mask(
        tdt,
        reason,
        detector=detector,
        itk_start=itk_start,
        itk_end=itk_end,
        cal=cal,
        frames=None if frames is None else common.pair(frames, "--frames", "120,135"),
        pixels=[common.pair(text, "--pixel", "12,7") for text in pixel or ()],
        wavelengths=None if wavelengths is None else _wavelengths(wavelengths),
        base=base,
        process=not no_process,
    )
    _print(report)


def masks(
    tdt: Annotated[str | None, typer.Argument(metavar="[TDT]", help="One observation, instead of all.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    form: FormatOption = Format.table,
) -> None:
    """List the masks of a calibration set, with the ids that `unmask` takes."""
    common.print_result(common.open_archive(archive).masks(tdt, cal=cal), form)


def unmask(
    names: Annotated[list[str], typer.Argument(metavar="ID...", help="Ids of masks, or a TDT for all of its masks.")],
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    no_process: NoProcessOption = False,
) -> None:
    """Lift masks, and reprocess what they touched."""
    report = common.open_archive(archive).unmask(names, cal=cal, process=not no_process)
    for line in report.removed:
        print(printable(f"lifted {line}"))
    common.finish(report.failed)
