"""LWS in bulk: a hundred hours beside the libraries' own time, and archives of many short observations."""

import shutil
from dataclasses import replace
from unittest import mock

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits
from measure import command, copy_of, cpu, heading, median_command, row
from mission import HOUR, SHORT, write_copies

from isodb import Archive
from isodb.pipeline import STEPS, worker
from isodb.store.parquet import ResultReader, ResultWriter

HOURS = 100
LISTED_SOURCES = 245_000  # as in IRAS's catalogue
ANALYSIS = ("lws_binned", "lws_average", "lws_spectra", "lws_lines")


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
            read = parts.get("reading", 0)
            seconds, result = cpu(function, *arguments, **options)
            seconds -= parts.get("reading", 0) - read
            parts[label(*arguments)] = parts.get(label(*arguments), 0) + seconds
            return result

        return mock.patch.object(owner, name, wrapper)

    with (
        timed(worker, "_compute", lambda plan, task, sources: task.step),
        timed(ResultReader, "read", lambda *_: "reading"),
        timed(ResultWriter, "add", lambda *_: "writing"),
        timed(ResultWriter, "finish", lambda *_: "writing"),
    ):
        total, report = cpu(archive.process)
    assert report.computed["lws_spectra"] == HOURS
    return total, parts | {"planning and committing": total - sum(parts.values())}


def loaded(files, new_folder):
    archive = Archive(new_folder())
    assert not archive.ingest(files / "raw").failed
    assert not archive.cal_import("sim", files / "cal").failed
    return archive


def hours(new_folder):
    pa.set_cpu_count(1)
    loaded(write_copies(new_folder(), SHORT, 1), new_folder).process()  # compiles
    files, archive = write_copies(new_folder(), HOUR, HOURS, 4), Archive(new_folder())
    paths = sorted((files / "raw").iterdir())
    archive.cal_import("sim", files / "cal")
    plain, (ingest, _) = cpu(plain_ingest, paths, new_folder())[0], cpu(archive.ingest, paths)
    raw = list(archive.path.glob("tables/raw_*"))
    stored, size = (sum(path.stat().st_size for path in own) / 1e6 for own in (raw, paths))
    shutil.rmtree(files / "raw")
    heading()
    row("Ingest", f"{ingest:.1f} s", f"astropy and pyarrow: {plain:.1f} s", ingest / plain, "times", 1.5)
    row("Size of the raw tables", f"{stored:.0f} MB", f"FITS: {size:.0f} MB", 100 * stored / size, "%", 40)

    processed, decoding = copy_of(archive, new_folder), sorted(cpu(decode, raw)[0] for _ in range(3))[1]
    total, parts = by_part(processed)
    against = f"decoding the raw tables: {decoding:.1f} s"
    row("Raw tables to stored spectra and lines", f"{total:.1f} s", against, total / decoding, "times", 6)
    with fits.open(files / "cal" / "lcgr.fits") as hdus:
        hdus[0].data[..., 2] *= 1.05
        hdus.writeto(files / "lcgr.fits")

    def reprocess(name, own, full):
        own.cal_import("new", files / "lcgr.fits", base="sim")
        again, _ = cpu(own.process, "new")
        row(name, f"{again:.1f} s", f"from raw: {full:.1f} s", again / full, "times", 0.5)

    reprocess("After a new LCGR", processed, total)
    with mock.patch.dict(STEPS):
        for name in ANALYSIS:
            del STEPS[name]
        spectra, _ = cpu((shortened := copy_of(archive, new_folder)).process)
        row("Raw tables to `lws_aar` only", f"{spectra:.1f} s", against, spectra / decoding, "times", 6)
        reprocess("After a new LCGR, to `lws_aar` only", shortened, spectra)

    one, two = (command("process", "-a", copy_of(archive, new_folder).path, "--workers", n) for n in (1, 2))
    row("Two workers", f"{two.seconds:.1f} s", f"one: {one.seconds:.1f} s", one.seconds / two.seconds, "faster", 1.7)
    row("Memory of a worker", "", "", max(one.megabytes, two.megabytes) / 1024, "GB", 1)
    long = loaded(write_copies(new_folder(), replace(HOUR, scans=10 * HOUR.scans), 1), new_folder)
    cost = command("process", "-a", long.path)
    row("Memory, one observation of 10 hours", f"{cost.seconds:.1f} s", "", cost.megabytes / 1024, "GB", 1)
    largest = sorted(parts.items(), key=lambda part: -part[1])
    print(
        "\nShares of the time:",
        ", ".join(f"{name} {part / total:.0%}" for name, part in largest if part > total / 100) + ".",
    )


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


def archives(new_folder):
    print("| Observations | Ingest | Its memory | Process | Its memory |\n|--:|--:|--:|--:|--:|")
    for count in (300, 3000):
        files, archive = write_copies(new_folder(), SHORT, count), Archive(new_folder())
        ingest = command("ingest", "-a", archive.path, files / "raw", "--workers", 2)
        shutil.rmtree(files / "raw")
        archive.cal_import("sim", files / "cal")
        _list_sources(archive, files)
        process = command("process", "-a", archive.path, "--workers", 2)
        costs = (f"{cost.seconds:.1f} s | {cost.megabytes:.0f} MB" for cost in (ingest, process))
        print(f"| {count:,} | {' | '.join(costs)} |")
    print()
    heading()
    spectrum = "SELECT wavelength, flux FROM lws_aar WHERE cal_set = 'sim' AND tdt = '50000100' AND valid"
    assert len(archive.sql(spectrum))
    for name, words, target in (
        ("`process`, with nothing to do", ["process"], 2),
        ("One observation's spectrum", ["sql", spectrum], 1),
        *((f"`study {name}`", ["study", name], 1) for name in ("dark_trend", "illuminator_drift", "iras_comparison")),
    ):
        seconds = median_command(*words, "-a", archive.path).seconds
        row(name, "", "", seconds, "s", target)
    print(f"\nOf each command, {median_command('sql', 'SELECT 1', '-a', archive.path).seconds:.2f} s is start-up.")


TABLES = {"hours": hours, "archives": archives}
