"""An hour of ISOPHOT's C100 from read-outs to photometry, and a P32 map of two hours."""

import statistics

from measure import copy_of, heading, row, wall

from isodb import Archive
from isodb.simulate import simulate

HOURS = {
    "raster, 32 read-outs a second": ((14, 14), {}),
    "raster, 64 read-outs a second": ((14, 14), {"reset_interval": 0.25}),
    "chopped, 32 read-outs a second": ((1, 1), {"mode": "chopped", "seconds": 3500}),
}


def processed(new_folder, aot, raster, settings, runs):
    """Median seconds, after a run that compiles, and the last archive."""
    simulate(files := new_folder(), aot, raster=raster, settings=settings)
    (ingested := Archive(new_folder())).ingest(files / "raw")
    ingested.cal_import("sim", files / "cal")
    copies = [copy_of(ingested, new_folder) for _ in range(runs + 1)]
    seconds, reports = zip(*(wall(archive.process) for archive in copies), strict=True)
    assert not any(report.failed for report in reports)
    return statistics.median(seconds[1:]), copies[-1]


def compare(new_folder):
    heading()
    for name, case in HOURS.items():
        row(f"An hour of C100: {name}", "", "", processed(new_folder, "P22", *case, runs=5)[0], "s", 1)
    seconds, archive = processed(new_folder, "P32", (15, 16), {}, runs=3)
    row("Two hours of P32, from read-outs to the map", "", "", seconds, "s", 5)
    row("Its self-calibration", "", "", wall(archive.cal_derive, "tuned", "p32_transients")[0], "s", 60)
