"""Writing a file for the user whole, or not at all."""

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from isodb.errors import UsageError


@contextmanager
def draft_of(path: Path, overwrite: bool) -> Iterator[Path]:
    """A new name beside `path`. What the block writes there takes its place."""
    try:
        if path.is_dir() or (path.exists() and not overwrite):
            raise UsageError(f"{path} is a folder" if path.is_dir() else f"{path} exists; --overwrite replaces it")
        draft = path.with_name(f".draft{uuid.uuid4().hex}{path.suffix}")
        draft.touch()  # so that a wrong folder is reported here, and not in some library's words
        draft.unlink()
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UsageError(f"{path}: cannot be written: {error.strerror or error}") from error


def file_stem(name: str) -> str:
    """A user's name for something as part of a file's name, which cannot lead into another folder."""
    return re.sub(r"[^\w+-]+", "_", name).strip("_-")[:100] or "target"
