"""Writes the tables of docs/accuracy.md: all of them, or those named. ISODB_TEST_DATA must name the reference data."""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import lws_accuracy

PAGE = Path(__file__).parents[1] / "docs" / "accuracy.md"
TABLES = lws_accuracy.TABLES


def write(name, reference):
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()) as printed:
        TABLES[name](lambda: Path(tempfile.mkdtemp(dir=scratch)), reference)
    block = f"<!-- {name} -->\n{printed.getvalue().strip()}\n<!-- end -->"
    page, n = re.subn(rf"(?s)<!-- {name} -->.*?<!-- end -->", lambda _: block, PAGE.read_text())
    assert n == 1, f"{PAGE} has no place for {name}"
    PAGE.write_text(page)
    print(block)


if __name__ == "__main__":
    if not os.environ.get("ISODB_TEST_DATA") or not set(sys.argv[1:]) <= TABLES.keys():
        sys.exit(f"{__doc__}\nThe tables are {', '.join(TABLES)}.")
    for table in sys.argv[1:] or TABLES:
        write(table, Path(os.environ["ISODB_TEST_DATA"]))
