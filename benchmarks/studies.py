"""Time of each study on many short L01 observations and a catalogue of the size of the IRAS one."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from isodb import Archive
from isodb.simulate.lws_setup import Setup
from isodb.simulate.mission import schedule, write_mission

MAIN = ("dark_trend", "illuminator_drift", "iras_comparison")
OTHER_SOURCES = 245_000
AT_ONCE = 250  # observations on disk as FITS


def build(archive, count):
    setups = schedule(Setup(scans=2, step=40), count, seed=1)
    for start in range(0, count, AT_ONCE):
        with tempfile.TemporaryDirectory() as scratch:
            files = Path(scratch)
            write_mission(files, setups[start : start + AT_ONCE], seed=1)
            archive.ingest(files / "raw")
            archive.cal_import("sim", files / "cal")
            archive.ingest_catalog("iras", files / "iras.csv")
    rng = np.random.default_rng(0)
    others = {
        "name": [f"FIELD {number}" for number in range(OTHER_SOURCES)],
        "ra": rng.uniform(0, 360, OTHER_SOURCES),
        "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, OTHER_SOURCES))),
        **{"fnu_60": 1.0, "fnu_100": 2.0, "simulated": True},
    }
    with tempfile.TemporaryDirectory() as scratch:
        pl.DataFrame(others).write_parquet(Path(scratch) / "field.parquet")
        archive.ingest_catalog("iras", Path(scratch) / "field.parquet")
    assert not archive.process(workers=None).failed
    archive.compact()


def median_seconds(function, *arguments, **options):
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def main(folder, count):
    archive = Archive(folder)
    if not (folder / "isodb.json").exists():
        build(archive, count)
    print("| Study | Rows | `Archive.study` | Whole command |\n|---|--:|--:|--:|")
    for row in archive.studies().rows():
        if "?" not in row["parameters"]:
            name = row["study"]
            words = [sys.executable, "-m", "isodb", "study", "-a", folder, name, "--format", "parquet"]
            whole = (
                f"{median_seconds(subprocess.run, words, check=True, capture_output=True):.2f} s"
                if name in MAIN
                else ""
            )
            print(f"| `{name}` | {len(archive.study(name))} | {median_seconds(archive.study, name):.2f} s | {whole} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--keep", type=Path, help="build the archive here, or use the one that is here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(options.keep or Path(temporary) / "archive", options.count)
