"""What the tests share: small simulated observations, edited copies of files, and comparisons."""

import io
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
from astropy.io import fits

from isodb import Archive
from isodb.schema import DERIVED as DERIVED_TABLES
from isodb.schema.lws.instrument import DETECTORS
from isodb.simulate.fits import write_product
from isodb.simulate.lws.mission import write_mission
from isodb.simulate.lws.setup import Setup
from isodb.simulate.sky import Source

EARLY, LATE = "20001001", "60001001"  # either side of revolutions 346 and 442
MASKED = "49915002"  # one of the two observations of the fixture `finished`
BRIGHT = Source(jansky=1500, temperature=70)
SPECTRA = ["lws_aar", "lws_binned", "lws_averaged", "lws_checks", "lws_spectra", "lws_lines"]
DERIVED = ["lws_spd", "lws_ipd", "lws_glitches", "lws_flashes", "lws_illuminators", "lws_groups", "lws_scans", *SPECTRA]


def short(tdt=LATE, **details):
    """A coarse L01 that takes little time."""
    return Setup(tdt=tdt, **{"source": BRIGHT, "step": 40, **details})


def load(folder, files):
    archive = Archive(folder)
    assert not archive.ingest(files / "raw").failed
    assert not archive.cal_import("sim", files / "cal").failed
    return archive


def reduce(folder, *setups, parameters=None, edit=None):
    """Simulate, let `edit` change the files, and process. Returns the archive and the truth."""
    files = folder / "files"
    write_mission(files, setups, seed=7)
    if edit:
        edit(files)
    if parameters:
        (files / "cal" / "parameters.toml").write_text(parameters)
    archive = load(folder / "archive", files)
    assert archive.process().failed == []
    return archive, pl.read_parquet(files / "truth.parquet")


def against_truth(archive, truth, cal_set="sim"):
    """The truth's nominal points, with the archive's columns beside them as `<name>_found`."""
    found = archive.sql("FROM lws_aar WHERE cal_set = ?", [cal_set]).polars()
    keys = [name for name in ("tdt", "itk", "detector") if name in truth.columns]
    return truth.filter("nominal").join(found, on=keys, how="left", suffix="_found")


def worst_detector(points):
    """The five figures by which a reduction is judged, each for its worst detector."""
    flux, truth = pl.col("flux_found"), pl.col("flux")
    z = (flux - truth) / (pl.col("noise") ** 2 + (0.01 * truth) ** 2).sqrt()
    figures = points.group_by("detector").agg(
        bias=(flux / truth - 1).median().abs(),
        scatter=1.4826 * (z - z.median()).abs().median(),
        outliers=(z.abs() > 5).mean(),
        invalid=1 - pl.col("valid").fill_null(False).mean(),
        wavelength=(pl.col("wavelength_found") - pl.col("wavelength")).abs().max(),
    )
    assert len(figures) == len(DETECTORS)
    assert figures.null_count().sum_horizontal().item() == 0
    return figures.drop("detector").max().row(0, named=True)


def missed_limits(points):
    limits = {"bias": 0.02, "scatter": 1.3, "outliers": 0.04, "invalid": 0.2, "wavelength": 0.02}
    return {name: figure for name, figure in worst_detector(points).items() if not figure < limits[name]}


def assert_recovered(points):
    assert missed_limits(points) == {}


def error_ratios(archive, truth, readouts):
    """Reported error of the photocurrents over their true scatter, for each detector."""
    ramps = truth.join(archive.sql("FROM lws_spd WHERE valid").polars(), on=["itk", "detector"], suffix="_found")
    # The steady shortfall from de-biasing is no scatter.
    residual = pl.col("photocurrent_found") - pl.col("photocurrent") * (
        1 - pl.col("photocurrent") * (readouts + 5) / 176 / 7.5e-12 / 0.8
    )
    ratios = ramps.group_by("detector").agg(ratio=(pl.col("photocurrent_err") ** 2).mean().sqrt() / residual.std())
    return ratios["ratio"].to_list()


@contextmanager
def editing(path, copy=None):
    """Change a FITS file, or a copy of it."""
    with fits.open(path, memmap=False) as hdus:
        yield hdus
        hdus.writeto(copy or path, overwrite=True, checksum=any("DATASUM" in hdu.header for hdu in hdus))


