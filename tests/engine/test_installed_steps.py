"""The manual's example of a step in another package."""

import json
import os
import re
from pathlib import Path

import pytest
from support.helpers import LATE, one, run_process

MANUAL = (Path(__file__).parents[2] / "docs" / "own-tables.md").read_text()
MODULE = re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1]


def installed(folder, module):
    """The environment in which Python finds the module, as if pip had installed it."""
    (folder / "brightest-1.dist-info").mkdir(parents=True)
    (folder / "brightest.py").write_text(module)
    (folder / "brightest-1.dist-info" / "METADATA").write_text("Name: brightest\nVersion: 1\n")
    group, name, value = re.search(r'entry-points\."(.*)"]\n(\w+) = "(.*)"', MANUAL).groups()
    (folder / "brightest-1.dist-info" / "entry_points.txt").write_text(f"[{group}]\n{name} = {value}\n")
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])}


def test_it_is_computed_explained_and_read_where_it_is_not_installed(archive, tmp_path):
    assert len(MODULE.splitlines()) < 40
    environment = installed(tmp_path / "site", MODULE)
    archive.define("highest", "SELECT max(flux_jy) AS flux_jy FROM lws_spectra")
    done = run_process("process", "-a", archive.path, "--json", "--workers", 2, env=environment)
    assert json.loads(done.stdout)["computed"] == {"brightest": 2, "highest": 1}, done.stderr
    assert (
        "step brightest version 1" in run_process("why", LATE, "brightest", "-a", archive.path, env=environment).stdout
    )

    asked = (
        "SELECT tdt, detector, arg_max(wavelength, flux_jy), max(flux_jy) FROM lws_spectra GROUP BY ALL ORDER BY ALL"
    )
    found = archive.sql("SELECT tdt, detector, wavelength, flux_jy FROM brightest ORDER BY ALL")
    assert found.polars().rows() == archive.sql(asked).polars().rows()
    assert found.arrow().schema.field("flux_jy").metadata == {b"unit": b"Jy"}
    assert one(archive, "SELECT list(DISTINCT problems) FROM brightest") == ["outdated"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('Table(\n    "brightest"', 'Table(\n    "lws_lines"', "cannot have the name 'lws_lines'"),
        ('inputs=("lws_spectra",)', 'inputs=("lws_spectrum",)', "no earlier step makes its input 'lws_spectrum'"),
    ],
)
def test_a_wrong_declaration_is_named(processed, tmp_path, old, new, cause):
    done = run_process("status", "-a", processed.path, env=installed(tmp_path, MODULE.replace(old, new)))
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "brightest:STEP" in done.stderr
    assert cause in done.stderr
