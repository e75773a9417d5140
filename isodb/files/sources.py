"""Finding files in folders, tars and gzip streams. Members are read into memory; nothing is unpacked to disk."""

import gzip
import hashlib
import io
import os
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

MAX_BYTES = 2 * 2**30  # of one file, uncompressed
MAX_NESTING = 6  # layers of tar and gzip

_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_TAR_BLOCK = 512

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Source:
    """A file's uncompressed content. `named` says that the user gave it by name, not within a folder or tar."""

    name: str
    data: bytes
    named: bool = True

    @property
    def base_name(self) -> str:
        """In lower case, without folders and without .gz."""
        return _base_name(self.name)

    @property
    def is_fits(self) -> bool:
        return self.data.startswith(b"SIMPLE  ")

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.data).hexdigest()


@dataclass(frozen=True)
class Skipped:
    """A file that is of no concern, such as a README or a GIF."""

    name: str


@dataclass(frozen=True)
class FileFailure:
    """A file that could not be used."""

    file: str
    cause: str

    def __str__(self) -> str:
        return f"{self.file}: {self.cause}"


Found = Source | Skipped | FileFailure


def _base_name(name: str) -> str:
    return PurePosixPath(name).name.lower().removesuffix(".gz")


def _is_wanted(base_name: str, suffixes: tuple[str, ...]) -> bool:
    is_readout_table = base_name.startswith("phtv") and base_name.endswith(".parquet")  # ISOPHOT's
    return is_readout_table or base_name.endswith(_FITS_SUFFIXES + suffixes)


def printable(text: str) -> str:
    """Text that cannot steer a terminal. Bytes of a file name that are not UTF-8 are escaped too."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class _Rewound(io.RawIOBase):
    """A stream with its first bytes put back; tar members and gzip cannot seek cheaply."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _content(head: bytes, stream: IO[bytes]) -> bytes | None:
    chunks, size = [head], len(head)
    while size <= MAX_BYTES and (chunk := stream.read(2**24)):
        chunks.append(chunk)
        size += len(chunk)
    return b"".join(chunks) if size <= MAX_BYTES else None


def _members(stream: Any, name: str, suffixes: tuple[str, ...], depth: int) -> Iterator[Found]:
    # A member's failure waits for the next member: if the tar itself is cut short, that alone is reported.
    failures: list[Found] = []
    with tarfile.open(fileobj=stream, mode="r|") as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            yield from failures
            failures = []
            inner = f"{name}/{printable(str(PurePosixPath(member.name.lstrip('/'))))}"
            for item in _unwrap(tar.extractfile(member), inner, False, suffixes, depth, member.size):
                if isinstance(item, FileFailure):
                    failures.append(item)
                else:
                    yield item
    yield from failures


def _unwrap(
    stream: Any, name: str, named: bool, suffixes: tuple[str, ...], depth: int, size: int = 0
) -> Iterator[Found]:
    """`size` is the number of bytes, where that is known beforehand."""
    if depth > MAX_NESTING:
        yield FileFailure(name, f"more than {MAX_NESTING} layers of tar and gzip")
        return
    try:
        head = stream.read(_TAR_BLOCK)
        whole = io.BufferedReader(_Rewound(head, stream))
        if head.startswith(b"\x1f\x8b"):
            yield from _unwrap(gzip.GzipFile(fileobj=whole), name, named, suffixes, depth + 1)
        elif head[257:262] == b"ustar" or _base_name(name).endswith((".tar", ".tgz")):
            yield from _members(whole, name, suffixes, depth + 1)
        elif head.startswith(b"\x00\x05\x16\x07") or not (  # macOS puts ._x.fits beside x.fits
            named or head.startswith(b"SIMPLE  ") or _is_wanted(_base_name(name), suffixes)
        ):
            yield Skipped(name)
        elif not head:
            yield FileFailure(name, "the file is empty")
        elif size > MAX_BYTES or (data := _content(head, stream)) is None:
            yield FileFailure(name, f"larger than the limit of {MAX_BYTES // 2**30} GiB")
        else:
            yield Source(name, data, named)
    except (OSError, EOFError, tarfile.TarError, zlib.error) as error:
        yield FileFailure(name, f"truncated or damaged: {error}")


class DiskFile(NamedTuple):
    path: Path
    named: bool
    size: int
    origin: str = ""  # where it was downloaded from


def contents(file: DiskFile | FileFailure, suffixes: tuple[str, ...] = ()) -> Iterator[Found]:
    """The file itself, or the members of a tar."""
    if isinstance(file, FileFailure):
        yield file
        return
    try:
        stream = file.path.open("rb")
    except OSError as error:
        yield FileFailure(printable(str(file.path)), error.strerror or str(error))
        return
    with stream:
        yield from _unwrap(stream, printable(file.origin or str(file.path)), file.named, suffixes, 0, file.size)


def _file(path: Path, named: bool) -> DiskFile | FileFailure:
    try:
        return DiskFile(path, named, path.stat().st_size)
    except OSError as error:
        return FileFailure(printable(str(path)), error.strerror or str(error))


def _folder(path: Path, seen: set[Path]) -> Iterator[DiskFile | FileFailure]:
    # An archive among the data is not data, and links can lead in circles.
    if path.resolve() in seen or (path / "isodb.json").exists():
        return
    seen.add(path.resolve())
    try:
        entries = sorted(path.iterdir())
    except OSError as error:
        yield FileFailure(printable(str(path)), error.strerror or str(error))
        return
    for entry in entries:
        if entry.is_dir():
            yield from _folder(entry, seen)
        elif entry.is_file() or not entry.exists():
            yield _file(entry, False)


def walk(paths: PathLike | Iterable[PathLike]) -> Iterator[DiskFile | FileFailure]:
    """Every named file, and every file within the named folders."""
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        path = path.absolute()
        yield from _folder(path, set()) if path.is_dir() else [_file(path, True)]


def find(paths: PathLike | Iterable[PathLike], suffixes: tuple[str, ...] = ()) -> Iterator[Found]:
    """Every named file, and within folders and tars every FITS file and file with one of `suffixes`."""
    return (item for file in walk(paths) for item in contents(file, suffixes))
