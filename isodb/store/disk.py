"""Locks and durable writes. The kernel frees a lock when its process dies, so none goes stale."""

import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from isodb.errors import StoreError

log = logging.getLogger(__name__)


def _try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def locked(path: Path, *, shared: bool, waiting: str = "") -> Iterator[None]:
    """Hold a lock, logging `waiting` if another process has it. A shared lock needs no write access."""
    if shared and not path.exists():  # some copying tools drop empty files; no writer has been here since
        yield
        return
    mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    with path.open("rb" if shared else "ab") as file:
        if not _try_lock(file.fileno(), mode):
            if waiting:
                log.warning(waiting)
            fcntl.flock(file.fileno(), mode)
        yield


def is_free(path: Path, patience: float) -> bool:
    """Whether nobody held the lock at some moment within `patience` seconds."""
    deadline = time.monotonic() + patience
    with path.open("ab") as file:
        while not _try_lock(file.fileno(), fcntl.LOCK_EX):
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)
    return True


def sync(path: Path) -> None:
    """Flush a file, or a folder's entries, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_text(path: Path, text: str) -> None:
    """Give `path` this content entirely or not at all."""
    draft = path.with_name(path.name + ".new")
    draft.write_text(text, encoding="utf-8")
    sync(draft)
    draft.replace(path)
    sync(path.parent)


@contextmanager
def writing(root: Path) -> Iterator[None]:
    """Turn a full disk or a read-only folder into one clear message."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise StoreError(f"{root}: cannot write to the archive: {cause}. What it held before is intact") from error
