"""Many simulated observations in little time: copies of a few, under other numbers."""

import re
import shutil
from dataclasses import replace

from isodb.simulate.lws.mission import schedule, write_mission
from isodb.simulate.lws.setup import Options, Setup

SHORT = Setup(scans=2, step=40)  # 3.6 minutes with its flashes
TINY = Setup(aot="L02", photometry=True, scans=1, options=Options(products=True))
HOUR = Setup(scans=28)
_FIRST, _LAST = 442, 875  # one flash type and one epoch of the grating


def _numbered(number, originals):
    """A copy's original, and its TDT."""
    copy, original = divmod(number, originals)
    lap, revolution = divmod(copy, _LAST - _FIRST + 1)
    return f"500{original:03d}00", f"{_FIRST + revolution}{original:03d}{lap:02d}"


def _write(folder, files, old, new):
    for name in (name for name in files if old in name):
        data = re.sub(rb"(FILENAME= 'L...)\d{8}", rb"\g<1>" + new.encode(), files[name], count=1)
        (folder / name.replace(old, new)).write_bytes(data)


def write_copies(folder, setup, count, originals=12, first=0):
    """Writes `raw/`, `cal/` and `iras.csv`, with the copies from number `first` up to `count`.

    Each half revolution gets runs of four observations, as in the original. If the setup asks for finished products,
    `raw/` holds only LSAN files.
    """
    setups = schedule(setup, min(originals, count), seed=1, revolution=500)
    write_mission(folder, [replace(own, tdt=f"500{n:03d}00") for n, own in enumerate(setups)], seed=1)
    paths = folder.glob("products/lsan*" if setup.options.products else "raw/*")
    files = {path.name: path.read_bytes() for path in paths}
    shutil.rmtree(folder / "raw")
    (folder / "raw").mkdir()
    for number in range(first, count):
        _write(folder / "raw", files, *_numbered(number, len(setups)))
    return folder


def copy_reference(folder, reference, count):
    """The same from the observation that was simulated without this project's code, whose sky is NGC 6302."""
    shutil.copytree(reference / "cal", folder / "cal", copy_function=shutil.copyfile)
    files = {path.name: path.read_bytes() for path in (reference / "raw").iterdir()}
    (folder / "raw").mkdir()
    for number in range(count):
        _write(folder / "raw", files, "52301102", f"523{number:03d}02")
    return folder
