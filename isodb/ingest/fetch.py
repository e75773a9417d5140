"""Downloads observations from ESA's ISO archive, through astroquery."""

from pathlib import Path
from typing import Any

from isodb.errors import UsageError
from isodb.files.sources import DiskFile, FileFailure

LEVELS = ("ALL", "RAW_DATA", "BASIC_SCIENCE", "FULLY_PROC", "QUICK_LOOK", "HPDP", "DEFAULT_DATA_SET")
TIMEOUT = 300  # s of silence; the service makes the tar before it answers


class Service:
    def __init__(self, level: str, url: str | None) -> None:
        try:
            from astroquery.esa.iso import ISOClass
        except ImportError:
            raise UsageError("fetch needs astroquery; install isodb with the extra [fetch]") from None
        if level.upper() not in LEVELS:
            raise UsageError(f"no product level {level!r}; there are {', '.join(LEVELS)}")
        self._level, self._client = level.upper(), ISOClass()
        if url is not None:
            self._client.data_url = url.rstrip("?") + "?"
        request = self._client._request

        def uncached(*arguments: Any, **options: Any) -> Any:
            return request(*arguments, **options | {"cache": False, "timeout": TIMEOUT})

        # astroquery would wait for ever, and keep every answer, good or bad, in the home folder.
        self._client._request = uncached

    def download(self, tdt: str, folder: Path) -> DiskFile | FileFailure:
        """Into `folder`, as <tdt>.tar or with whatever suffix the service gives."""
        import requests

        address = f"{self._client.data_url}tdt={tdt}"
        try:
            path = Path(self._client.download_data(tdt, filename=str(folder / tdt), product_level=self._level))
        except requests.HTTPError as error:
            return FileFailure(address, f"the service answered {error.response.status_code} {error.response.reason}")
        except requests.RequestException as error:
            return FileFailure(address, f"the download failed ({type(error).__name__}); try again")
        except (KeyError, TypeError):  # astroquery looks for a file name in the answer
            return FileFailure(address, f"the service sent no file; it may have no {self._level} for this TDT")
        return DiskFile(path, True, path.stat().st_size, address)
