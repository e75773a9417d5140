"""`isodb explore`."""

import importlib.util
from contextlib import suppress
from typing import Annotated

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption
from isodb.errors import UsageError


def explore(
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="By default a free one.")] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Look at the archive, and mask data by eye, in a browser."""
    opened = common.open_archive(archive)
    opened.cal_default()  # a folder that is no archive is refused before anything is served
    if importlib.util.find_spec("bokeh") is None:
        raise UsageError("the browser pages need the extra `web`: pip install '.[web]' in isodb's folder")
    import webbrowser
    from threading import Thread

    from isodb.web.server import serve

    def announce(address: str) -> None:
        print(address, flush=True)
        common.say("Whoever has this address can read and edit the archive. Ctrl-C stops the server.")
        if not no_browser:  # a browser in the terminal would not return
            Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with suppress(KeyboardInterrupt):
        serve(opened, port, announce)
