"""A tour of isodb on a small simulated mission."""

import gc
import logging
import multiprocessing
import shlex
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from isodb.archive import Archive
from isodb.engine.executor import cores
from isodb.engine.run import ProcessReport
from isodb.errors import IsodbError, UsageError
from isodb.output.result import Result
from isodb.simulate import simulate
from isodb.simulate.lws.mission import schedule, write_mission
from isodb.simulate.lws.setup import Options, Setup
from isodb.simulate.sws import observation as sws

_SEED = 1
_MARK = "this-is-a-demo"
_PUBLISHED = "published"
_FIRST = "demo"
_SECOND = "demo-darks"
_TARGET = f"SIM {_SEED}-1"

_FLUXES = f"""SELECT target, tdt, count(*) AS points, median(flux) AS flux, median(flux_err) AS flux_err
FROM lws_aar JOIN observations USING (tdt)
WHERE cal_set = '{_FIRST}' AND valid AND nominal AND wavelength BETWEEN 99 AND 101
GROUP BY ALL ORDER BY tdt LIMIT 5"""

_LINES = f"""SELECT instrument, species, rest_wavelength, flux, flux_err, origin
FROM iso_lines WHERE cal_set = '{_PUBLISHED}' AND target = '{_TARGET}' AND tdt < '300' AND detected
ORDER BY rest_wavelength"""

_SOURCES = f"""SELECT instrument, filter, ra, dec, flux_jy, flux_err_jy, problems
FROM iso_photometry WHERE cal_set = '{_FIRST}' AND instrument IN ('PHT', 'CAM')
ORDER BY flux_jy DESC LIMIT 4"""

_STUDIES = {
    "dark_trend": ("dark_trend", "detector n dark dark_err slope_per_revolution slope_per_revolution_err unit"),
    "illuminator_drift": ("illuminator_mean", "detector half n response slope_per_hour slope_per_hour_err"),
    "iras_comparison": ("iras_ratios", "band sample label n ratio ratio_err"),
}


def _claim(folder: Path) -> None:
    """Simulated files must never land among real data."""
    if not (folder / _MARK).exists():
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise UsageError(f"{folder}: is neither empty nor an earlier demo; the demo needs a folder of its own")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).write_text("Everything in this archive is simulated.\n")
    elif (folder / "isodb.json").exists() and len(Archive(folder).sql("FROM files WHERE NOT simulated")):
        raise UsageError(f"{folder}: now holds flight data; the demo needs a folder of its own")


def _simulate_maps(files: Path) -> None:
    simulate(files / "pht", "P22", seed=_SEED, raster=(3, 3), settings={"filters": "C_160"})
    simulate(files / "cam", "C01", seed=_SEED, raster=(3, 3), settings={"frames": 12})


