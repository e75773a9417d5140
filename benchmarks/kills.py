"""SIGKILL at random moments of ingest, process, compact and gc. Fails unless the archive is whole after each."""

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from isodb import Archive
from isodb.simulate import simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import assert_whole, contents, scaled_response

# Small batches give many commits, and the line printed marks the end of Python's start-up, where a kill proves nothing.
RUNNER = """
import isodb.archive, isodb.caldb.sets
from isodb.cli import main
from isodb.ingest import run as ingest
from isodb.pipeline import run as process
ingest.BATCH_BYTES, process.BATCH_OBSERVATIONS = 2_000_000, 2
print(flush=True)
main()
"""


def start(words, archive):
    child = subprocess.Popen(
        [sys.executable, "-c", RUNNER, *words, "-a", archive.path], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    child.stdout.readline()
    return child


def prepare(folder):
    """The archive that each job starts from."""
    files = folder / "files"
    simulate(files, "L02", count=12, seed=5)
    archive = Archive(folder / "growing")

    def state(name):
        return shutil.copytree(archive.path, folder / name)

    archive.cal_import("sim", files / "cal")
    jobs = {("ingest", str(files / "raw")): state("empty")}
    for code in ("lger", "lier", "lsta", "lwhk"):
        for paths in (sorted((files / "raw").glob(f"{code}*"))[start::3] for start in range(3)):
            archive.ingest(paths)
    jobs["process", "--workers", "1"] = jobs["process", "--workers", "2"] = state("ingested")
    archive.cal_import("dropped", scaled_response(files, folder / "lcgr.fits", 2), base="sim")
    for cal_set, where in (("sim", "revolution < 400"), ("dropped", None), ("sim", None)):
        archive.process(cal_set, where=where)
    jobs["compact",] = state("fragmented")
    archive.compact()
    archive.cal_drop("dropped")
    jobs["gc",] = state("with-garbage")
    return jobs


def main(folder, kills, seed):
    rng, landed, mid_write = random.Random(seed), Counter(), Counter()
    jobs = prepare(folder)
    for number, (words, original) in enumerate(jobs.items()):
        archive = Archive(folder / "victim")

        def fresh(archive=archive, original=original):
            shutil.rmtree(archive.path, ignore_errors=True)
            shutil.copytree(original, archive.path)
            return archive

        child, began = start(words, fresh()), time.perf_counter()
        assert child.wait() == 0
        duration, expected = time.perf_counter() - began, contents(archive)
        while landed[words] < len(range(number, kills, len(jobs))):
            child = start(words, fresh())
            time.sleep(rng.uniform(0, duration))
            child.kill()
            if child.wait() == 0:  # it had finished
                continue
            landed[words] += 1
            mid_write[words] += (archive.path / "staging").exists()
            assert_whole(archive)
            assert start(words, archive).wait() == 0
            assert contents(archive) == expected
            assert_whole(archive)
        name = " ".join(words if words[0] == "process" else words[:1])
        print(f"{name}: {landed[words]} kills, {mid_write[words]} while it was the writer; whole after each")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), options.kills, options.seed)
