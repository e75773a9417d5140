"""Commands that bring data in and process it."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, CalOption, WhereOption, say
from isodb.errors import UsageError

if TYPE_CHECKING:
    from isodb.ingest.report import IngestReport


def demo(archive: ArchiveOption = Path("iso-demo")) -> None:
    """Simulate a small mission, process it, and show what isodb does."""
    from isodb.demo import run_demo

    run_demo(archive, print)


def simulate(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="Gets raw/, cal/, iras.csv and the truth.")],
    aot: Annotated[str, typer.Option(help="Observing mode; an unknown one lists them.")] = "L01",
    count: Annotated[int, typer.Option(help="Observations.")] = 1,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    revolution: Annotated[int | None, typer.Option(help="One revolution, instead of the whole mission.")] = None,
    scans: Annotated[int, typer.Option(help="Scans of each range.")] = 4,
    ramp_seconds: Annotated[float, typer.Option(help="0.5 or 0.25.")] = 0.5,
    raster: Annotated[str, typer.Option(metavar="POINTSxLINES", help="Raster size.")] = "1x1",
    photometry: Annotated[bool, typer.Option("--photometry", help="L02 with the grating at rest.")] = False,
    gaps: Annotated[int, typer.Option(help="Telemetry gaps in each observation.")] = 0,
    dark_trend: Annotated[float, typer.Option(help="Relative change of the darks per revolution.")] = 2e-4,
    drift: Annotated[float, typer.Option(help="Rise of the response per hour since a bias boost.")] = 0.02,
    iras_ratio: Annotated[float, typer.Option(help="ISO over IRAS, for the catalogue iras.csv.")] = 1.12,
    settings: common.SettingsOption = None,
) -> None:
    """Write simulated raw and calibration files, and the truth behind them."""
    from isodb import simulate as simulator

    tdts = simulator.simulate(
        out,
        aot,
        count,
        seed,
        revolution=revolution,
        scans=scans,
        ramp_seconds=ramp_seconds,
        raster=common.pair(raster, "--raster", "3x2"),
        photometry=photometry,
        gaps=gaps,
        dark_trend=dark_trend,
        drift=drift,
        iras_ratio=iras_ratio,
        settings=common.named(settings),
    )
    print("\n".join(tdts))
    say(f"Wrote {len(tdts)} simulated observations to {out}")


def ingest(
    paths: Annotated[list[Path] | None, typer.Argument(metavar="PATH...", help="FITS files, folders and tars.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    replace: Annotated[bool, typer.Option("--replace", help="Use these files even if they are not newer.")] = False,
    spectrum: Annotated[Path | None, typer.Option(metavar="FILE", help="A spectrum of your own.")] = None,
    target: Annotated[str | None, typer.Option(metavar="NAME", help="The spectrum's target.")] = None,
    flux_unit: Annotated[str | None, typer.Option(metavar="U", help="Of the fluxes; overrules the file.")] = None,
    wavelength_unit: Annotated[str | None, typer.Option(metavar="U", help="Overrules the file.")] = None,
    columns: Annotated[str | None, typer.Option(metavar="X,Y[,ERR]", help="Its columns; or ROLE=NAME,...")] = None,
    instrument: Annotated[str | None, typer.Option(metavar="NAME", help="What took the spectrum.")] = None,
    position: Annotated[tuple[float, float] | None, typer.Option(metavar="RA DEC", help="J2000 degrees.")] = None,
    catalog: Annotated[str | None, typer.Option(metavar="NAME", help="PATH is a source list of this name.")] = None,
    band: Annotated[str | None, typer.Option(metavar="NAME", help="PATH is this band's response curve.")] = None,
    own: Annotated[str | None, typer.Option(metavar="NAME", help="PATH is any table, for the view own_NAME.")] = None,
    response: Annotated[str | None, typer.Option(metavar="photon|energy", help="What the curve is per.")] = None,
    reference_wavelength: Annotated[float | None, typer.Option(metavar="UM", help="Where the band quotes.")] = None,
    solid_angle: Annotated[str | None, typer.Option(metavar="SR", help="For a surface brightness.")] = None,
    equinox: Annotated[str | None, typer.Option(metavar="B1950", help="Of the source list's positions.")] = None,
    table: Annotated[str | None, typer.Option(metavar="NAME|N", help="One of the file's tables.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show how your own table is understood.")] = False,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
    accept_bad_checksum: common.BadChecksumOption = False,
    encoding: common.EncodingOption = None,
) -> None:
    """Store ISO files as tables, creating the archive if need be; or a spectrum, source list, band or table."""
    opened = common.open_archive(archive)
    names = columns.split(",") if columns else None
    paths = paths or []
    # Which options go with which kind of input.
    allowed = (
        (
            (target, instrument, position, solid_angle),
            spectrum,
            "--target, --instrument, --position and --solid-angle need --spectrum",
        ),
        ((response, reference_wavelength), band, "--response and --reference-wavelength need --band"),
        ((wavelength_unit,), spectrum or band, "--wavelength-unit needs --spectrum or --band"),
        ((flux_unit,), spectrum or catalog, "--flux-unit needs --spectrum or --catalog"),
        ((equinox,), catalog, "--equinox needs --catalog"),
        (
            (columns, table, encoding, dry_run or None),
            spectrum or band or catalog,
            "--columns, --table, --encoding and --dry-run need --spectrum, --band or --catalog",
        ),
    )
    for options, kind, message in allowed:
        if kind is None and any(option is not None for option in options):
            raise UsageError(message)
    kinds = [kind for kind in (spectrum, catalog, band, own) if kind is not None]
    if len(kinds) > 1 or (len(paths) != (spectrum is None) if kinds else not paths) or (spectrum and target is None):
        raise UsageError(
            "give PATH..., or --spectrum FILE --target NAME, or NAME FILE after --catalog, --band or --own"
        )
    shared: dict[str, Any] = {"replace": replace, "accept_bad_checksum": accept_bad_checksum}
    shared |= {"columns": names, "table": table, "dry_run": dry_run, "encoding": encoding}
    if spectrum and target is not None:
        report = opened.ingest_spectrum(
            spectrum,
            target,
            flux_unit=flux_unit,
            wavelength_unit=wavelength_unit,
            instrument=instrument,
            position=position,
            solid_angle=solid_angle,
            **shared,
        )
    elif catalog is not None:
        report = opened.ingest_catalog(catalog, paths[0], equinox=equinox, flux_unit=flux_unit, **shared)
    elif own is not None:
        del shared["columns"]
        report = opened.ingest_own(own, paths[0], **shared)
    elif band is not None:
        report = opened.ingest_band(
            band,
            paths[0],
            reference_wavelength=reference_wavelength,
            response=response,
            wavelength_unit=wavelength_unit,
            **shared,
        )
    else:
        with common.progress_bar("Ingesting") as progress:
            report = opened.ingest(
                paths,
                replace=replace,
                progress=progress,
                workers=workers,
                scheduler=scheduler,
                accept_bad_checksum=accept_bad_checksum,
            )
    if dry_run:
        common.finish_dry_run(report.understood, report.failed)
    else:
        _finish_ingest(report)


def search(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The same as --target.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    target: Annotated[str | None, typer.Option(metavar="NAME", help="The proposer's name for the target.")] = None,
    position: Annotated[tuple[float, float] | None, typer.Option(metavar="RA DEC", help="J2000 degrees.")] = None,
    radius: Annotated[float, typer.Option(metavar="ARCSEC", help="Around that position.")] = 60.0,
    instrument: Annotated[str | None, typer.Option(metavar="NAME", help="CAM, LWS, PHT or SWS.")] = None,
    aot: Annotated[str | None, typer.Option(help="Observing template, such as L01.")] = None,
    limit: Annotated[int | None, typer.Option(help="List only the first so many.")] = None,
    url: Annotated[str | None, typer.Option(help="A mirror's TAP address, instead of ESA's.")] = None,
    form: common.FormatOption = common.Format.table,
    output: common.OutputOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Find observations in ESA's log. `isodb fetch` takes the result, as a file or through a pipe."""
    if name is not None and target is not None:
        raise UsageError("give the target once")
    found = common.open_archive(archive).search(
        target or name, position=position, radius=radius, instrument=instrument, aot=aot, limit=limit, url=url
    )
    common.print_result(found, form, output, overwrite)
    if not len(found):
        say("Found no observation. The log has the names that proposers gave, so --position finds more than a name")


