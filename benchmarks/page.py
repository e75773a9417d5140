"""Filling the tables of a page of the manual."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path


def fill(page, tables, *arguments):
    """Runs all tables, or those named on the command line. Each is given a maker of folders, and prints Markdown."""
    page = Path(__file__).parents[1] / "docs" / page
    if not set(sys.argv[1:]) <= tables.keys():
        sys.exit(f"The tables are {', '.join(tables)}.")
    for name in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()) as printed:
            tables[name](lambda: Path(tempfile.mkdtemp(dir=scratch)), *arguments)
        block = f"<!-- {name} -->\n{printed.getvalue().strip()}\n<!-- end -->"
        print(block, flush=True)
        text, n = re.subn(rf"(?s)<!-- {name} -->.*?<!-- end -->", block.replace("\\", r"\\"), page.read_text())
        assert n == 1, f"{page} has no place for {name}"
        page.write_text(text)
