"""Finding files in folders, tars and gzip streams. Members are read into memory; nothing is unpacked to disk.

Nothing comes out of a gzip stream before its checksum, which stands at its very end, has held.
"""

import gzip
import hashlib
import io
import math
import os
import tarfile
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from isodb.errors import InputError
from isodb.files import limits

MAX_BYTES = 2 * 2**30  # of one file, uncompressed
MAX_NESTING = 6  # layers of tar and gzip
OUT_OF_MEMORY = "there is not enough memory to read it"

_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_TAR_BLOCK = 512
_CHUNK = 2**22
_KEPT_BYTES = 64 * 2**20  # a gzip stream that holds more is unpacked twice, first to check it, so as to save memory

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]


@dataclass(frozen=True)
class Source:
    """A file's uncompressed content. `named` says that the user gave it by name, not within a folder or tar."""

    name: str
    data: bytes
    named: bool = True
    accept_bad_checksum: bool = False  # a FITS file's checksums need not hold
    encoding: str | None = None  # of its text, if the user named one

    @property
    def base_name(self) -> str:
        """In lower case, without folders and without .gz."""
        return _base_name(self.name)

    @property
    def is_fits(self) -> bool:
        """Whether its bytes start as those of a FITS file do."""
        return self.data.startswith(b"SIMPLE  ")

    @cached_property
    def sha256(self) -> str:
        """The checksum of its bytes, in hexadecimal."""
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
        data = self._head.read(len(buffer)) or self._rest.read(min(len(buffer), _CHUNK))
        buffer[: len(data)] = data
        return len(data)


class _Measured:
    """A stream that knows how much of it was read, and where the zeros at the end of that begin."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.length = 0
        self.zeros_from = 0

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        if filled := len(data.rstrip(b"\0")):
            self.zeros_from = self.length + filled
        self.length += len(data)
        return data


class _TooLargeError(Exception):
    """A file holds more than `MAX_BYTES`."""


def _chunks(stream: IO[bytes], limit: float) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        if size > limit:
            raise _TooLargeError
        yield chunk


def _content(stream: IO[bytes]) -> bytes:
    data = io.BytesIO()
    data.writelines(_chunks(stream, MAX_BYTES))
    return data.getvalue()


@contextmanager
def _from_start(stream: Any, rewound: IO[bytes]) -> Iterator[IO[bytes]]:
    """A stream that can be read twice: a file on disk itself, or else a copy."""
    if isinstance(getattr(stream, "raw", None), io.FileIO) and stream.seekable():
        stream.seek(0)
        yield stream
        return
    with tempfile.SpooledTemporaryFile(_KEPT_BYTES) as copy:
        for chunk in _chunks(rewound, MAX_BYTES):
            copy.write(chunk)
        copy.seek(0)
        yield copy


def _proved(unpacked: Any, limit: float) -> IO[bytes]:
    """A gzip stream's content from its start, after it has been read to its checksum."""
    unpacked.seek(0)
    kept = io.BytesIO()
    for chunk in _chunks(unpacked, limit):
        if kept.tell() <= _KEPT_BYTES:
            kept.write(chunk)
    content = kept if kept.tell() <= _KEPT_BYTES else unpacked
    content.seek(0)
    return content


def _members(stream: IO[bytes], name: str, suffixes: tuple[str, ...], depth: int) -> Iterator[Found]:
    """tarfile takes a cut or damaged header for the end of the tar, which only a block of zeros is."""
    # A member's failure waits for the next member: if the tar itself is cut short, that alone is reported.
    failures: list[Found] = []
    measured: Any = _Measured(stream)
    end = 0
    with tarfile.open(fileobj=measured, mode="r|") as tar:
        for member in tar:
            end = member.offset_data
            if not member.isfile():
                continue
            sparse: Any = member.sparse
            end += member.size if sparse is None else sum(size for _, size in sparse)
            yield from failures
            failures = []
            inner = f"{name}/{printable(str(PurePosixPath(member.name.lstrip('/'))))}"
            for item in _unwrap(tar.extractfile(member), inner, False, suffixes, depth, member.size):
                if isinstance(item, FileFailure):
                    failures.append(item)
                else:
                    yield item
    end += -end % _TAR_BLOCK
    while measured.read(_CHUNK) and measured.zeros_from <= end:
        pass
    if measured.length < end + _TAR_BLOCK:
        raise tarfile.ReadError("the tar ends too early")
    if measured.zeros_from > end:
        raise tarfile.ReadError("more follows its last member; a header is blank or damaged, or two tars were joined")
    yield from failures


