"""Exports and the rows of queries, as files for the browser to save."""

import asyncio
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tornado import web

from isodb.errors import IsodbError, UsageError
from isodb.web.page import Site

FORMATS = ("csv", "ecsv", "fits", "vot", "parquet")


def _written(write: Callable[[Path], object], name: str) -> bytes:
    with tempfile.TemporaryDirectory(prefix="isodb-") as folder:
        path = Path(folder, "download").with_suffix(Path(name).suffix)
        write(path)
        return path.read_bytes()


class _Download(web.RequestHandler):
    def initialize(self, site: Site) -> None:
        self.site = site

    def file(self) -> tuple[str, Callable[[Path], object]]:
        """The file's name, and what writes it."""
        raise NotImplementedError

    async def get(self) -> None:
        try:
            name, write = self.file()
            content = await asyncio.to_thread(_written, write, name)
        except IsodbError as error:
            self.set_status(400)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.write(f"{error}\n")
            return
        plain_name = "".join(letter for letter in name if letter.isascii() and (letter.isalnum() or letter in "._-"))
        self.set_header("Content-Type", "application/octet-stream")
        self.set_header("Content-Disposition", f'attachment; filename="{plain_name}"')
        self.write(content)


class _Export(_Download):
    def file(self) -> tuple[str, Callable[[Path], object]]:
        tdt, product, cal, instrument = map(self.get_query_argument, ("tdt", "product", "cal", "instrument"))

        def write(path: Path) -> Path:
            return self.site.archive.export(tdt, product, path, cal=cal, instrument=instrument)

        return f"{product.removeprefix('raw_')}{tdt}.fits", write


class _Rows(_Download):
    def file(self) -> tuple[str, Callable[[Path], object]]:
        result = self.site.results.get(self.get_query_argument("result"))
        form = self.get_query_argument("format")
        if result is None:
            raise UsageError("these rows are no longer kept; run the query again")
        if form not in FORMATS:
            raise UsageError(f"the formats are {', '.join(FORMATS)}")
        return f"rows.{form}", result.write


def routes(site: Site) -> list[Any]:
    """Tornado's routes of the downloads."""
    return [("/export", _Export, {"site": site}), ("/rows", _Rows, {"site": site})]
