"""Time for one hour of ISOPHOT's C100, from read-outs to photometry, and for a P32 map of two hours."""

import shutil
import statistics
import tempfile
import time
from pathlib import Path

from isodb import Archive
from isodb.simulate import simulate

RUNS = 7
CASES = {
    "raster, 32 read-outs a second": ((14, 14), {}),
    "raster, 64 read-outs a second": ((14, 14), {"reset_interval": 0.25}),
    "chopped, 32 read-outs a second": ((1, 1), {"mode": "chopped", "seconds": 3500}),
}


def timed(folder, aot, raster, settings, runs=RUNS):
    """Median wall and processor seconds of `Archive.process` with its kernels loaded, and the last archive."""
    files = Path(tempfile.mkdtemp(dir=folder))
    simulate(files, aot, raster=raster, settings=settings)
    ingested = Archive(files / "archive")
    ingested.ingest(files / "raw")
    ingested.cal_import("sim", files / "cal")
    times = []
    for run in range(runs + 1):
        archive = Archive(shutil.copytree(ingested.path, files / f"copy{run}"))
        start = time.perf_counter(), time.process_time()
        assert not archive.process().failed
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    return *map(statistics.median, zip(*times[1:], strict=True)), archive


def p32(folder):
    wall, processor, archive = timed(folder, "P32", (15, 16), {}, runs=2)
    print(f"P32, all steps: {wall:.1f} s, {processor:.1f} s of processor")
    for name, work in (
        ("self-calibration", lambda: archive.cal_derive("tuned", "p32_transients")),
        ("solution, maps and photometry", lambda: archive.process("tuned")),
    ):
        start = time.perf_counter(), time.process_time()
        work()
        print(
            f"P32, {name}: {time.perf_counter() - start[0]:.1f} s, {time.process_time() - start[1]:.1f} s of processor"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, case in CASES.items():
            print("{}: {:.2f} s, {:.2f} s of processor".format(name, *timed(scratch, "P22", *case)[:2]))
        p32(scratch)
