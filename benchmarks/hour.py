"""Time and memory for one hour of LWS observing, and for the demo with an empty compiler cache."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from isodb import Archive
from isodb.simulate import simulate

RUNS = 7


def command(*words, **environment):
    """Seconds and peak megabytes of a whole command."""
    # A child's peak counts its parent's at the time of the fork, so a small process stands between.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    words = [sys.executable, "-c", measure, sys.executable, "-m", "isodb", *map(str, words)]
    return tuple(map(float, subprocess.check_output(words, env=os.environ | environment).split()))


def main(folder):
    simulate(folder / "files", scans=28, revolution=500)
    ingested = Archive(folder / "ingested")
    ingested.ingest(folder / "files" / "raw")
    ingested.cal_import("sim", folder / "files" / "cal")
    records = ingested.sql("SELECT (SELECT count(*) FROM raw_lger) + (SELECT count(*) FROM raw_lier) AS n").rows()[0][
        "n"
    ]
    fits = sum(path.stat().st_size for path in (folder / "files" / "raw").iterdir())
    stored = sum(path.stat().st_size for path in ingested.path.glob("tables/raw_*"))
    print(f"{records} records, stored in {stored / fits:.0%} of their FITS size")

    def copy():
        return shutil.copytree(ingested.path, tempfile.mkdtemp(dir=folder), dirs_exist_ok=True)

    seconds = []
    for _ in range(RUNS + 1):
        archive = Archive(copy())
        start = time.perf_counter()
        assert archive.process().computed["lws_aar"] == 1
        seconds.append(time.perf_counter() - start)
    print(f"Archive.process, kernels loaded: median {statistics.median(seconds[1:]):.2f} s of {RUNS} runs")
    print(
        "isodb process, whole command: {:.1f} s, {:.0f} MB".format(
            *sorted(command("process", "-a", copy()) for _ in range(3))[1]
        )
    )
    print(
        "isodb demo, compiling: {:.0f} s, {:.0f} MB".format(
            *command("demo", "-a", folder / "demo", NUMBA_CACHE_DIR=str(folder / "cache"))
        )
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
