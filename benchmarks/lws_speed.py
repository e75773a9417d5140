"""LWS in bulk: a hundred hours beside the libraries' own time, and archives of many short observations."""

import cProfile
import os
import pstats
import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from unittest import mock

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits
from measure import command, copy_of, cpu, heading, least_cpu, median_command, python, row
from mission import HOUR, SHORT, TINY, copy_reference, write_copies

from isodb import Archive
from isodb.engine import worker
from isodb.simulate.lws.setup import Options, Setup
from isodb.store.parquet import ResultReader, ResultWriter

HOURS = 100
LISTED_SOURCES = 245_000  # as in IRAS's catalogue
SIZES = (3000, 30_000)
_REFERENCE_COPIES = 400  # of 15 minutes with their flashes
_PRODUCTS = 1000
_FOR_PEER = 10  # of those files, which its script takes long enough over
_BATCH = 100


def plain_ingest(paths, folder):
    for path in paths:
        with fits.open(path) as hdus:
            columns = {}
            for name in hdus[1].columns.names:
                values = hdus[1].data[name]
                flat = pa.array(values.astype(values.dtype.newbyteorder("=")).ravel())
                columns[name] = flat if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, values.shape[1])
        pq.write_table(pa.table(columns), folder / f"{path.stem}.parquet", compression="zstd")


def decode(paths):
    for file in map(pq.ParquetFile, paths):
        for group in range(file.num_row_groups):
            file.read_row_group(group, use_threads=False)


def by_part(archive):
    """Processes it. Returns the CPU seconds of reading, of each step, and of writing each table."""
    parts = {}

    def timed(owner, name, label):
        function = getattr(owner, name)

        def wrapper(*arguments, **options):
            before = sum(parts.values())
            seconds, result = cpu(function, *arguments, **options)
            seconds -= sum(parts.values()) - before
            parts[label(*arguments)] = parts.get(label(*arguments), 0) + seconds
            return result

        return mock.patch.object(owner, name, wrapper)

    with (
        timed(worker, "_run", lambda step, *_: step.name),
        timed(ResultReader, "read", lambda *_: "reading"),
        timed(ResultWriter, "add_all", lambda *_: "writing"),
        timed(ResultWriter, "finish", lambda *_: "writing"),
    ):
        total, report = cpu(archive.process)
    assert report.computed["lws_spectra"]
    return total, parts | {"planning and committing": total - sum(parts.values())}


def loaded(files, new_folder):
    archive = Archive(new_folder())
    assert not archive.ingest(files / "raw").failed
    assert not archive.cal_import("sim", files / "cal").failed
    return archive


def _process(archive, *options):
    return command("process", "-a", archive.path, "--workers", 1, *options)


def _shares(archive):
    total, parts = by_part(archive)
    largest = sorted(parts.items(), key=lambda part: -part[1])
    return ", ".join(f"{name} {part / total:.0%}" for name, part in largest if part > total / 100)


def _decoding(archive):
    return sorted(cpu(decode, list(archive.path.glob("tables/raw_*")))[0] for _ in range(3))[1]


def _from_raw(name, archive, new_folder):
    """Processes a copy of the archive. Returns that, and the cost."""
    processed, decoding = copy_of(archive, new_folder), _decoding(archive)
    cost = _process(processed)
    row(name, f"{cost.cpu:.1f} s", f"decoding the raw tables: {decoding:.1f} s", cost.cpu / decoding, "times", 5)
    return processed, cost


