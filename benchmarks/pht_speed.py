"""An hour of ISOPHOT's C100 from read-outs to photometry, and a P32 map of two hours."""

import statistics
from unittest import mock

from measure import command, copy_of, heading, row, wall

from isodb import Archive
from isodb.simulate import simulate
from isodb.simulate.pht import mission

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


def ten_hours(new_folder):
    """The command's cost for one raster measurement, which is longer than the simulator would allow."""
    with mock.patch.multiple(mission, _LONGEST=40_000):
        simulate(files := new_folder(), "P22", raster=(32, 32), revolution=450, settings={"point_seconds": 33})
    (archive := Archive(new_folder())).ingest(files / "raw")
    archive.cal_import("sim", files / "cal")
    return command("process", "-a", archive.path)


def compare(new_folder):
    heading()
    for name, case in HOURS.items():
        row(f"An hour of C100: {name}", "", "", processed(new_folder, "P22", *case, runs=5)[0], "s", 1)
    cost = ten_hours(new_folder)
    row("Memory, ten hours of C100", f"{cost.seconds:.1f} s", "", cost.megabytes / 1024, "GB", 1)
    seconds, archive = processed(new_folder, "P32", (15, 16), {}, runs=3)
    row("Two hours of P32, from read-outs to the map", "", "", seconds, "s", 5)
    row("Its self-calibration", "", "", wall(archive.cal_derive, "tuned", "p32_transients")[0], "s", 60)