def _named_tdts(words: list[str]) -> Iterator[str]:
    """A word is a TDT, or a file that lists some, or - for standard input."""
    for word in words:
        if word == "-" or (not word.isdecimal() and Path(word).is_file()):
            from isodb.files.sources import Source
            from isodb.ingest.search import listed_tdts

            data = sys.stdin.buffer.read() if word == "-" else Path(word).read_bytes()
            yield from listed_tdts(Source("standard input" if word == "-" else word, data))
        else:
            yield word


def fetch(
    tdts: Annotated[
        list[str], typer.Argument(metavar="TDT...", help="Observation numbers; a file of them, or - for a pipe.")
    ],
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    level: Annotated[str, typer.Option(help="ESA's product level, such as BASIC_SCIENCE or STANDALONE.")] = "ALL",
    url: Annotated[str | None, typer.Option(help="A mirror's data address, instead of ESA's.")] = None,
    keep: Annotated[Path | None, typer.Option(metavar="DIR", help="For calibration files that come along.")] = None,
    accept_bad_checksum: common.BadChecksumOption = False,
) -> None:
    """Download observations from ESA's archive, and ingest them."""
    wanted = list(_named_tdts(tdts))
    with common.progress_bar("Fetching") as progress:
        report = common.open_archive(archive).fetch(
            wanted, level=level, url=url, progress=progress, keep=keep, accept_bad_checksum=accept_bad_checksum
        )
    _finish_ingest(report)


def _finish_ingest(report: "IngestReport") -> None:
    print(
        f"Files: {len(report.ingested)} ingested, {len(report.unchanged)} already there, "
        f"{len(report.skipped)} skipped, {len(report.failed)} failed"
    )
    common.finish(report.failed)


def process(
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    where: WhereOption = None,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print what would be computed, and why.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Compute the results that a calibration set calls for, reusing all that are stored."""
    opened = common.open_archive(archive)
    cal = common.chosen_set(opened, cal)
    with common.progress_bar("Processing") as progress:
        report = opened.process(
            cal, where=where, workers=workers, dry_run=dry_run, progress=progress, scheduler=scheduler
        )
    if as_json:
        print(json.dumps({name: value for name, value in asdict(report).items() if dry_run or name != "plan"}))
    elif report.computed or report.reused:
        if report.plan:
            common.print_records([asdict(step) for step in report.plan])
            print()
        from isodb.schema import DERIVED

        label = "to compute" if dry_run else "computed"
        common.print_records(
            [
                {"table": name, label: report.computed.get(name, 0), "reused": report.reused.get(name, 0)}
                for name in dict.fromkeys([*DERIVED, *report.reused, *report.computed])
                if name in report.computed or name in report.reused
            ]
        )
    elif not report.failed:
        say("No observation to process")
    if any("calibration" in failure.cause for failure in report.failed):
        say("`isodb cal needs` lists all the calibration that is lacking, at once")
    common.finish(report.failed)