def _rehearse(folder: Path) -> None:
    """Process raw files of each instrument, which leaves their kernels in the cache."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the demo's to handle
    logging.disable()  # and so is whatever there is to say
    gc.set_threshold(100_000)  # compiling makes many objects, and little garbage
    _simulate_maps(folder)
    simulate(folder / "lws", "L02", seed=_SEED)
    (folder / "lws" / "cal" / "ramps.toml").write_text("[lws_average]\napply = false\n")  # the demo compiles the rest
    for instrument in ("lws", "pht", "cam"):
        archive = Archive(folder / instrument / "archive")
        archive.ingest(folder / instrument / "raw", workers=1)
        archive.cal_import(_FIRST, folder / instrument / "cal")
        archive.process(workers=1)


@contextmanager
def _compiling_ahead() -> Iterator[None]:
    """While the tour is at the finished products, another core compiles what the raw files will need."""
    with tempfile.TemporaryDirectory() as folder:
        rehearsal = multiprocessing.get_context("spawn").Process(target=_rehearse, args=[Path(folder)], daemon=True)
        rehearsal.start()
        try:
            yield
        finally:
            rehearsal.terminate()
            rehearsal.join()


def _simulate(files: Path) -> None:
    if files.exists() and not (files / "cam").exists():
        raise UsageError(f"{files}: is not this release's simulation; the demo needs a folder of its own")
    if not files.exists():
        draft = files.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        scans = schedule(Setup(aot="L01", options=Options(products=True)), 12, _SEED)
        write_mission(draft, scans + schedule(Setup(aot="L02"), 12, _SEED), _SEED)
        first = scans[0]
        sws.write_observation(
            draft / "products", first.tdt[:6] + "70", first.phase, "S01", first.source, sws.Setup(), _SEED
        )
        _simulate_maps(draft)
        (draft / "fixed-dark.toml").write_text('[lws_groups]\ndark = "fixed"\n')
        draft.rename(files)


def _summary(report: ProcessReport) -> str:
    if report.failed:
        raise IsodbError(str(report.failed[0]))
    parts = {"computed": report.computed, "reused": report.reused}
    return "\n".join(
        f"{label}: {', '.join(f'{k} {n}' for k, n in counts.items()) or 'nothing'}" for label, counts in parts.items()
    )


def _of_lws(study: Result, columns: list[str]) -> Result:
    """One observation of another instrument shows no trend."""
    rows = study.arrow()
    return Result(rows.filter([name == "LWS" for name in rows["instrument"].to_pylist()]).select(columns))


def run_demo(folder: Path, show: Callable[[object], None]) -> None:
    """Simulate a mission in a folder of its own, and `show` what isodb makes of it."""
    is_first_run = not (folder / _MARK).exists()
    _claim(folder)
    with _compiling_ahead() if is_first_run and cores() > 1 else nullcontext():
        _tour(folder, show)


def _tour(folder: Path, show: Callable[[object], None]) -> None:
    """Each part is headed by the command that does the same."""

    def command(*words: object) -> None:
        show("\n$ isodb " + " ".join(f'"{word}"' if " '" in str(word) else shlex.quote(str(word)) for word in words))

    archive = Archive(folder)
    files = folder / "simulated"
    where = ("-a", folder)
    _simulate(files)
    show(f"Simulated 24 LWS observations, one each of SWS, ISOPHOT and ISOCAM, and their calibration files in {files}")

    show("\nESA's finished products, which most people hold, need no calibration.")
    command("ingest", *where, files / "products")
    ingested = archive.ingest(files / "products")
    show(f"{len(ingested.ingested)} files ingested, {len(ingested.unchanged)} already there")
    # On a second run the raw files are there too, and only their own set can process those that have no products.
    finished = "tdt IN (SELECT tdt FROM files WHERE code IN ('LSAN', 'SWAA'))"
    command("process", *where)
    show(_summary(archive.process(_PUBLISHED, where=finished)))
    command("plot", *where, "--target", _TARGET, "-o", folder / "target.png")
    archive.plot_target(_TARGET, folder / "target.png", cal=_PUBLISHED, overwrite=True)
    show(folder / "target.png")
    command("sql", *where, _LINES)
    show(archive.sql(_LINES))

    show("\nRaw files can be reduced anew, with calibration files.")
    raw, cal = ([files / part / name for part in ("", "pht", "cam")] for name in ("raw", "cal"))
    command("ingest", *where, *raw)
    ingested = archive.ingest(raw)
    show(f"{len(ingested.ingested)} files ingested, {len(ingested.unchanged)} already there")
    command("cal", "import", *where, _FIRST, *cal)
    show(f"{len(archive.cal_import(_FIRST, cal).added)} calibration versions added")
    command("process", *where)
    show(_summary(archive.process(_FIRST)))

    command("sql", *where, _FLUXES)
    show(archive.sql(_FLUXES))
    command("sql", *where, _SOURCES)
    show(archive.sql(_SOURCES))
    tdt = archive.sql("SELECT min(tdt) AS tdt FROM observations WHERE aot = 'L01'").rows()[0]["tdt"]
    command("plot", *where, tdt, "-o", folder / "spectrum.png")
    archive.plot(tdt, folder / "spectrum.png", cal=_FIRST, overwrite=True)
    show(folder / "spectrum.png")
    command("diff", *where, _PUBLISHED, _FIRST, "--where", f"tdt = '{tdt}'")
    show(archive.diff(_PUBLISHED, _FIRST, where=f"tdt = '{tdt}'"))

    show("\nPut in: darks that rise by 0.02% a revolution, a response that rises by 0.02 an hour, and ISO/IRAS = 1.12.")
    command("ingest", *where, "--catalog", "iras", files / "iras.csv")
    archive.ingest_catalog("iras", files / "iras.csv")
    for name, (summary, columns) in _STUDIES.items():
        command("study", *where, name, "--plot", folder / f"{name}.png")
        archive.study(name, cal=_FIRST, plot=folder / f"{name}.png", overwrite=True)
        show(f"Its plot is saved. From {summary}:")
        show(_of_lws(archive.study(summary, cal=_FIRST), columns.split()))

    show("\nA second calibration set: darks averaged over the mission, in place of each observation's own.")
    command("cal", "derive", *where, _SECOND, "lcdk", "--recipe")
    archive.cal_derive(_SECOND, "lcdk", base=_FIRST, replace=True)
    command("cal", "import", *where, _SECOND, files / "fixed-dark.toml")
    archive.cal_import(_SECOND, files / "fixed-dark.toml")
    command("process", *where, "--cal", _SECOND)
    show(_summary(archive.process(_SECOND)))
    command("diff", *where, _FIRST, _SECOND, "--where", f"tdt = '{tdt}'")
    show(archive.diff(_FIRST, _SECOND, where=f"tdt = '{tdt}'"))

    show("\nTo look at all of this in a browser, and to mask data by eye:")
    command("explore", *where)
