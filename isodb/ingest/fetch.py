"""Downloads observations from ESA's ISO archive, through astroquery, and checks what arrives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from isodb.caldb.archive_files import recognise
from isodb.errors import InputError, UsageError
from isodb.files import fits
from isodb.files.sources import DiskFile, FileFailure, Source, contents, printable
from isodb.ingest import headers

_T = TypeVar("_T")

STANDALONE = "STANDALONE"
LEVELS = ("ALL", "RAW_DATA", "BASIC_SCIENCE", "FULLY_PROC", "QUICK_LOOK", "HPDP", "DEFAULT_DATA_SET", STANDALONE)
TIMEOUT = 300  # s of silence; the service makes the tar before it answers
RETRIES = 3
BACKOFF = 1.5  # s; the pauses between tries are 0, 2, 4, ... times this
_LONGEST_PAUSE = 120  # s that a service may ask for


def iso_client(command: str) -> Any:
    """astroquery's client of the archive, which knows its addresses."""
    try:
        from astroquery.esa.iso import ISOClass
    except ImportError:
        raise UsageError(f"{command} needs astroquery; install isodb with the extra [fetch]") from None
    return ISOClass()


def patiently(ask: Callable[[Any], _T]) -> _T:
    """What `ask` gets with a session that times out, and tries again if the service is busy or drops out."""
    import requests
    from urllib3.exceptions import HTTPError, MaxRetryError
    from urllib3.util import Retry

    class Adapter(requests.adapters.HTTPAdapter):  # type: ignore[misc]
        def send(self, request: Any, **options: Any) -> Any:
            return super().send(request, **options | {"timeout": TIMEOUT})

    retry = Retry(
        RETRIES,
        allowed_methods=None,  # a query is posted, but changes nothing
        status_forcelist=(429, 500, 502, 503, 504),
        backoff_factor=BACKOFF,
        retry_after_max=_LONGEST_PAUSE,
        raise_on_status=False,
    )
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, Adapter(max_retries=retry))
        while True:
            try:
                return ask(session)
            except HTTPError as error:  # within the body, which the adapter has handed on
                try:
                    retry = retry.increment("GET", error=error)
                except MaxRetryError:
                    raise requests.ConnectionError("the connection was dropped") from error
                retry.sleep()


def cause_of(error: BaseException) -> str:
    """What went wrong at the bottom of the libraries' errors, in one short line."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return f"{type(error).__name__}: {printable(' '.join(str(error).split())[:200])}"


class Service:
    """ESA's data service, or a mirror of it."""

    def __init__(self, level: str, url: str | None) -> None:
        self._level = level.upper()
        self._client = iso_client("fetch")
        if self._level not in LEVELS:
            raise UsageError(f"no product level {level!r}; there are {', '.join(LEVELS)}")
        if url is not None:
            self._client.data_url = url.rstrip("?") + "?"

    def _save(self, tdt: str, path: Path, session: Any) -> None:
        """astroquery's own download would wait for ever, keep every answer in the home folder, and never try again."""
        kind, options = (
            (STANDALONE, {}) if self._level == STANDALONE else ("OBSERVATION", {"product_level": self._level})
        )
        link = self._client.get_download_link(tdt, kind, None, False, **options)
        with session.get(link, stream=True) as answer, path.open("wb") as file:
            answer.raise_for_status()
            file.writelines(answer.raw.stream(2**20, decode_content=True))

    def download(self, tdt: str, folder: Path) -> DiskFile | FileFailure:
        """Into `folder`. Whatever name the service suggests is ignored: the content tells what the file is."""
        import requests

        address = f"{self._client.data_url}tdt={tdt}"
        path = folder / tdt
        try:
            patiently(partial(self._save, tdt, path))
        except requests.HTTPError as error:
            return FileFailure(address, f"the service answered {error.response.status_code} {error.response.reason}")
        except requests.RequestException as error:
            return FileFailure(address, f"the download failed ({cause_of(error)}); try again")
        with path.open("rb") as file:
            head = file.read(512)
        if not (head.startswith((b"\x1f\x8b", b"SIMPLE  ")) or head[257:262] == b"ustar"):
            return FileFailure(address, f"the service sent no file; it may have no {self._level} for this TDT")
        return DiskFile(path, True, path.stat().st_size, address)


@dataclass
class Delivery:
    """What a download holds."""

    calibration: list[Source]
    tdts: set[str]  # that its products name


def inspect(file: DiskFile, tdt: str) -> Delivery:
    """Read a download to its end. One that is cut, or is another observation's, raises InputError."""
    delivery = Delivery([], set())
    for item in contents(file):
        if isinstance(item, FileFailure) and item.cause.startswith("truncated"):
            raise InputError(item.cause)
        if not isinstance(item, Source):
            continue
        try:
            with fits.open_fits(item, check_sums=False) as hdus:
                header = fits.keywords(hdus[0].header)
        except InputError:  # the tar around it is whole, so ingest reports this file and takes the others
            continue
        if recognise(header, item.base_name):
            delivery.calibration.append(item)
        elif named := headers.tdt_in(headers.product_name(header, item.base_name)):
            delivery.tdts.add(named)
    if delivery.tdts and tdt not in delivery.tdts:
        raise InputError(f"it holds {', '.join(sorted(delivery.tdts))}, and not the observation that was asked for")
    return delivery


def keep(files: list[Source], folder: Path, tdt: str) -> None:
    """Write calibration files to a folder. One that differs from another of its name goes into a folder of its TDT."""
    try:
        for file in files:
            name = PurePosixPath(file.base_name).name
            path = folder / name
            if path.exists() and path.read_bytes() != file.data:
                path = folder / tdt / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(file.data)
    except OSError as error:
        raise UsageError(f"{folder}: cannot be written: {error.strerror}; --keep names another folder") from error
