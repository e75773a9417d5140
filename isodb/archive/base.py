"""What the parts of `Archive` share."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from isodb.archive import release
from isodb.errors import UsageError
from isodb.files.sources import PathLike
from isodb.queries.running import open_views
from isodb.queries.views import Views
from isodb.store.sql import Connection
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


class Base:
    """The archive's folder, and the one way to read it and to write to it."""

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
        with write(self.path, create=create) as writer:
            if release.adopt(writer):
                writer.commit()
            yield writer

    @contextmanager
    def _read(self, kept: Connection | None = None) -> Iterator[Views]:
        with open_views(self.path, kept) as views:
            release.show_outdated(views.catalogue)
            yield views
