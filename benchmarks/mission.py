"""Many simulated observations in little time: copies of a few, under other numbers."""

import re
import shutil
from dataclasses import replace

from isodb.simulate.lws_setup import Setup
from isodb.simulate.mission import schedule, write_mission

SHORT = Setup(scans=2, step=40)  # 3.6 minutes with its flashes
HOUR = Setup(scans=28)
_FIRST, _LAST = 442, 875  # one flash type and one epoch of the grating


def write_copies(folder, setup, count, originals=12):
    """Writes `raw/`, `cal/` and `iras.csv`. Each half revolution gets runs of four observations, as in the original."""
    setups = schedule(setup, min(originals, count), seed=1, revolution=500)
    write_mission(folder, [replace(own, tdt=f"500{n:03d}00") for n, own in enumerate(setups)], seed=1)
    files = {path.name: path.read_bytes() for path in (folder / "raw").iterdir()}
    shutil.rmtree(folder / "raw")
    (folder / "raw").mkdir()
    for number in range(count):
        copy, original = divmod(number, len(setups))
        lap, revolution = divmod(copy, _LAST - _FIRST + 1)
        old, new = f"500{original:03d}00", f"{_FIRST + revolution}{original:03d}{lap:02d}"
        for name in (name for name in files if old in name):
            data = re.sub(rb"(FILENAME= 'L...)\d{8}", rb"\g<1>" + new.encode(), files[name], count=1)
            (folder / "raw" / name.replace(old, new)).write_bytes(data)
    return folder