def tar_of(members, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as tar:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def scaled_response(files, path, factor):
    with editing(files / "cal" / "lcgr.fits", path) as hdus:
        hdus[0].data[..., 2] *= factor
    return path


def one(archive, query, parameters=None):
    (row,) = archive.sql(query, parameters).rows()
    return next(iter(row.values())) if len(row) == 1 else row


def in_all_sets(view):
    has_sets = view in DERIVED_TABLES or view.startswith(("cal_", "provenance", "failures"))
    return view + " WHERE cal_set LIKE '%'" * (has_sets and view not in ("cal_versions", "provenance_inputs"))


def contents(
    archive, views=("observations", "headers", "raw_lger", "raw_lsta", "cal_lcdk", "cal_masks", *DERIVED), without=""
):
    """A count and an order-free hash of each view's rows, in all sets."""
    columns = f"* NOT LIKE '{without}'"
    parts = (
        f"SELECT '{view}', count(*), sum(hash(t))::VARCHAR FROM (SELECT {columns} FROM {in_all_sets(view)}) t"
        for view in views
    )
    return sorted(tuple(row.values()) for row in archive.sql(" UNION ALL ".join(parts)).rows())


def assert_whole(archive):
    """Every file is as catalogued, and every result in view has all of its rows, once."""
    assert archive.verify() == []
    counts = " UNION ALL ".join(
        f"SELECT cal_set, result_id, count(*) AS n FROM {name} GROUP BY ALL" for name in DERIVED
    )
    wrong = (
        f"FROM provenance FULL JOIN ({counts}) USING (cal_set, result_id) WHERE n_rows IS DISTINCT FROM coalesce(n, 0)"
    )
    assert archive.sql(wrong).rows() == []


def files_of(archive):
    return {path: path.read_bytes() for path in Path(archive.path).rglob("*") if path.is_file()}


def command(*words):
    return [sys.executable, "-m", "isodb", *map(str, words)]


def run_process(*words, **options):
    return subprocess.run(command(*words), capture_output=True, text=True, timeout=300, check=False, **options)


def write_spd_products(files, tdt, folder, lipd_names=("LIPDPHC", "LIPDPHCU", "LIPDICS"), codes=("LGER", "LIER")):
    """LSPD and LIPD from the raw files, by a plain numpy reduction with no deglitching of its own."""
    folder.mkdir(exist_ok=True)
    cal = {name: fits.getheader(files / "cal" / f"{name}.fits") for name in ("lcvc", "lcga", "lcjf")}
    gains = np.array([[cal["lcga"][f"LCGADG{d}{level}"] for level in range(8)] for d in range(10)])
    coulombs = np.array([cal["lcjf"][f"LCJFJC{d}"] / cal["lcjf"][f"LCJFJG{d}"] for d in range(10)])
    history = fits.getdata(files / "raw" / f"lsta{tdt}.fits")
    for code in codes:
        path = files / "raw" / f"{code.lower()}{tdt}.fits"
        records, header = fits.getdata(path), fits.getheader(path)
        words = np.stack([records[f"{code}D{name}"].astype("u2") for name in DETECTORS], axis=1)
        charge = ((words & 4095) - cal["lcvc"]["LCVCVOFF"]) * cal["lcvc"]["LCVCVFAC"] * coulombs
        charge = (charge / gains[np.arange(10), words >> 12 & 7]).reshape(-1, 44, 10)[:, 5:43]
        time = np.arange(38) * 186 / 16384
        fit, squares, *_ = np.polyfit(time, charge.transpose(1, 0, 2).reshape(38, -1), 2, full=True)
        current = (fit[1] + fit[0] * time[-1]).reshape(-1, 10).astype("f4")
        rms = np.sqrt(squares / 38).reshape(-1, 10).astype("f4")
        first = records[::44]
        status = np.full(current.shape, 7 << 5, "u1")
        columns = {"GPSCTKEY": first["GPSCTKEY"].astype("i4"), "GPSCRPID": np.array(first["GPSCRPID"], "u1")}
        if code == "LIER":
            values = (current, rms, first["LIERICS"].astype("i4"))
            columns |= dict(zip(lipd_names, values, strict=True)) | {"LIPDSTAT": status}
        else:
            period = history[np.searchsorted(history["CSGPIKST"], first["GPSCTKEY"], "right") - 1]
            zero = np.zeros(len(first), "i4")
            columns |= {
                **{"LSPDADET": zero, "LSPDLINE": zero, "LSPDFPOS": zero, "LSPDGCP": first["LGERGCP"].astype("i4")},
                **{"LSPDSCNT": period["LSTAGRSN"].astype("i4"), "LSPDSDIR": period["LSTAGRSD"].astype("i4")},
                "LSPDGLVP": records["LGERGLVP"].reshape(-1, 44).mean(axis=1).astype("f4"),
                "LSPDGLVU": np.full(len(first), 0.1, "f4"),
                **{"LSPDPHC": current, "LSPDPHCU": rms, "LSPDDPUD": current, "LSPDDUUD": rms, "LSPDSTAT": status},
                "LSPDMAUX": np.full(len(first), 44 << 4 | 1, "i2"),
            }
        keywords = {key: header[key] for key in header if key.startswith(("EOHA", "TREF", "ATT", "OBJECT"))}
        write_product(folder, {"LGER": "LSPD", "LIER": "LIPD"}[code] + tdt, keywords, columns)
    return folder