def hours(new_folder):
    pa.set_cpu_count(1)
    loaded(write_copies(new_folder(), SHORT, 1), new_folder).process()  # compiles
    files, archive = write_copies(new_folder(), HOUR, HOURS, 4), Archive(new_folder())
    paths = sorted((files / "raw").iterdir())
    archive.cal_import("sim", files / "cal")
    plain, (ingest, _) = cpu(plain_ingest, paths, new_folder())[0], cpu(archive.ingest, paths)
    stored, size = (
        sum(path.stat().st_size for path in own) / 1e6 for own in (archive.path.glob("tables/raw_*"), paths)
    )
    shutil.rmtree(files / "raw")
    heading()
    row("Ingest", f"{ingest:.1f} s", f"astropy and pyarrow: {plain:.1f} s", ingest / plain, "times", 1.5)
    row("Size of the raw tables", f"{stored:.0f} MB", f"FITS: {size:.0f} MB", 100 * stored / size, "%", 40)
    processed, one = _from_raw("Raw tables to spectra and lines, in observations of an hour", archive, new_folder)
    if reference := os.environ.get("ISODB_TEST_DATA"):
        copies = copy_reference(new_folder(), Path(reference, "lws-l01"), _REFERENCE_COPIES)
        _from_raw("The same for NGC 6302's rich spectrum, in quarter hours", loaded(copies, new_folder), new_folder)
    with fits.open(files / "cal" / "lcgr.fits") as hdus:
        hdus[0].data[..., 2] *= 1.05
        hdus.writeto(files / "lcgr.fits")
    processed.cal_import("new", files / "lcgr.fits", base="sim")
    again = _process(processed, "--cal", "new")
    row("After a new LCGR", f"{again.cpu:.1f} s", f"from raw: {one.cpu:.1f} s", again.cpu / one.cpu, "times", 0.33)
    two = command("process", "-a", copy_of(archive, new_folder).path, "--workers", 2)
    row("Two workers", f"{two.seconds:.1f} s", f"one: {one.seconds:.1f} s", one.seconds / two.seconds, "faster", 1.7)
    row("Memory of a worker", "", "", max(one.megabytes, two.megabytes) / 1024, "GB", 1)
    cost = _process(loaded(write_copies(new_folder(), replace(HOUR, scans=10 * HOUR.scans), 1), new_folder))
    row("Memory, one observation of 10 hours", f"{cost.seconds:.1f} s", "", cost.megabytes / 1024, "GB", 1)
    print("\nShares of the time:", _shares(copy_of(archive, new_folder)) + ".")


def _read_with_astropy(paths):
    for path in paths:
        with fits.open(path) as hdus:
            for name in hdus[1].columns.names:
                hdus[1].data[name].astype(hdus[1].data[name].dtype.newbyteorder("="))


def _calls(name, archive):
    profile = cProfile.Profile()
    assert profile.runcall(archive.process).computed["lws_lines"] == _BATCH
    row(
        f"Python calls for each of {_BATCH} {name}",
        "",
        "",
        pstats.Stats(profile).total_calls / _BATCH / 1e3,
        "thousand",
        3,
    )


def _peer(archive, paths):
    """The CPU time of its script for all files, from that for none and for a few."""
    lines = archive.sql("SELECT DISTINCT rest_wavelength FROM lws_lines WHERE species <> 'unidentified'").polars()
    script = Path(__file__).with_name("peer.py"), " ".join(map(str, lines["rest_wavelength"]))
    start, few = (python(*script, *own).cpu for own in ([], paths[:_FOR_PEER]))
    return start + (few - start) * len(paths) / _FOR_PEER


def products(new_folder):
    setup = Setup(options=Options(products=True))
    few, short = Archive(new_folder()), loaded(write_copies(new_folder(), SHORT, _BATCH), new_folder)
    few.ingest(write_copies(new_folder(), setup, _BATCH) / "raw")
    for own in (few, short):
        copy_of(own, new_folder).process(where="revolution = 442")  # compiles
    paths = sorted((write_copies(new_folder(), setup, _PRODUCTS) / "raw").iterdir())
    reading, _ = cpu(_read_with_astropy, paths)
    archive = Archive(new_folder())
    ingest = command("ingest", "-a", archive.path, paths[0].parent, "--workers", 1).cpu
    cost = _process(archive)
    peer = _peer(archive, paths)
    heading()
    name = f"`process` of {_PRODUCTS:,} LSAN files"
    row(name, f"{cost.cpu:.1f} s", f"reading with astropy: {reading:.1f} s", cost.cpu / reading, "times", 3)
    both = ingest + cost.cpu
    row("The same with `ingest`", f"{both:.1f} s", f"a script with specutils: {peer:.0f} s", peer / both, "faster", 25)
    row("Its memory", "", "", cost.megabytes / 1024, "GB", 1)
    _calls("LSAN files", few)
    _calls("short observations from raw files", short)


def lists(new_folder):
    rng = np.random.default_rng(0)
    fluxes = {f"fnu_{band}": rng.lognormal(size=LISTED_SOURCES).round(4) for band in (12, 25, 60, 100)}
    places = {name: rng.uniform(0, 90, LISTED_SOURCES).round(5) for name in ("ra", "dec")}
    rows = pl.DataFrame(
        {"name": [f"IRAS {number:06d}+{number % 90:02d}" for number in range(LISTED_SOURCES)]} | places | fluxes
    )
    paths = [new_folder() / "list.csv" for _ in range(2)]
    for path, own in zip(paths, (rows[:10], rows), strict=True):
        own.write_csv(path)
    runs = [[command("ingest", "--catalog", "iras", path, "-a", new_folder()).cpu for path in paths] for _ in range(5)]
    start, whole = np.median(runs, axis=0)
    reading, _ = least_cpu(lambda: duckdb.connect().execute("CREATE TABLE t AS FROM read_csv(?)", [str(paths[1])]))
    heading()
    name = f"A list of {LISTED_SOURCES:,} sources, beyond the {start:.2f} s of one of ten"
    row(name, f"{whole - start:.2f} s", f"DuckDB's reading: {reading:.2f} s", (whole - start) / reading, "times", 3)


