"""What all plots share."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from isodb.errors import UsageError
from isodb.output.saving import draft_of

WAVELENGTH_LABEL = "Wavelength (µm)"
FLUX_LABEL = "Flux density (W cm$^{-2}$ µm$^{-1}$)"
JANSKY_LABEL = "Flux density (Jy)"


class _Shown(Figure):
    """A notebook shows a plain figure only once pyplot has made one."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=90)
        return file.getvalue()


def new_figure(title: str, simulated: bool, size: tuple[float, float]) -> Figure:
    """An empty figure of `size` inches, whose title says so if its data are simulated."""
    figure = _Shown(size, layout="constrained")
    figure.suptitle(title + ("  [SIMULATED]" if simulated else ""), parse_math=False)
    return figure


def add_warning(figure: Figure, problems: str | None) -> None:
    """Name the problems of what a figure shows, under its title."""
    if problems:
        figure.suptitle(f"{figure.get_suptitle()}\nMay be wrong: {problems}", parse_math=False, color="firebrick")


def panels(title: str, simulated: bool, n: int, labels: tuple[str, str], columns: int | None = None) -> list[Axes]:
    """A new figure's n panels, with one label for all x axes and one for all y axes."""
    columns = min(columns or math.ceil(math.sqrt(n)), n)
    rows = math.ceil(n / columns)
    figure = new_figure(
        title, simulated, (11.0, 5.0) if n == 1 else (max(3.6 * columns, 12), 1.2 + 2.1 * max(rows, 1.5))
    )
    figure.supxlabel(labels[0], fontsize="medium")
    figure.supylabel(labels[1], fontsize="medium")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(n)]


def figure_of(axes: Sequence[Axes], legend: bool = False) -> Figure:
    """The figure of these panels, with one legend for all if asked."""
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    named = {label: handle for own in axes for handle, label in zip(*own.get_legend_handles_labels(), strict=True)}
    if legend and named:
        figure.legend(named.values(), named, loc="outside right center", frameon=False, fontsize="small")
    return figure


def with_gaps(wavelength: ArrayLike, flux: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A spectrum in rising wavelength, with NaN in its gaps so that no line is drawn across them."""
    x = np.asarray(wavelength, float)
    y = np.asarray(flux, float)
    steps = np.diff(np.log(x))
    gaps = np.flatnonzero(steps > max(10 * np.median(steps), 0.005)) + 1 if len(steps) else np.zeros(0, int)
    return np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)


def logarithmic_wavelengths(axes: Axes) -> None:
    """With plain numbers on the axis. A range of less than a factor of three stays linear."""
    low, high = axes.dataLim.intervalx
    if high > 3 * low > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())


def save(figure: Figure, path: Path, overwrite: bool) -> Path:
    """Write the figure in the format that the name ends in, and return the path."""
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise UsageError(f"{path}: a plot's name must end in .png, .pdf, .svg or another format of matplotlib")
    with draft_of(path, overwrite) as draft:
        figure.savefig(draft, dpi=120)
    return path
