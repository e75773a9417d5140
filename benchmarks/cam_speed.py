"""ISOCAM from frames to the mosaic, and the deglitcher's median beside scipy's."""

import statistics
import time

import numpy as np
from measure import command, copy_of, heading, least_cpu, row
from scipy import ndimage

from isodb import Archive
from isodb.algorithms.cam.glitches import smoothed
from isodb.simulate import simulate


def chain(new_folder, raster, runs):
    """Median seconds, after a run that compiles, and the command's peak memory."""
    simulate(files := new_folder(), "C01", raster=raster, revolution=450, settings={"frames": 19})
    (calibrated := Archive(new_folder())).cal_import("sim", files / "cal")
    seconds = []
    for _ in range(runs + 1):
        archive, start = copy_of(calibrated, new_folder), time.perf_counter()
        archive.ingest(files / "raw")
        assert archive.process().computed["cam_maps"] == 1
        seconds.append(time.perf_counter() - start)
    calibrated.ingest(files / "raw")
    return statistics.median(seconds[1:]), command("process", "-a", calibrated.path).megabytes


def compare(new_folder):
    heading()
    (few, small), (many, large) = chain(new_folder, (10, 10), 3), chain(new_folder, (32, 31), 1)
    row("2,000 frames, ingest to mosaic", f"{few:.2f} s", "", few, "s", 3)
    row("19,840 frames", f"{many:.1f} s", "2,000 frames", many / few, "times", 10)
    row("Memory, 2,000 frames", "", "", small / 1024, "GB", 1)
    row("Memory, 19,840 frames", "", "", large / 1024, "GB", 1)
    frames = np.random.default_rng(0).standard_normal((2000, 1024), np.float32)
    own = sum(least_cpu(smoothed, frames, np.array([0, len(frames)]), scale)[0] for scale in range(1, 5))
    other = sum(least_cpu(ndimage.median_filter, frames, (2**scale + 1, 1), runs=2)[0] for scale in range(1, 5))
    row("Medians over 3, 5, 9 and 17 frames", f"{own * 1e3:.0f} ms", f"scipy: {other:.2f} s", other / own, "faster", 3)
