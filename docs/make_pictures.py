"""Runs the worked example that opens each instrument's page, and keeps its picture in docs/pictures."""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent
PAGES = ("lws", "sws", "pht", "p32", "cam")


def example(page):
    """The arguments of each command in the first console block of a page."""
    block = re.search(r"(?s)```console\n(.*?)```", (DOCS / f"{page}.md").read_text())[1]
    return [shlex.split(line, comments=True)[1:] for line in block.splitlines()]


def draw(page):
    with tempfile.TemporaryDirectory() as folder:
        for words in example(page):
            subprocess.run([sys.executable, "-m", "isodb", *words], cwd=folder, check=True)
        shutil.copy(Path(folder) / f"{page}.png", DOCS / "pictures")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        draw(name)
