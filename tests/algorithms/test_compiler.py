import os
import subprocess
import sys

import numpy as np
import pytest

from isodb.algorithms.routines import select_median

_HEAD = "from isodb.algorithms.compiler import kernel, routine\n"
_CALL = """
import logging, os, isodb
logging.basicConfig(level=logging.INFO)
isodb.__path__.append(os.getcwd())
from isodb import top
print(top.doubled(1))
"""


def test_a_kernel_is_compiled_once_with_a_notice_and_anew_when_a_routine_far_under_it_is_edited(tmp_path):
    def run(step):
        (tmp_path / "low.py").write_text(f"{_HEAD}@routine\ndef raised(x): return x + {step}")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        words = [sys.executable, "-B", "-c", _CALL]
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
        return int(done.stdout), done.stderr.count("Compiling kernels")

    (tmp_path / "mid.py").write_text(f"{_HEAD}from .low import raised\n@routine\ndef passed(x): return raised(x)")
    (tmp_path / "top.py").write_text(f"{_HEAD}from .mid import passed\n@kernel\ndef doubled(x): return 2 * passed(x)")
    assert [run(1), run(1), run(2)] == [(4, 1), (4, 0), (6, 1)]


def test_a_routine_does_not_run_uncompiled():
    with pytest.raises(TypeError, match="select_median is a routine"):
        select_median(np.ones(3))
