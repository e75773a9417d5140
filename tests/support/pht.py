"""What the ISOPHOT tests share."""

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from isodb import Archive
from isodb.simulate import simulate

TDT = "50001001"
HEADER = {"EOHAAOTN": "P03", "EOHAUTCS": "97090120000", "TREFUTC1": 260193600, "TREFITK": 0, "TREFITKU": 2**-14}


def simulated(folder, runs):
    """One archive of several simulations, and their truth with each one's name."""
    archive, truths = Archive(folder / "archive"), []
    for seed, (name, (aot, settings)) in enumerate(runs.items()):
        settings = dict(settings)
        options = {key: settings.pop(key) for key in ("count", "raster") if key in settings}
        simulate(folder / name, aot, seed=seed, settings=settings, **options)
        truths.append(pl.read_parquet(folder / name / "truth.parquet").with_columns(run=pl.lit(name)))
    assert not archive.ingest([folder / name / "raw" for name in runs]).failed
    files = {path.read_bytes(): path for name in runs for path in sorted((folder / name / "cal").iterdir())}
    assert not archive.cal_import("sim", files.values()).failed
    return archive, pl.concat(truths, how="diagonal_relaxed")


def variant(archive, folder, name, toml="", where=None, base="sim", **tables):
    """Process under a set with these parameters and tables. Returns the causes of any failures."""
    own = folder / f"set-{name}"
    own.mkdir()
    for file, text in ({"parameters.toml": toml} | {f"{kind}.csv": text for kind, text in tables.items()}).items():
        if text:
            (own / file).write_text(text)
    assert not archive.cal_import(name, own, base=base).failed
    return [failure.cause for failure in archive.process(name, where=where, workers=1).failed]


def against_truth(archive, truth, view="pht_photometry", cal_set="sim"):
    """With `ratio` to the true flux, and `miss`, the distance from the true position in arcsec."""
    keys = ["tdt", "measurement"] + ["pixel"] * (view == "pht_spectra")
    rows = archive.sql(f"FROM {view} WHERE cal_set = ?", [cal_set]).polars().join(truth, on=keys, suffix="_true")
    rows = rows.with_columns(ratio=pl.col("flux") / pl.col("flux_true"))
    if view == "pht_spectra":
        return rows
    east = ((pl.col("ra") - pl.col("ra_true") + 180) % 360 - 180) * pl.col("dec").radians().cos()
    return rows.with_columns(miss=3600 * (east**2 + (pl.col("dec") - pl.col("dec_true")) ** 2).sqrt())


def exact_readouts(*measurements):
    """Noiseless ramps of 8 read-outs in half a second. Each measurement has `signals`, one for each ramp."""
    parts, itk = [], 0
    for number, own in enumerate(measurements, 1):
        signals = np.repeat(own["signals"], 8)
        index = np.arange(len(signals))
        columns = {"itk": itk + 1024 * index, "volts": signals * (index % 8) / 16 - 0.5, "destructive": index % 8 == 7}
        settings = {"measurement": number, "detector": "P3", "filter": "P_60", "aperture": 3, "reset_interval": 0.5}
        settings |= {"data_reduction": 1, "beam": "sky", "chopper_step": 1} | own
        del settings["signals"]
        values = {
            name: np.repeat(v, 8) if isinstance(v, list) else np.full(len(index), v) for name, v in settings.items()
        }
        parts.append(pl.DataFrame(columns | values))
        itk += 1024 * len(index)
    return pl.concat(parts, how="diagonal_relaxed")


def write_readouts(path, rows, **keywords):
    header = {key: str(value) for key, value in (HEADER | {"TREFPHA1": 500.25} | keywords).items() if value is not None}
    table = rows if isinstance(rows, pa.Table) else rows.to_arrow()
    pq.write_table(table.replace_schema_metadata(header), path)
    return path
