"""`isodb plot` and `isodb export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, CalOption, SettingsOption
from isodb.errors import UsageError

SubjectArgument = Annotated[
    str | None, typer.Argument(metavar="[TDT]", help="Observation number, or the name of an ingested spectrum.")
]
TargetOption = Annotated[str | None, typer.Option(metavar="NAME", help="All that the archive has on this object.")]
RasterOption = Annotated[str | None, typer.Option(metavar="POINT,LINE", help="One raster position.")]
DetectorOption = Annotated[str | None, typer.Option(metavar="NAME", help="One detector.")]
InstrumentOption = Annotated[str | None, typer.Option(metavar="NAME", help="Where several observed together.")]


def _choice(raster: str | None, detector: str | None, instrument: str | None, settings: list[str] | None) -> Any:
    position = common.pair(raster, "--raster", "2,1") if raster else None
    return {"raster": position, "detector": detector, "instrument": instrument, "settings": common.named(settings)}


def _target_name(tdt: str | None, target: str | None, choice: dict[str, Any]) -> str | None:
    """The target or ingested spectrum that is meant; None if it is an observation."""
    name = target if target is not None or tdt is None or tdt.isdecimal() else tdt
    if (tdt is None) == (target is None):
        raise UsageError("give a TDT, the name of an ingested spectrum, or --target NAME")
    if name is not None and any(choice[option] for option in ("raster", "detector", "instrument")):
        raise UsageError("--raster, --detector and --instrument go with a TDT")
    return name


def plot(
    tdt: SubjectArgument = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Image file; by default TDT.png.")] = None,
    view: Annotated[str | None, typer.Option(metavar="NAME", help="What to show; an unknown name lists them.")] = None,
    raster: RasterOption = None,
    detector: DetectorOption = None,
    instrument: InstrumentOption = None,
    settings: SettingsOption = None,
    target: TargetOption = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Plot an observation's spectrum or map, or an earlier level; or an object's spectral energy distribution."""
    from isodb.output.saving import file_stem

    opened = common.open_archive(archive)
    choice = _choice(raster, detector, instrument, settings)
    name = _target_name(tdt, target, choice)
    cal = common.chosen_set(opened, cal)
    output = output or Path(f"{file_stem(name or str(tdt))}.png")
    if name is None:
        opened.plot(str(tdt), output, cal=cal, view=view, overwrite=overwrite, **choice)
    else:
        opened.plot_target(name, output, cal=cal, view=view, overwrite=overwrite, settings=choice["settings"])
    print(output)


def export(
    tdt: SubjectArgument = None,
    product: Annotated[str | None, typer.Argument(metavar="[PRODUCT]", help="An unknown name lists them.")] = None,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default <product><TDT>.fits.")] = None,
    duckdb: Annotated[Path | None, typer.Option(metavar="FILE", help="Write all views, for plain DuckDB.")] = None,
    overwrite: common.OverwriteOption = False,
    raster: RasterOption = None,
    detector: DetectorOption = None,
    instrument: InstrumentOption = None,
    settings: SettingsOption = None,
    target: TargetOption = None,
) -> None:
    """Write an observation's spectrum or map, or an earlier level, as FITS. For a query, see `isodb sql -o`."""
    opened = common.open_archive(archive)
    choice = _choice(raster, detector, instrument, settings)
    if duckdb is not None and not any((tdt, target, cal, output, *choice.values())):
        opened.export_duckdb(duckdb, overwrite=overwrite)
        print(duckdb)
        return
    if duckdb is not None or (tdt, target) == (None, None):
        raise UsageError("give a TDT or --target NAME, or --duckdb FILE alone")
    if target is not None and product is None:  # the one word is then the product
        tdt, product = None, tdt
    name = _target_name(tdt, target, choice)
    cal = common.chosen_set(opened, cal)
    if name is None:
        print(opened.export(str(tdt), product, output, cal=cal, overwrite=overwrite, **choice))
    else:
        print(opened.export_target(name, product, output, cal=cal, settings=choice["settings"], overwrite=overwrite))
