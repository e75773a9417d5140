"""Writing a file for the user whole, or not at all."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from isodb.errors import UsageError
from isodb.store.catalogue import CATALOGUE, DATA, JOURNAL, MANIFEST, READER_LOCK, WRITER_LOCK
from isodb.store.disk import sync


def _check_target(path: Path, overwrite: bool) -> None:
    place = path.parent.resolve() / path.name
    is_stored = place.parent.name in (CATALOGUE, DATA) and (place.parent.parent / MANIFEST).exists()
    if is_stored or (path.name in (MANIFEST, JOURNAL, READER_LOCK, WRITER_LOCK) and place.with_name(MANIFEST).exists()):
        raise UsageError(f"{path} is part of an archive; choose another name")
    if path.exists() and not path.is_file():
        raise UsageError(f"{path} is a folder" if path.is_dir() else f"{path} is a device or a pipe, not a file")
    if os.path.lexists(path) and not overwrite:
        raise UsageError(f"{path} exists; --overwrite replaces it")


@contextmanager
def draft_of(path: Path, overwrite: bool) -> Iterator[Path]:
    """A new name beside `path`. What the block writes there takes its place, once it is whole."""
    try:
        _check_target(path, overwrite)
        draft = path.with_name(f".draft{uuid.uuid4().hex}{path.suffix}")
        draft.touch()  # so that a wrong folder is reported here, and not in some library's words
        draft.unlink()
        try:
            yield draft
            sync(draft)
            _check_target(path, overwrite)  # it may have appeared meanwhile
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UsageError(f"{path}: cannot be written: {error.strerror or error}") from error


def file_stem(name: str) -> str:
    """A user's name for something as part of a file's name, which cannot lead into another folder."""
    return re.sub(r"[^\w+-]+", "_", name).strip("_-")[:100] or "target"
