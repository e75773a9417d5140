"""The command line: arguments and printing only."""

import atexit
import gc
import io
import logging
import os
import sys
from typing import Annotated

import typer

from isodb.cli import cal, data, define, explore, products, query, studies, upkeep
from isodb.cli.common import say
from isodb.errors import IsodbError, UsageError
from isodb.version import VERSION

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"isodb {VERSION}")
        raise typer.Exit


@app.callback()
def isodb(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the release.")
    ] = False,
) -> None:
    """The archive of the Infrared Space Observatory as a database. Try `isodb demo` first."""


for _command in (
    data.demo,
    data.simulate,
    data.search,
    data.fetch,
    data.ingest,
    data.process,
    define.define,
    cal.mask,
    cal.masks,
    cal.unmask,
    query.sql,
    query.status,
    explore.explore,
    products.plot,
    products.export,
    query.diff,
    query.why,
    studies.study,
    studies.report,
    upkeep.verify,
    upkeep.compact,
    upkeep.gc,
):
    app.command()(_command)
app.add_typer(cal.app, name="cal")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())  # to sys.stderr as it is now: a progress bar replaces it


def main() -> None:
    """Exit status 0 is success, 1 a failure of some input or of the archive, 2 a wrong call."""
    gc.set_threshold(100_000)  # importing the libraries makes many objects, and no garbage
    atexit.register(gc.freeze)  # nor need they be searched for any at the end
    log = logging.getLogger("isodb")
    log.handlers = [_Messages()]
    log.propagate = False
    log.setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not stop a command in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="isodb")
    except IsodbError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:  # standard output has gone away, or its disk is full
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            say(f"error: {error}")
        sys.exit(1)