def _list_sources(archive, files):
    rng = np.random.default_rng(0)
    others = {
        "name": [f"FIELD {number}" for number in range(LISTED_SOURCES)],
        "ra": rng.uniform(0, 360, LISTED_SOURCES),
        "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, LISTED_SOURCES))),
        **{"fnu_60": 1.0, "fnu_100": 2.0, "simulated": True},
    }
    pl.DataFrame(others).write_parquet(files / "field.parquet")
    for name in ("iras.csv", "field.parquet"):
        assert not archive.ingest_catalog("iras", files / name).failed


def _grown(archive, new_folder, first, count):
    """Ingests and processes the copies from `first` up to `count`. Returns the costs of both."""
    files = write_copies(new_folder(), TINY, count, first=first)
    ingest = command("ingest", "-a", archive.path, files / "raw", "--workers", 2)
    shutil.rmtree(files / "raw")
    if not first:
        (files / "cal" / "quick.toml").write_text("[lws_average]\napply = false\n")
        archive.cal_import("sim", files / "cal" / "quick.toml")
    return ingest, command("process", "-a", archive.path, "--workers", 2)


def daily_work(archive, new_folder, count):
    """The costs of everyday commands, on a copy of an archive of `count` observations."""
    archive = copy_of(archive, new_folder)
    spectrum = "SELECT wavelength, flux FROM lws_aar WHERE cal_set = 'sim' AND tdt = '50000100' AND valid"
    assert len(archive.sql(spectrum))
    costs = {
        "`status`": median_command("status", "-a", archive.path, runs=3),
        "One spectrum": median_command("sql", spectrum, "-a", archive.path, runs=3),
        "`process`, with one new observation": _grown(archive, new_folder, count, count + 1)[1],
        "`process`, with nothing to do": median_command("process", "-a", archive.path, runs=3),
    }
    return costs | {"A mask": command("mask", "50000100", "--detector", "SW1", "--reason", "bad", "-a", archive.path)}


def print_sizes(building, daily):
    print("| Growing to | Ingest | Its memory | Process | Its memory |\n|--:|--:|--:|--:|--:|")
    for count, costs in zip(SIZES, building, strict=True):
        print(f"| {count:,} | {' | '.join(f'{cost.seconds:.0f} s | {cost.megabytes:.0f} MB' for cost in costs)} |")
    print()
    heading()
    few, many = daily
    for name, cost in many.items():
        against = f"at {SIZES[0]:,}: {few[name].seconds:.1f} s"
        row(name, f"{cost.seconds:.1f} s", against, cost.seconds / few[name].seconds, "times", 3)
    row("The most memory of these", "", "", max(cost.megabytes for cost in many.values()) / 1024, "GB", 1)


def sizes(new_folder):
    archive, building, daily = Archive(new_folder()), [], []
    for first, count in pairwise((0, *SIZES)):
        building.append(_grown(archive, new_folder, first, count))
        daily.append(daily_work(archive, new_folder, count))
    print_sizes(building, daily)


def studies(new_folder):
    files = write_copies(new_folder(), SHORT, SIZES[0])
    archive = Archive(new_folder())
    archive.ingest(files / "raw", workers=2)
    archive.cal_import("sim", files / "cal")
    _list_sources(archive, files)
    command("process", "-a", archive.path, "--workers", 2)
    names = ("dark_trend", "illuminator_drift", "iras_comparison")
    calls = [("sql", "SELECT 1"), *(("study", name) for name in names)]
    # In turn, so that a change in the machine's speed touches all alike.
    rounds = [[command(*words, "-a", archive.path).seconds for words in calls] for _ in range(9)]
    start, *medians = np.median(rounds, axis=0)
    heading()
    for name, seconds in zip(names, medians, strict=True):
        row(f"`study {name}`", f"{seconds:.2f} s", f'`sql "SELECT 1"`: {start:.2f} s', seconds / start, "times", 1.5)


def demo(new_folder):
    kernels = str(new_folder())
    first, again = (command("demo", "-a", new_folder(), NUMBA_CACHE_DIR=kernels).seconds for _ in range(2))
    heading()
    row("`isodb demo`, first run", "", f"with its kernels compiled: {again:.0f} s", first, "s", 29)


TABLES = {"hours": hours, "products": products, "lists": lists, "studies": studies, "sizes": sizes, "demo": demo}
