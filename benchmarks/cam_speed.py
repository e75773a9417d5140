"""Time from ISOCAM's frames to the mosaic, and that of the deglitcher's median beside scipy's."""

import shutil
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

from isodb import Archive
from isodb.algorithms.cam.glitches import smoothed
from isodb.simulate import simulate

RUNS = 3


def seconds(function):
    """The median of several runs, after one that compiles."""
    taken = []
    for _ in range(RUNS + 1):
        start = time.perf_counter()
        function()
        taken.append(time.perf_counter() - start)
    return statistics.median(taken[1:])


def chain(folder, raster):
    simulate(folder / "files", "C01", raster=raster, revolution=450, settings={"frames": 19})
    Archive(folder / "calibrated").cal_import("sim", folder / "files" / "cal")

    def reduce():
        archive = Archive(shutil.copytree(folder / "calibrated", tempfile.mkdtemp(dir=folder), dirs_exist_ok=True))
        archive.ingest(folder / "files" / "raw")
        assert archive.process().computed["cam_maps"] == 1

    print(f"{20 * raster[0] * raster[1]} frames, ingest to mosaic: {seconds(reduce):.2f} s")


def medians():
    frames = np.random.default_rng(0).standard_normal((2000, 1024), np.float32)
    for scale in (1, 2, 3, 4):
        own = seconds(lambda scale=scale: smoothed(frames, np.array([0, len(frames)]), scale))
        other = seconds(lambda scale=scale: ndimage.median_filter(frames, (2**scale + 1, 1)))
        print(f"Median of {2**scale + 1} frames: {1000 * own:.1f} ms, {other / own:.0f} times as fast as scipy")


if __name__ == "__main__":
    for raster in ((10, 10), (32, 31)):
        with tempfile.TemporaryDirectory() as scratch:
            chain(Path(scratch), raster)
    medians()
