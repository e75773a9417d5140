"""Builds the wheel from the source archive, and runs commands from it in another folder."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
# None of them compiles a kernel, which would take minutes.
COMMANDS = (
    ["simulate", "files", "--aot", "L02"],
    ["ingest", "files/raw"],
    ["cal", "import", "sim", "files/cal"],
    ["study", "cone_search", "--set", "ra=0", "--set", "dec=0", "--set", "radius=648000"],
    ["verify"],
)


def check(folder):
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, stdout=subprocess.DEVNULL)
    (wheel,) = folder.glob("*.whl")
    files = [path for path in ROOT.glob("isodb/**/*") if path.is_file() and "__pycache__" not in path.parts]
    wanted = {path.relative_to(ROOT).as_posix() for path in files}
    assert not (missing := wanted - set(zipfile.ZipFile(wheel).namelist())), missing
    site = folder / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, wheel], check=True)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    used = subprocess.check_output([sys.executable, "-c", "import isodb; print(isodb.__file__)"], **options)
    assert Path(used.strip()).is_relative_to(site), used
    shown = {words[0]: subprocess.check_output([site / "bin" / "isodb", *words], **options) for words in COMMANDS}
    assert "4 ingested" in shown["ingest"]
    assert "L02" in shown["study"]
    print(f"{wheel.name} is complete, and runs")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch).resolve())
