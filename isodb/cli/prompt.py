"""The interactive SQL prompt."""

import contextlib
import importlib

from isodb.archive import Archive
from isodb.cli.common import Format, print_rows, say
from isodb.errors import IsodbError
from isodb.store.sql import connect, literal

_HELP = "End a query with ';'.  .tables lists the views, .columns VIEW describes one, .quit leaves."


def _command(line: str) -> str | None:
    """The query behind a dot command."""
    name, _, argument = line.rstrip(";").partition(" ")
    if name == ".tables":
        return "SELECT view_name, comment FROM duckdb_views() WHERE schema_name = 'main' AND NOT internal ORDER BY ALL"
    if name == ".columns" and argument:
        return f"SELECT column_name, unit, meaning FROM column_info WHERE view_name = {literal(argument.strip())}"
    say(_HELP)
    return None


def _read() -> str | None:
    """One statement or command, which may be empty; None to leave."""
    text = input("isodb> ").strip()
    if text.rstrip(";") in (".quit", ".exit", "quit", "exit"):
        return None
    if text.startswith("."):
        return _command(text) or ""
    while text and not text.endswith(";"):
        text += "\n" + input("   ... ").rstrip()
    return text


def prompt(archive: Archive, form: Format) -> None:
    """Each statement sees the archive's latest state; tables and macros that the user makes last until the end."""
    with contextlib.suppress(ImportError):
        importlib.import_module("readline")  # gives input() its line editing and history
    say(f"{archive.path}, default calibration set {archive.cal_default()!r}\n{_HELP}")
    with connect() as connection:
        while True:
            try:
                if (query := _read()) is None:
                    return
                if query:
                    with archive._stream(query, None, connection) as rows:
                        print_rows(rows, form)
            except IsodbError as error:
                say(error)
            except KeyboardInterrupt:
                say("")
            except EOFError:
                return
