"""`isodb plot` and `isodb export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from isodb.cli import common
from isodb.cli.common import DEFAULT_ARCHIVE, ArchiveOption, CalOption, SettingsOption, TdtArgument
from isodb.errors import UsageError

RasterOption = Annotated[str | None, typer.Option(metavar="POINT,LINE", help="One raster position.")]
DetectorOption = Annotated[str | None, typer.Option(metavar="NAME", help="One detector.")]
InstrumentOption = Annotated[str | None, typer.Option(metavar="NAME", help="Where several observed together.")]


def _choice(raster: str | None, detector: str | None, instrument: str | None, settings: list[str] | None) -> Any:
    position = common.pair(raster, "--raster", "2,1") if raster else None
    return {"raster": position, "detector": detector, "instrument": instrument, "settings": common.named(settings)}


def plot(
    tdt: TdtArgument,
    archive: ArchiveOption = DEFAULT_ARCHIVE,
    cal: CalOption = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Image file; by default TDT.png.")] = None,
    view: Annotated[str | None, typer.Option(metavar="NAME", help="What to show; an unknown name lists them.")] = None,
    raster: RasterOption = None,
    detector: DetectorOption = None,
    instrument: InstrumentOption = None,
    settings: SettingsOption = None,
) -> None:
    """Plot an observation's spectrum or map, or an earlier level."""
    opened, choice = common.open_archive(archive), _choice(raster, detector, instrument, settings)
    output = output or Path(f"{tdt}.png")
    opened.plot(tdt, output, cal=common.chosen_set(opened, cal), view=view, **choice)
    print(output)


def export(
    tdt: Annotated[str | None, typer.Argument(metavar="[TDT]", help="Observation number.")] = None,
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
) -> None:
    """Write an observation's spectrum or map, or an earlier level, as FITS. For a query, see `isodb sql -o`."""
    opened, choice = common.open_archive(archive), _choice(raster, detector, instrument, settings)
    if duckdb is not None and not any((tdt, cal, output, *choice.values())):
        opened.export_duckdb(duckdb, overwrite=overwrite)
        print(duckdb)
        return
    if tdt is None or duckdb is not None:
        raise UsageError("give a TDT, or --duckdb FILE alone")
    print(opened.export(tdt, product, output, cal=common.chosen_set(opened, cal), overwrite=overwrite, **choice))
