"""The manual describes this code."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import typer
from stored_archives import DATA

from isodb import Archive
from isodb.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())]


def test_generated_pages_are_current():
    for page, write in runpy.run_path(str(ROOT / "docs" / "make_tables.py"))["PAGES"].items():
        assert (ROOT / "docs" / page).read_text() == write(), "run `make docs`"


@pytest.mark.parametrize("query", blocks("sql"), ids=lambda query: query[:40])
def test_queries_give_rows(tmp_path, query):
    assert len(Archive(shutil.copytree(DATA / "format-1", tmp_path / "archive")).sql(query)) > 0


def test_commands_and_their_options_exist():
    calls = [call for block in blocks("console") for call in re.split(r"(?m)^(?=isodb |make )", block)]
    calls = [shlex.split(call, comments=True)[1:] for call in calls if call.startswith("isodb ")]
    assert len(calls) > 20
    for words in calls:
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        known = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in words if re.match(r"--?[a-z]", word)} <= known


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./]+)(?:#([\w-]+))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
                assert anchor in {heading.lower().replace(" ", "-") for heading in headings}, (page.name, anchor)
