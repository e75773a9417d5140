"""The oldest libraries that isodb accepts (store/version-floors). `make test-oldest` runs all tests on them."""

import runpy
import subprocess
import sys
from pathlib import Path

from packaging.version import Version

FLOORS = runpy.run_path(str(Path(__file__).parent / "support" / "floors.py"))["floors"]()
WITHOUT_PANDAS = """
import sys
class Blocker:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Blocker())
import numpy as np
from isodb.schema.columns import REALS, Column, Table
from isodb.store.tables import conform
print(conform(Table("t", "", (Column("a", REALS, ""),)), {"a": np.array([[1.0, np.nan]])}).to_pylist())
"""


def test_scipys_wrong_median_filter_is_ruled_out():
    assert Version(FLOORS["scipy"]) >= Version("1.15.2")


def test_frames_are_stored_without_pandas():
    assert subprocess.check_output([sys.executable, "-c", WITHOUT_PANDAS], text=True) == "[{'a': [1.0, None]}]\n"
