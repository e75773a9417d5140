"""What all plots share."""

from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from isodb.errors import UsageError
from isodb.schema.lws import DETECTORS

COLOURS = dict(zip(DETECTORS, map(colormaps["tab10"], range(len(DETECTORS))), strict=True))


def new_figure(title: str, simulated: bool, size: tuple[float, float]) -> Figure:
    figure = Figure(size, layout="constrained")
    figure.suptitle(title + ("  [SIMULATED]" if simulated else ""), parse_math=False)
    return figure


def save(figure: Figure, path: Path) -> Path:
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise UsageError(f"{path}: a plot's name must end in .png, .pdf, .svg or another format of matplotlib")
    try:
        figure.savefig(path, dpi=120)
    except OSError as error:
        raise UsageError(f"{path}: cannot be written: {error.strerror}") from error
    return path
