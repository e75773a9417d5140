"""Simulated ISOCAM observations, reduced through the command line, and the figures by which they are judged."""

import atexit
import functools
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
from astropy.io import fits
from astropy.table import Table

from isodb import Archive
from support.commands import isodb

ALIVE = np.arange(1024) % 32 != 23
ODD_EVEN = np.where(np.arange(1024) // 32 % 2 == 0, 1.0, -1.0)
MJY_PER_SQUARE_ARCSEC = 0.0235044  # at 1 MJy/sr


def arrays(table, name):
    return pc.list_flatten(table[name]).to_numpy().astype(float).reshape(len(table), -1)


def toml(**steps):
    return "".join(
        f"[{step}]\n" + "".join(f"{name} = {json.dumps(value)}\n" for name, value in values.items())
        for step, values in steps.items()
    )


@functools.cache
def calibrated():
    """An archive with nothing but the set 'sim', which all simulations share. Not to be changed."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    isodb("simulate", folder / "files", "--aot", "C01", "--set", "frames=1")
    isodb("cal", "import", "-a", folder / "archive", "sim", folder / "files" / "cal")
    return folder / "archive"


class Case:
    """One simulated observation, ingested with its calibration as the set 'sim'."""

    def __init__(self, folder, aot="C01", raster="1,1", seed=0, edit=None, **settings):
        self.folder, self.files, self.path = folder, folder / "files", folder / "archive"
        given = (f"--set={name}={value}" for name, value in settings.items())
        isodb("simulate", self.files, "--aot", aot, "--raster", raster, "--seed", seed, "--revolution", 450, *given)
        ((self.tdt, self.truth),) = json.loads((self.files / "truth.json").read_text())["observations"].items()
        self.raw, self.target = self.files / "raw" / f"camf{self.tdt}.fits", self.truth["stars"][0]
        if edit:
            edit(self)
        if settings.get("beam") == "airy":  # which needs no table of the beam
            isodb("cal", "import", "-a", self.path, "sim", self.files / "cal")
        else:
            shutil.copytree(calibrated(), self.path)
        isodb("ingest", "-a", self.path, self.files / "raw")
        self.archive = Archive(self.path)

    def configure(self, name, **steps):
        (self.folder / f"{name}.toml").write_text(toml(**steps))
        isodb("cal", "import", "-a", self.path, name, self.folder / f"{name}.toml", "--base", "sim")
        return name

    def process(self, name="sim", **steps):
        isodb("process", "-a", self.path, "--cal", self.configure(name, **steps) if steps else name)
        return self

    def failure(self, name="sim", **steps):
        (failure,) = self.archive.process(self.configure(name, **steps) if steps else name).failed
        return failure.cause

    def table(self, view, cal_set="sim", order="ALL"):
        return self.archive.sql(f"FROM {view} WHERE cal_set = ? ORDER BY {order}", [cal_set]).arrow()

    def true(self, name):
        table = pq.read_table(self.files / "truth.parquet", columns=[name])
        return arrays(table, name) if name in ("light", "glitch", "noise") else table[name].to_numpy()

    def photometry(self, radius, ring=None, cal_set="sim", star=None):
        star, (inner, outer) = star or self.target, ring or (None, None)
        query = "FROM cam_photometry(?, ?, ?, sky_inner := ?::DOUBLE, sky_outer := ?::DOUBLE) WHERE cal_set = ?"
        return self.archive.sql(query, [star["ra"], star["dec"], radius, inner, outer, cal_set]).polars()

    def found(self, star=None, cal_set="sim"):
        """The listed source nearest to a star, with its distance in arcsec as `away`."""
        star = star or self.target
        query = 'SELECT *, separation(ra, "dec", ?, ?) AS away FROM cam_sources WHERE cal_set = ? ORDER BY away'
        return self.archive.sql(query, [star["ra"], star["dec"], cal_set]).rows()[0]

    def masked(self, cal_set="sim"):
        """Shares of the glitches above 5 sigma, and of the samples without a glitch, that are masked on the sky."""
        frames = self.table("cam_frames", cal_set, "frame")
        judged = (np.array(frames["usable"]) & (np.array(frames["mode"]) == "OBS"))[:, None] & ALIVE
        masked, glitch = np.isnan(arrays(frames, "corrected")), self.true("glitch")
        return masked[judged & (glitch > 5 * self.true("noise"))].mean(), masked[judged & (glitch == 0)].mean()

    def means(self, cal_set="sim"):
        """For the configurations on the sky: the mean signal, its error, and the true light."""
        runs = self.table("cam_configurations", cal_set, "configuration")
        n, on_sky = runs["n_frames"].to_numpy(), np.array(runs["usable"]) & (np.array(runs["mode"]) == "OBS")
        light = np.add.reduceat(self.true("light"), np.cumsum(n) - n) / n[:, None]
        return (values[on_sky][:, ALIVE] for values in (arrays(runs, "signal"), arrays(runs, "signal_err"), light))

    def steps(self, cal_set="sim", least=20):
        """Relative errors of the steps of more than `least` ADU/G/s between one configuration and the next."""
        found, _, light = (np.diff(values, axis=0) for values in self.means(cal_set))
        return found[abs(light) > least] / light[abs(light) > least] - 1

    def flat_error(self, cal_set):
        ratio = (arrays(self.table("cam_flats", cal_set, "setup"), "flat")[0] / self.truth["flat"])[ALIVE]
        return np.sqrt(np.mean((ratio - 1) ** 2))

    def dark_figures(self, cal_set):
        """Mean, rms and even minus odd lines of the one image."""
        image = arrays(self.table("cam_images", cal_set, "configuration"), "signal")[0][ALIVE]
        return np.array([image.mean(), image.std(), 2 * (image * ODD_EVEN[ALIVE]).mean()])

    def flux_kept(self, cal_set="sim"):
        """The map's flux, each cell counted as often as it was seen, over that of the images."""
        return self.archive.sql(
            """SELECT (SELECT sum(flux * coverage) FROM cam_maps WHERE cal_set = $1)
                    / (SELECT sum(flux * n_used * 5.04) FROM cam_image_pixels WHERE cal_set = $1) AS kept""",
            [cal_set],
        ).rows()[0]["kept"]


def write_esa_images(path, name, images, **keywords):
    """A CMAP or CMOS. Each image is its stored flux, error and exposure, with a header of its own."""
    records = [
        {"TYPE": kind, "NAXIS1": values.shape[1], "NAXIS2": values.shape[0], "BLANK": -32768, **header}
        | {"BUNIT": "s" if kind == "EXPOSURE" else header["BUNIT"], "BZERO": header["BZERO"] * (kind == "FLUX")}
        | {"ARRAY": np.pad(values.ravel(), (0, 1200 - values.size)).astype("i4")}
        for *planes, header in images
        for kind, values in zip(("FLUX", "FLUX_ERR", "EXPOSURE"), planes, strict=True)
    ]
    write_table(path, name, Table(records), **keywords)


def write_table(path, name, table, **keywords):
    header = fits.Header({"ORIGIN": "SIMULATED", "TELESCOP": "ISO", "INSTRUME": "CAM", "FILENAME": name, **keywords})
    fits.HDUList([fits.PrimaryHDU(header=header), fits.BinTableHDU(table)]).writeto(path / f"{name.lower()}.fits")
