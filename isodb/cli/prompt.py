"""The interactive SQL prompt."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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


@contextmanager
def _line_editing(archive: Archive) -> Iterator[None]:
    """A history that outlasts the prompt, and Tab for the names of views and columns."""
    try:
        import readline
    except ImportError:
        yield
        return
    names = archive.sql("SELECT DISTINCT unnest([view_name, column_name]) AS name FROM column_info ORDER BY ALL").rows()

    def complete(start: str, number: int) -> str | None:
        return [*(row["name"] for row in names if row["name"].startswith(start.lower())), None][number]

    history = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "isodb" / "sql_history"
    readline.set_completer(complete)
    readline.set_completer_delims(" \t\n,;().=<>+-*/'\"")
    readline.parse_and_bind("bind ^I rl_complete" if "libedit" in (readline.__doc__ or "") else "tab: complete")
    readline.set_history_length(2000)
    with suppress(OSError):
        readline.read_history_file(history)
    try:
        yield
    finally:
        with suppress(OSError):
            history.parent.mkdir(parents=True, exist_ok=True)
            readline.write_history_file(history)


def prompt(archive: Archive, form: Format, cal: str | None = None) -> None:
    """Each statement sees the archive's latest state; tables and macros that the user makes last until the end."""
    archive.sql("SELECT 1", cal=cal)  # an unknown set is refused at once
    shown = f"default calibration set {archive.cal_default()!r}" if cal is None else f"calibration set {cal!r} only"
    say(f"{archive.path}, {shown}\n{_HELP}")
    with _line_editing(archive), connect() as connection:
        while True:
            try:
                if (query := _read()) is None:
                    return
                if query:
                    with archive._stream(query, None, cal, connection) as rows:
                        print_rows(rows, form)
            except IsodbError as error:
                say(error)
            except KeyboardInterrupt:
                say("")
            except EOFError:
                return
