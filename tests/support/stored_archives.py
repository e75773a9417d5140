"""Tiny archives that earlier releases stored, and the outputs that each step's version stands for.

make stored-archives  store the archives of a new format version
make outputs          record the outputs after raising a step's version
"""

import hashlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from isodb import Archive
from isodb.schema import DERIVED
from isodb.simulate import simulate
from isodb.simulate.lws.mission import write_mission
from isodb.simulate.lws.setup import Options
from isodb.store.catalogue import FORMAT, snapshot
from isodb.store.ids import digest
from isodb.store.parquet import ResultReader, locations
from support.helpers import editing, in_all_sets, short, write_spd_products

DATA = Path(__file__).parents[1] / "data"
OUTPUTS = DATA / "step-outputs.json"
_STORED = ("raw_", "cal_l", "cal_masks", "lws_", "catalog_", "spectra", "listed_sources", "headers", "observations")
_STORED_OF_OTHERS = ("raw_", "pht_", "p32_", "cam_", "cal_pht", "cal_p32", "cal_cam", "headers", "observations")


def summary(archive, view, columns):
    """Row count and checksum, whatever the order. Later releases may add published values, so those are left out."""
    own = "SEMI JOIN (FROM cal_members WHERE owner <> 'published') USING (version_id)" * view.startswith("cal_")
    # A later release may find its results outdated, and that is no change to what is stored.
    stored = {
        "problems": "nullif(regexp_replace(problems, ', outdated|outdated, |outdated', ''), '') AS problems",
        "outdated": "false AS outdated",
    }
    names = ", ".join(stored.get(name, json.dumps(name)) for name in columns)
    rows = archive.sql(f"SELECT {names} FROM (FROM {in_all_sets(view)}) {own}").rows()
    return [len(rows), hashlib.sha256("".join(sorted(map(repr, rows))).encode()).hexdigest()]


def step_outputs(folder):
    """Figures for each result that this release computes from the oldest stored archive, by result id."""
    archive = Archive(shutil.copytree(DATA / "format-1", folder / "archive"))
    # Without its stored results, the archive has to compute all of them.
    for table in DERIVED:
        for path in archive.path.glob(f"tables/{table}-*"):
            path.unlink()
    archive.verify(repair=True)
    for cal_set in ("sim", "other"):
        archive.process(cal_set)
    return figures_of(archive)


def figures_of(archive):
    with snapshot(archive.path) as catalogue:
        reader, places = ResultReader(catalogue.data_files()), locations(catalogue)
    found = {}
    query = (
        "FROM catalogue.results SEMI JOIN catalogue.set_results USING (result_id) ORDER BY table_name, step, result_id"
    )
    for result in archive.sql(query).rows():
        figures = {}
        if result["n_rows"]:
            rows = reader.read(places[result["result_id"]])
            figures = {name: _figures(rows[name]) for name in DERIVED[result["table_name"]].names}
        found[result["result_id"]] = {"step": result["step"], "table": result["table_name"], "columns": figures}
    return found


def _figures(column):
    """Missing values, a sum that notices a change of order, and the size of that sum's terms together."""
    values = pc.list_flatten(column) if pa.types.is_nested(column.type) else column
    cells = values.to_pylist()
    numbers = np.array([sum(cell.encode()) if isinstance(cell, str) else cell or 0 for cell in cells], float)
    # The root keeps the huge fluxes beyond a detector's range from hiding all others.
    terms = np.cbrt(numbers) * (2 + np.sin(np.arange(len(cells))))
    return [cells.count(None), float(f"{terms.sum():.8g}"), float(f"{np.abs(terms).sum():.3g}")]


def _agree(found, recorded):
    """Fluxes may move by 6e-5. Where terms of both signs cancel, as velocities do, their size sets the scale."""
    return bool(found and recorded) and found[0] == recorded[0] and abs(found[1] - recorded[1]) <= 2e-5 * recorded[2]


def differences(found, recorded):
    """Columns whose figures differ although their result's id, or name and step versions, are the same."""
    return [
        f"{result['step']}: {result['table']}.{name}"
        for key, result in found.items()
        if key in recorded
        for name in result["columns"] or recorded[key]["columns"]
        if not _agree(result["columns"].get(name), recorded[key]["columns"].get(name))
    ]


def record(path, found):
    """Write figures to a file, unless any differ from those that it has for the same versions."""
    if changed := differences(found, json.loads(path.read_text()) if path.exists() else {}):
        raise AssertionError(f"Raise the version of the step first. Changed under the same one: {', '.join(changed)}")
    write_lines(path, found)


def record_outputs(folder):
    record(OUTPUTS, step_outputs(folder))


def write_lines(path, entries):
    path.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}\n")


def simulated_outputs(archive):
    """As `step_outputs`, for an archive simulated just now. Ids hang on the files' last bits, so names are used."""
    figures, rows = (
        figures_of(archive),
        archive.sql(f"FROM {in_all_sets('provenance')} ORDER BY cal_set, tdt, table_name").rows(),
    )
    made = {row["result_id"]: row for row in archive.sql("FROM catalogue.results WHERE step NOTNULL").rows()}

    def versions(result):
        """Of its step and of all before it, any of which may change it."""
        own = made[result]
        return {(own["step"], own["step_version"])}.union(*(versions(read) for read in own["inputs"] if read in made))

    return {
        "{cal_set} {tdt} {table_name} ".format(**row) + digest(sorted(versions(row["result_id"])))[:6]: figures[
            row["result_id"]
        ]
        for row in rows
    }


