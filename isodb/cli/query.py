"""Commands that read an archive."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, CalOption, Format, FormatOption, WhereOption
from isodb.errors import UsageError
from isodb.files.text import read_text

_MOST_LISTED = 20


def sql(
    query: Annotated[str | None, typer.Argument(metavar="[QUERY]", help="SQL, or a .sql file.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: Annotated[str | None, typer.Option(metavar="SET", help="Read this calibration set alone.")] = None,
    form: FormatOption = Format.table,
    file: Annotated[Path | None, typer.Option("--file", "-f", help="Read the SQL from a file.")] = None,
    output: common.OutputOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Run SQL on the archive's views. Without a query, read it from standard input or open a prompt."""
    opened = common.open_archive(archive)
    if query and file:
        raise UsageError("give a query or --file, not both")
    if query and query.lower().endswith(".sql"):
        file = Path(query)
    if file:
        query = read_text(file)
    elif query is None and sys.stdin.isatty() and output is None:
        from isodb.cli.prompt import prompt

        prompt(opened, form, cal)
        return
    with opened.stream(sys.stdin.read() if query is None else query, cal=cal) as rows:
        common.print_rows(rows, form, output, overwrite)


def status(archive: ArchiveOption = DEFAULT_ARCHIVE) -> None:
    """Show what the archive holds, and how far each calibration set has been processed."""
    from isodb.files.sources import printable

    opened = common.open_archive(archive)
    state = opened.status()
    print(f"{opened.path}: format {state.format}, {state.files} files ingested, {state.bytes / 1e6:.1f} MB stored")
    print(f"Default calibration set: {state.default_set}")
    for records in (state.observations, state.sets, state.spectra[:_MOST_LISTED], state.bands, state.source_lists):
        if records:
            print()
            common.print_records(records)
    if len(state.spectra) > _MOST_LISTED:
        print(f"\nOf {len(state.spectra)} ingested spectra, the first are shown; all are in the view `spectra`.")
    if state.unread:
        print("\nNo step takes these files:")
    for row in state.unread:
        print("{code} ({files}): {advice}".format(**row))
    shown = state.failures[:10]
    if shown:
        print(f"\nFailures ({len(shown)} of {len(state.failures)}; the view `failures` has each set's):")
    for failure in shown:
        print(printable("{tdt} in {cal_set}, {step}: {cause}".format(**failure)))


def why(
    tdt: Annotated[str, typer.Argument(metavar="TDT", help="Observation number, or the name of a defined table.")],
    table: Annotated[str | None, typer.Argument(metavar="[TABLE]", help="By default the last of the chain.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
) -> None:
    """Print the tree of files, calibrations, parameters and software behind a result."""
    from isodb.files.sources import printable

    opened = common.open_archive(archive)
    tree = opened.why(tdt, table, cal=common.chosen_set(opened, cal))
    print("\n".join(map(printable, str(tree).split("\n"))))


def diff(
    a: Annotated[str, typer.Argument(metavar="A", help="Calibration set.")],
    b: Annotated[str | None, typer.Argument(metavar="[B]", help="The set to compare it with.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    products: Annotated[bool, typer.Option("--archive-products", help="Compare with ESA's LSPD and LSAN.")] = False,
    where: WhereOption = None,
    form: FormatOption = Format.table,
    output: common.OutputOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Show flux changes by observation and detector. Ratios are B over A, or A over ESA's products."""
    result = common.open_archive(archive).diff(a, b, archive_products=products, where=where)
    common.print_result(result, form, output, overwrite)
