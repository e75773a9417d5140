"""Timing of functions and of whole commands, and the rows that report it."""

import os
import shutil
import subprocess
import sys
import time
from typing import NamedTuple

from isodb import Archive

# A child's peak memory counts its parent's at the time of the fork, so a small process stands between.
_BETWEEN = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
megabytes = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, megabytes)
"""


class Cost(NamedTuple):
    seconds: float
    cpu: float  # s
    megabytes: float  # of the largest process


def command(*words, **environment):
    return python("-m", "isodb", *words, **environment)


def python(*words, **environment):
    words = [sys.executable, "-c", _BETWEEN, sys.executable, *map(str, words)]
    return Cost(*map(float, subprocess.check_output(words, env=os.environ | environment).split()))


def median_command(*words, runs=5):
    return sorted(command(*words) for _ in range(runs))[runs // 2]


def copy_of(archive, new_folder):
    """Its files never change, so links will do."""
    ignored = shutil.ignore_patterns("*.lock")
    copy = shutil.copytree(archive.path, new_folder() / "archive", ignore=ignored, copy_function=os.link)
    (copy / "reader.lock").touch()
    return Archive(copy)


def wall(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def cpu(function, *arguments, **options):
    """CPU seconds of one call, and its result."""
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def least_cpu(function, *arguments, runs=7, **options):
    return min((cpu(function, *arguments, **options) for _ in range(runs)), key=lambda run: run[0])


def heading():
    print("| Work | isodb | Against | Figure | Target |\n|---|--:|--:|--:|--:|")


def row(work, ours, against, figure, sense, target):
    """`sense` is 'faster', for a figure that must reach its target, or the unit of one that must stay under it."""
    is_met = figure >= target if sense == "faster" else figure <= target
    unit = "times faster" if sense == "faster" else sense
    shown = f"{figure:.3g} {unit}"
    print(f"| {work} | {ours} | {against} | {shown if is_met else f'**{shown}**'} | {target} {unit} |", flush=True)