def _is_gzip(head: bytes) -> bool:
    return head.startswith(b"\x1f\x8b")


def _is_tar(head: bytes, name: str) -> bool:
    return head[257:262] == b"ustar" or _base_name(name).endswith((".tar", ".tgz"))


def _is_of_no_concern(head: bytes, name: str, named: bool, suffixes: tuple[str, ...]) -> bool:
    if _is_gzip(head) or _is_tar(head, name):
        return False
    if head.startswith(b"\x00\x05\x16\x07"):  # macOS puts ._x.fits beside x.fits
        return True
    return not (named or head.startswith(b"SIMPLE  ") or _is_wanted(_base_name(name), suffixes))


def _unzipped(packed: IO[bytes], name: str, named: bool, suffixes: tuple[str, ...], depth: int) -> Iterator[Found]:
    unpacked = gzip.GzipFile(fileobj=packed, mode="rb")
    head = unpacked.read(_TAR_BLOCK)
    if _is_of_no_concern(head, name, named, suffixes):
        yield Skipped(name)
    else:
        content = _proved(unpacked, math.inf if _is_tar(head, name) else MAX_BYTES)
        yield from _unwrap(content, name, named, suffixes, depth)


def _unwrap(
    stream: Any, name: str, named: bool, suffixes: tuple[str, ...], depth: int, size: int = 0
) -> Iterator[Found]:
    """`suffixes` are given where users' tables are read. `size` is the number of bytes, if known beforehand."""
    try:
        head = stream.read(_TAR_BLOCK)
        whole = io.BufferedReader(_Rewound(head, stream))
        if _is_of_no_concern(head, name, named, suffixes):
            yield Skipped(name)
        elif depth >= MAX_NESTING and (_is_gzip(head) or _is_tar(head, name)):
            yield FileFailure(name, f"more than {MAX_NESTING} layers of tar and gzip")
        elif _is_gzip(head):
            with _from_start(stream, whole) as packed:
                yield from _unzipped(packed, name, named, suffixes, depth + 1)
        elif _is_tar(head, name):
            yield from _members(whole, name, suffixes, depth + 1)
        elif not head:
            yield FileFailure(name, "the file is empty")
        elif size > MAX_BYTES:
            raise _TooLargeError
        elif suffixes:
            with _from_start(stream, whole) as table:
                limits.check_file(table, head)
                table.seek(0)
                yield Source(name, _content(table), named)
        else:
            yield Source(name, _content(whole), named)
    except InputError as error:
        yield FileFailure(name, str(error))
    except _TooLargeError:
        yield FileFailure(name, f"larger than the limit of {MAX_BYTES // 2**30} GiB")
    except MemoryError:
        yield FileFailure(name, OUT_OF_MEMORY)
    except (OSError, EOFError, tarfile.TarError, zlib.error) as error:
        yield FileFailure(name, f"truncated or damaged: {error}")


class DiskFile(NamedTuple):
    """A file that has been found but not read. It is `named` if the user gave it, and not just its folder."""

    path: Path
    named: bool
    size: int
    origin: str = ""  # where it was downloaded from
    accept_bad_checksum: bool = False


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
        for item in _unwrap(stream, printable(file.origin or str(file.path)), file.named, suffixes, 0, file.size):
            yield replace(item, accept_bad_checksum=file.accept_bad_checksum) if isinstance(item, Source) else item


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


def walk(paths: Paths, *, accept_bad_checksum: bool = False) -> Iterator[DiskFile | FileFailure]:
    """Every named file, and every file within the named folders."""
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        path = path.absolute()
        for file in _folder(path, set()) if path.is_dir() else [_file(path, True)]:
            yield file._replace(accept_bad_checksum=accept_bad_checksum) if isinstance(file, DiskFile) else file


def find(
    paths: Paths, suffixes: tuple[str, ...] = (), *, accept_bad_checksum: bool = False, encoding: str | None = None
) -> Iterator[Found]:
    """Users' tables: every named file, and within folders and tars every FITS file and file with one of `suffixes`."""
    for file in walk(paths, accept_bad_checksum=accept_bad_checksum):
        for item in contents(file, suffixes):
            yield replace(item, encoding=encoding) if isinstance(item, Source) else item
