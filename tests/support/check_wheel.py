"""Builds the wheel from the source archive, and runs the demo from it in another folder."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def check(folder):
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, stdout=subprocess.DEVNULL)
    (wheel,) = folder.glob("*.whl")
    wanted = {
        path.relative_to(ROOT).as_posix() for ending in ("py", "sql") for path in ROOT.glob(f"isodb/**/*.{ending}")
    }
    assert not (missing := wanted - set(zipfile.ZipFile(wheel).namelist())), missing
    site = folder / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, wheel], check=True)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    used = subprocess.check_output([sys.executable, "-c", "import isodb; print(isodb.__file__)"], **options)
    assert Path(used.strip()).is_relative_to(site), used
    first, second, _ = (
        subprocess.check_output([site / "bin" / "isodb", *words], **options)
        for words in (["demo"], ["demo"], ["verify", "-a", "iso-demo"])
    )
    assert "computed: lws_groups 24, lws_scans 24, lws_aar 24" in first
    assert "median_ratio" in first.rpartition("$ isodb diff")[2]
    assert (folder / "iso-demo" / "spectrum.png").exists()
    assert second.count("computed: nothing") == 3
    print(f"{wheel.name} runs the demo")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch).resolve())