def store_lws(files, target):
    setups = [
        short("60001001", scans=3, step=60, gaps=2),
        short("20001001", aot="L02", scans=1),
        short("21001001", scans=2, step=120),
    ]
    write_mission(files, setups, seed=1)
    write_spd_products(files, "21001001", files / "raw")
    for code in ("lger", "lier", "lsta", "lwhk"):
        (files / "raw" / f"{code}21001001.fits").unlink()
    with editing(files / "raw" / "lsta60001001.fits", files / "raw" / "lsta70001001.fits") as hdus:
        hdus[0].header["FILENAME"] = "LSTA70001001"  # an observation that fails
    with editing(files / "cal" / "lcgr.fits") as hdus:
        hdus[0].data[np.arange(4096) % 40 > 0] = 0
    (files / "other.toml").write_text(
        '[lws_groups]\ndark = "fixed"\ndrift = "olp10"\n[lws_flashes]\nrobust_clipping = false\n'
    )
    (files / "spectrum.txt").write_text("wavelength[um] flux[Jy]\n50 10\n80 20\n120 15\n")

    archive = Archive(target)
    archive.ingest(files / "raw")
    archive.ingest_catalog("iras", files / "iras.csv")
    archive.ingest_spectrum(files / "spectrum.txt", "SIM 1")
    archive.cal_import("sim", files / "cal")
    archive.mask("60001001", "an example", detector="LW1", itk_end=427_000_000)
    archive.process()
    archive.cal_derive("other", "lcdk")
    archive.cal_import("other", files / "other.toml")
    archive.process("other")
    return archive, _STORED


def store_others(files, target):
    """ISOPHOT photometry, a P32 map and an ISOCAM image."""
    simulate(files / "pht", "P03", seed=1, settings={"flux": 6, "seconds": 16, "readouts": 8})
    simulate(files / "p32", "P32", seed=2, raster=(2, 2), settings={"filters": "C_160", "point_seconds": 8})
    simulate(files / "cam", "C01", seed=3, settings={"frames": 8, "dark_frames": 0, "pairs": False})
    archive = Archive(target)
    archive.ingest(sorted(files.glob("*/raw")))
    archive.cal_import("sim", {path.read_bytes(): path for path in sorted(files.glob("*/cal/*"))}.values())
    assert archive.process().failed == []
    return archive, _STORED_OF_OTHERS


def store_products(files, target):
    """ESA's products of LWS and SWS and a spectrum of the user's, with lines, masks and two sets."""
    setup = short("60001001", step=8, scans=2, options=Options(products=True))
    write_mission(files / "lws", [setup], seed=1)
    (sws,) = simulate(files / "sws", "S02", seed=2)
    wavelength = np.arange(150, 165, 0.1)
    flux = 100 + 80 * np.exp(-0.5 * ((wavelength - 157.741) / 0.26) ** 2) + np.random.default_rng(1).normal(size=150)
    heading = "wavelength[um] flux[Jy] error[Jy]"
    np.savetxt(files / "spectrum.txt", np.c_[wavelength, flux, np.ones(150)], header=heading, comments="")

    archive = Archive(target)
    archive.ingest([*(files / "lws" / "products").glob("lsan*"), files / "sws" / "raw"])
    archive.ingest_spectrum(files / "spectrum.txt", "SIM 1", instrument="LWS")
    archive.mask("60001001", "an example", detector="SW1", cal="masked", base="published")
    archive.mask(
        sws, "another", itk_end=archive.sql("SELECT min(swaaitk) AS a FROM raw_swaa").rows()[0]["a"], cal="masked"
    )
    (files / "notes.csv").write_text("tdt,distance [pc]\n60001001,120\n")
    archive.ingest_own("notes", files / "notes.csv")
    archive.define(
        "placed", "-- scope: observation\nSELECT tdt, flux, distance FROM iso_lines JOIN own_notes USING (tdt)"
    )
    for cal_set in ("published", "masked"):
        assert archive.process(cal_set).failed == []
    return archive, (*_STORED, "sws_", "own_", "placed")


def store_archives(scratch):
    """Those that exist stand for what a release stored, and are left alone."""
    for suffix, store in (("", store_lws), ("-pht-cam", store_others), ("-products", store_products)):
        name = f"format-{FORMAT}{suffix}"
        if (DATA / name).exists():
            continue
        archive, prefixes = store(scratch / name, DATA / name)
        archive.compact()
        views = archive.sql("SELECT view_name, list(column_name) FROM column_info GROUP BY ALL ORDER BY ALL")
        expected = {
            view: {"columns": columns, "rows": summary(archive, view, columns)}
            for view, columns in views.polars().rows()
            if view.startswith(prefixes) or view in ("provenance", "failures", "files")
        }
        write_lines(DATA / f"{name}.json", expected)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="isodb-") as scratch:
        {"archive": store_archives, "outputs": record_outputs}[sys.argv[1]](Path(scratch))
