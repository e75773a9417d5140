"""Options and printing that the commands share. Results go to stdout, all else to stderr."""

import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from isodb.errors import UsageError

if TYPE_CHECKING:
    import pyarrow as pa

    from isodb.archive import Archive
    from isodb.archive.base import Progress
    from isodb.output.result import Result

DEFAULT_ARCHIVE = Path("iso-archive")
_TERMINAL_ROWS = 200


class Format(StrEnum):
    """The values of --format."""

    table = "table"
    csv = "csv"
    json = "json"
    parquet = "parquet"
    fits = "fits"
    votable = "votable"
    ecsv = "ecsv"


ArchiveOption = Annotated[Path, typer.Option("--archive", "-a", metavar="DIR", help="The archive folder.")]
CalOption = Annotated[str | None, typer.Option(metavar="SET", help="Calibration set, if not the archive's default.")]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the rows.")]
OutputOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Save with units: .fits, .vot, .ecsv, .csv or .parquet."),
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")]
EncodingOption = Annotated[str | None, typer.Option(metavar="NAME", help="Of text that is not Unicode: cp1252, ...")]
BadChecksumOption = Annotated[
    bool, typer.Option("--accept-bad-checksum", help="Take FITS files whose data fail their checksums.")
]
WhereOption = Annotated[str | None, typer.Option(metavar="SQL", help="Condition on the view `observations`.")]
SettingsOption = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A setting.")]
WorkersOption = Annotated[int | None, typer.Option(min=1, help="Processes; by default one for each core.")]
SchedulerOption = Annotated[str | None, typer.Option(metavar="URL", help="Run on this Dask cluster.")]
TdtArgument = Annotated[str, typer.Argument(metavar="TDT", help="Observation number.")]


def open_archive(path: Path) -> "Archive":
    """The archive in this folder. The API is loaded only now, so that --help is quick."""
    from isodb.archive import Archive

    return Archive(path)


def say(message: object) -> None:
    """Tell the user something, on standard error."""
    print(message, file=sys.stderr)


def chosen_set(archive: "Archive", cal: str | None) -> str:
    """The set that --cal names, or else the default one, which the user is then told."""
    if cal is None:
        cal = archive.cal_default()
        say(f"Using the default calibration set {cal!r}")
    return cal


def finish(failures: Sequence[object]) -> None:
    """One line for each failure, and exit status 1 if there is any."""
    from isodb.files.sources import printable

    for failure in failures:
        say("error: " + printable(str(failure)))
    if failures:
        raise typer.Exit(1)


def finish_dry_run(understood: Sequence[str], failures: Sequence[object]) -> None:
    """Print how tables were understood, and then end as `finish` does."""
    print("\n\n".join(understood))
    say("Nothing was stored")
    finish(failures)


def print_rows(rows: "pa.RecordBatchReader", form: Format, output: Path | None = None, overwrite: bool = False) -> None:
    """Write rows to standard output, or to the file `output`."""
    from isodb.output.tables import save, write

    if output is not None:
        save(rows, output, None if form is Format.table else form.value, overwrite)
        say(f"Wrote {output}")
        return
    at_terminal = sys.stdout.isatty()
    if form in (Format.parquet, Format.fits) and at_terminal:
        raise UsageError(f"the format {form} is not for a terminal; give -o FILE")
    sys.stdout.flush()
    write(rows, form.value, sys.stdout.buffer, _TERMINAL_ROWS if at_terminal else None)
    sys.stdout.buffer.flush()


def print_result(
    result: "Result", form: Format = Format.table, output: Path | None = None, overwrite: bool = False
) -> None:
    """As `print_rows`, for a `Result`."""
    print_rows(result.arrow().to_reader(), form, output, overwrite)


def print_records(records: Sequence[dict[str, object]]) -> None:
    """Print dictionaries with the same keys as a table."""
    import pyarrow as pa

    print_rows(pa.Table.from_pylist(records).to_reader(), Format.table)


def named(settings: list[str] | None) -> dict[str, str]:
    """The values of repeated --set NAME=VALUE, by name."""
    if any("=" not in setting for setting in settings or ()):
        raise UsageError("--set takes NAME=VALUE")
    return dict(setting.partition("=")[::2] for setting in settings or ())


def pair(text: str, option: str, example: str) -> tuple[int, int]:
    """The two whole numbers in an option's value, such as 3x2 or 3,2."""
    if not (match := re.fullmatch(r"(\d+)[x,](\d+)", text)):
        raise UsageError(f"{option} takes two numbers, as in {example}")
    return int(match[1]), int(match[2])


class ProgressLines:
    """Progress for a log file: a line at most every half minute."""

    def __init__(self, label: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._label, self._clock = label, clock
        self._start = self._last = clock()

    def __call__(self, done: int, total: int | None) -> None:
        if (now := self._clock()) - self._last >= 30 and total and 0 < done < total:
            self._last = now
            left = timedelta(seconds=round((now - self._start) * (total - done) / done))
            say(f"{self._label}: {done} of {total}, about {left} left")


@contextmanager
def progress_bar(label: str) -> Iterator["Progress"]:
    """A function to report progress to. It draws a bar at a terminal, and else writes lines."""
    if not sys.stderr.isatty():
        yield ProgressLines(label)
        return
    from rich import console, progress

    columns = (label, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    with progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
