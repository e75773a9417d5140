"""Commands that look after an archive's files."""

from typing import TYPE_CHECKING, Annotated

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption

if TYPE_CHECKING:
    from isodb.store.maintenance import Cleanup


def verify(
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    repair: Annotated[bool, typer.Option("--repair", help="Forget damaged files, so they can be made again.")] = False,
) -> None:
    """Find missing, altered and orphaned files."""
    problems = common.open_archive(archive).verify(repair=repair)
    print("\n".join(map(str, problems)) or "The archive is whole")
    if problems:
        raise typer.Exit(1)


def _sizes(cleanup: "Cleanup") -> str:
    return (
        f"{cleanup.files_before} files of {cleanup.bytes_before / 1e6:.1f} MB "
        f"are now {cleanup.files_after} of {cleanup.bytes_after / 1e6:.1f} MB"
    )


def compact(archive: ArchiveOption = DEFAULT_ARCHIVE) -> None:
    """Merge small files, which makes queries faster."""
    print(_sizes(common.open_archive(archive).compact()))


def gc(archive: ArchiveOption = DEFAULT_ARCHIVE) -> None:
    """Delete results and calibration versions that no set uses."""
    cleanup = common.open_archive(archive).gc()
    print(f"Removed {cleanup.results_removed} results; {_sizes(cleanup)}")
