"""SIGKILL at random moments of the commands that write. Fails unless the archive is whole after each."""

import argparse
import logging
import multiprocessing
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from itertools import cycle, islice
from pathlib import Path

from isodb import Archive, cli
from isodb.engine import run as process
from isodb.ingest import run as ingest
from isodb.pipeline import STEPS
from isodb.simulate import simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.commands import isodb
from support.helpers import assert_whole, contents, scaled_response

# Each command is forked from a process that has loaded the libraries: a kill during Python's start-up proves nothing.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["isodb.cli", "isodb.archive", "isodb.simulate", "isodb.caldb.importing", "isodb.ingest.run", "polars"]
    + [step.function.partition(":")[0] for step in STEPS.values() if step.instrument == "LWS"]
)


def run_command(words, started):
    ingest.BATCH_BYTES = 500_000  # small batches give many commits
    process.SHARE_OBSERVATIONS = 2
    sys.argv = ["isodb", *words]
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        os.dup2(nowhere.fileno(), 2)
    started.send(None)
    cli.main()


def start(words, archive):
    waiting, started = CONTEXT.Pipe(duplex=False)
    child = CONTEXT.Process(target=run_command, args=([*words, "-a", str(archive.path)], started))
    child.start()
    waiting.recv()
    return child


def status(child):
    child.join()
    return child.exitcode


def everything(archive):
    return contents(archive), archive.sql(
        "SELECT cal_set, result_id FROM provenance WHERE outdated ORDER BY ALL"
    ).rows()


def prepare(folder):
    """The archive that each job starts from."""
    files = folder / "files"
    simulate(files, "L02", count=4, seed=5, scans=2)
    archive = Archive(folder / "growing")

    def state(name):
        return shutil.copytree(archive.path, folder / name)

    archive.cal_import("sim", files / "cal")
    jobs = {("ingest", str(files / "raw"), "--workers", "1"): state("empty")}
    for code in ("lger", "lier", "lsta", "lwhk"):
        for paths in (sorted((files / "raw").glob(f"{code}*"))[start::2] for start in range(2)):
            archive.ingest(paths)
    jobs["process", "--workers", "1"] = jobs["process", "--workers", "2"] = state("ingested")
    archive.cal_import("dropped", scaled_response(files, folder / "lcgr.fits", 2), base="sim")
    for cal_set, where in (("sim", "revolution < 400"), ("dropped", None), ("sim", None)):
        archive.process(cal_set, where=where)
    masks = folder / "masks.csv"
    masks.write_text("tdt,reason\n" + f"{archive.sql('FROM observations').rows()[0]['tdt']},bad\n")
    jobs["cal", "import", "sim", str(masks)] = jobs["compact",] = state("fragmented")
    archive.compact()
    archive.cal_drop("dropped")
    jobs["gc",] = state("with-garbage")
    return jobs


def main(folder, kills, seed):
    rng, landed, mid_write = random.Random(seed), Counter(), Counter()
    jobs = prepare(folder)
    # Workers start slowly, so that job gets fewer.
    shares = Counter(islice(cycle([*jobs, *8 * [words for words in jobs if "2" not in words]]), kills))
    for words, original in jobs.items():
        archive = Archive(folder / "victim")

        def fresh(archive=archive, original=original):
            shutil.rmtree(archive.path, ignore_errors=True)
            shutil.copytree(original, archive.path)
            return archive

        child, began = start(words, fresh()), time.perf_counter()
        assert status(child) == 0
        duration, expected = time.perf_counter() - began, everything(archive)
        while landed[words] < shares[words]:
            child = start(words, fresh())
            time.sleep(rng.uniform(0, duration))
            child.kill()
            if status(child) == 0:  # it had finished
                continue
            landed[words] += 1
            mid_write[words] += (archive.path / "staging").exists()
            assert_whole(archive)
            isodb(*(words[:1] if words[0] == "process" else words), "-a", archive.path)
            assert everything(archive) == expected
            assert archive.verify() == []
        name = " ".join(word for word in words if not word.startswith(str(folder)))
        print(
            f"{name}: {landed[words]} kills, {mid_write[words]} while it was the writer; whole after each", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), options.kills, options.seed)
