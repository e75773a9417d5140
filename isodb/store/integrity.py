"""Comparing an archive's files with their checksums before their rows are believed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

from isodb.errors import DamageError
from isodb.store.ids import checksum

Damage = Literal["missing", "altered", "unreadable"]

_REMEMBERED_BYTES = 4 * 2**20  # smaller files are summed anew each time


@lru_cache(maxsize=4096)
def _remembered_checksum(path: Path, stamp: tuple[int, ...]) -> str:
    return checksum(path)


def _quick_checksum(path: Path) -> str:
    """A process sums a large file once, and again whenever anything has written to it."""
    status = path.stat()
    if status.st_size < _REMEMBERED_BYTES:
        return checksum(path)
    return _remembered_checksum(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def damage(path: Path, sha256: str, *, afresh: bool = False) -> Damage | None:
    """What is wrong with a file; None if it has this checksum. `afresh` trusts no earlier reading of it."""
    try:
        found = checksum(path) if afresh else _quick_checksum(path)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return "missing"
    except OSError:
        return "unreadable"
    return None if found == sha256 else "altered"


def damaged(path: Path) -> DamageError:
    """The error for a data file that cannot be used."""
    return DamageError(f"{path} is missing or damaged; run `isodb verify`")


@dataclass(frozen=True)
class DataFile:
    """Where a data file lies now, which for a writer may be its staging folder, and what it should hold."""

    place: Path
    sha256: str

    def checked(self) -> Path:
        """Its place. Raises DamageError unless it is whole."""
        if damage(self.place, self.sha256):
            raise damaged(self.place)
        return self.place


DataFiles = Mapping[str, DataFile]  # by their paths in the catalogue
