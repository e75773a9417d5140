"""The manual describes this code."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer
from support.helpers import editing, scaled_response, short

from isodb.cli import app
from isodb.simulate.lws.mission import write_mission
from isodb.simulate.lws.setup import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

EXAMPLES = runpy.run_path(str(ROOT / "docs" / "make_pictures.py"))


def blocks(language, pages=PAGES):
    return [block for page in pages for block in re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())]


def calls(pages=PAGES):
    found = [call for block in blocks("console", pages) for call in re.split(r"(?m)^(?=isodb |make )", block)]
    return [shlex.split(call, comments=True)[1:] for call in found if call.startswith("isodb ")]


def test_generated_pages_are_current():
    for page, write in runpy.run_path(str(ROOT / "docs" / "make_tables.py"))["PAGES"].items():
        assert (ROOT / "docs" / page).read_text() == write(), "run `make docs`"


@pytest.mark.parametrize("query", blocks("sql"), ids=lambda query: query[:40])
def test_queries_give_rows(processed, query):
    assert len(processed.sql(query)) > 0


@pytest.fixture
def desk(tmp_path, monkeypatch, service):
    """A working folder with the files that the manual speaks of. ESA's service is a stand-in."""
    from astroquery.esa.iso import ISOClass

    write_mission(tmp_path / "made", [short("52301102", step=10, options=Options(products=True))], seed=1)
    scaled_response(tmp_path / "made", tmp_path / "lcgr-2003.fits", 1.05)
    (tmp_path / "made" / "cal").rename(tmp_path / "calib")
    (tmp_path / "made" / "raw").rename(tmp_path / "data")
    for path in (tmp_path / "made" / "products").iterdir():
        with editing(path) as hdus:
            hdus[0].header["OBJECT"] = "NGC 253"
    service.deliver("52301102", (tmp_path / "made" / "products").rename(tmp_path / "products").iterdir())
    service.log_has(("52301102", "L01", "NGC 253", 11.9, -25.3))
    monkeypatch.setattr(ISOClass, "metadata_url", service.tap_url)
    (tmp_path / "query.sql").write_text("FROM observations")
    monkeypatch.setattr(ISOClass, "data_url", service.url + "?")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_guide_runs(cli, desk):
    pages = [ROOT / "docs" / "guide.md", ROOT / "README.md", ROOT / "docs" / "queries.md"]
    shown = {" ".join(words): cli(*words).out for words in calls(pages)}
    assert "0.95238" in shown["diff olp10 new"]
    assert "lws_spd" not in shown["process --cal new --dry-run"].partition("\n\n")[0]
    assert all((desk / name).stat().st_size for name in ("scans.png", "lines.ecsv", "iso.duckdb", "lger52301102.fits"))
    exec(*blocks("python", pages), names := {})
    assert len(names["spectrum"].flux) > 10


@pytest.mark.parametrize("page", EXAMPLES["PAGES"])
def test_an_instruments_worked_example_runs(cli, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    shown = {words[0]: cli(*words).out for words in EXAMPLES["example"](page)}
    assert len(shown["sql"].splitlines()) > 2
    assert sorted(path.suffix for path in tmp_path.glob("*.*")) == [".fits", ".png"]


def test_commands_and_their_options_exist():
    assert len(calls()) > 20
    for words in calls():
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        known = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in words if re.match(r"--?[a-z]", word)} <= known


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
                assert anchor in {re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in headings}, (
                    page.name,
                    anchor,
                )


def test_the_example_of_a_step_is_the_real_code():
    source = "".join(path.read_text() for path in (ROOT / "isodb").glob("*/sws/*.py"))
    lines = "".join(blocks("python", [ROOT / "docs" / "architecture.md"])).splitlines()
    assert len(lines) > 20
    assert [line for line in lines if line.strip(" .,") not in source] == []
