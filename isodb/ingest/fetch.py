"""Downloads observations from ESA's ISO archive, through astroquery, and checks what arrives."""

import logging
import time
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from isodb.caldb.archive_files import recognise
from isodb.errors import InputError, UsageError
from isodb.files import fits
from isodb.files.sources import DiskFile, FileFailure, Source, contents
from isodb.ingest import headers

log = logging.getLogger(__name__)

STANDALONE = "STANDALONE"
LEVELS = ("ALL", "RAW_DATA", "BASIC_SCIENCE", "FULLY_PROC", "QUICK_LOOK", "HPDP", "DEFAULT_DATA_SET", STANDALONE)
TIMEOUT = 300  # s of silence; the service makes the tar before it answers
PAUSES = (1.0, 3.0, 9.0)  # s before each further try
_LONGEST_PAUSE = 120.0  # s that a service may ask for


def iso_client(command: str, tap_url: str | None = None) -> Any:
    """astroquery's client of the archive, for the observation log at `tap_url` if that is given."""
    try:
        from astroquery.esa.iso import ISOClass
        from astroquery.utils.tap.core import TapPlus
    except ImportError:
        raise UsageError(f"{command} needs astroquery; install isodb with the extra [fetch]") from None
    try:
        return ISOClass(TapPlus(url=tap_url) if tap_url else None)
    except (ValueError, IndexError) as error:
        raise UsageError(f"{tap_url}: not the address of a TAP service, such as https://host/tap") from error


def is_passing(status: int) -> bool:
    """Whether an HTTP status says that the same request may succeed later."""
    return status == 429 or status >= 500


class Service:
    """ESA's data service, or a mirror of it."""

    def __init__(self, level: str, url: str | None) -> None:
        self._level = level.upper()
        self._client = iso_client("fetch")
        if self._level not in LEVELS:
            raise UsageError(f"no product level {level!r}; there are {', '.join(LEVELS)}")
        if url is not None:
            self._client.data_url = url.rstrip("?") + "?"

    def _answer(self, tdt: str) -> Any:
        """astroquery's own download would wait for ever, keep every answer in the home folder, and never try again."""
        kind, options = (
            (STANDALONE, {}) if self._level == STANDALONE else ("OBSERVATION", {"product_level": self._level})
        )
        link = self._client.get_download_link(tdt, kind, None, False, **options)
        for pause in (*PAUSES, None):
            answer = self._client._request("GET", link, cache=False, timeout=TIMEOUT, stream=True)
            if pause is None or not is_passing(answer.status_code):
                break
            asked = answer.headers.get("Retry-After", "")
            pause = min(float(asked), _LONGEST_PAUSE) if asked.isdecimal() else pause
            log.info("%s: the service answered %d; trying again in %g s", tdt, answer.status_code, pause)
            answer.close()
            time.sleep(pause)
        answer.raise_for_status()
        return answer

    def download(self, tdt: str, folder: Path) -> DiskFile | FileFailure:
        """Into `folder`. Whatever name the service suggests is ignored: the content tells what the file is."""
        import requests

        address = f"{self._client.data_url}tdt={tdt}"
        path = folder / tdt
        try:
            with self._answer(tdt) as answer, path.open("wb") as file:
                file.writelines(answer.iter_content(2**20))
        except requests.HTTPError as error:
            return FileFailure(address, f"the service answered {error.response.status_code} {error.response.reason}")
        except requests.RequestException as error:
            return FileFailure(address, f"the download failed ({type(error).__name__}); try again")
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
