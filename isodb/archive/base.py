"""What the parts of `Archive` share."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from isodb.caldb.library import Library
from isodb.errors import UsageError
from isodb.files.sources import PathLike
from isodb.pipeline import STEPS
from isodb.store.ids import digest
from isodb.store.writer import Writer, write

Revolutions = tuple[int | None, int | None]
Progress = Callable[[int, int | None], None]  # done, and the total if it is known


def padded_tdt(given: str | int) -> str:
    """A TDT as eight characters. Its leading zeros may have been left out."""
    if not re.fullmatch(r"[0-9]{6,8}", str(given)):
        raise UsageError(f"{given!r} is not a TDT, which has 8 digits")
    return str(given).zfill(8)


def check_workers(workers: int | None, scheduler: str | None) -> None:
    """Raise UsageError unless these two options make sense together."""
    if workers is not None and workers < 1:
        raise UsageError("workers must be at least 1")
    if scheduler is not None and workers not in (None, 1):
        raise UsageError("a scheduler has its own workers; give --workers or --scheduler")


def mark_outdated(writer: Writer, tdts: list[str] | None = None) -> int:
    """Flag the results that their set would no longer produce. Returns how many observations have some."""
    from isodb.pipeline.outdated import mark_outdated as mark

    processed = writer.values("SELECT DISTINCT cal_set FROM catalogue.set_results")
    if processed:
        library = Library(writer)
        mark(writer, [library[name] for name in processed], tdts)
    return int(writer.values("SELECT count(DISTINCT tdt) FROM catalogue.set_results WHERE outdated")[0])


class Base:
    """The archive's folder, and the one way to write to it."""

    def __init__(self, path: PathLike = "iso-archive") -> None:
        self.path = Path(path).expanduser().absolute()

    def __repr__(self) -> str:
        return f"Archive({str(self.path)!r})"

    @property
    def is_writable(self) -> bool:
        """Whether the archive's folder may be changed."""
        # The superuser has access whatever the folder's mode says.
        return os.access(self.path, os.W_OK) and bool(self.path.stat().st_mode & 0o222)

    @contextmanager
    def _write(self, *, create: bool = False) -> Iterator[Writer]:
        from isodb.caldb.sets import install_published

        with write(self.path, create=create) as writer:
            # The first write of each release brings its published values, and outdates what its steps would redo.
            steps = digest({step.name: step.version for step in STEPS.values()})
            if install_published(writer) or writer.setting("steps") != steps:
                writer.set_setting("steps", steps)
                mark_outdated(writer)
                writer.commit()
            yield writer
