"""What ISOCAM's plots share."""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from isodb.algorithms.arrays import Floats
from isodb.output.figures import new_figure
from isodb.products.subject import Subject

MOST_PANELS = 9


def some_of(parts: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """As many of the parts as a figure has room for, evenly spread."""
    return [parts[n] for n in np.linspace(0, len(parts) - 1, min(len(parts), MOST_PANELS)).round().astype(int)]


def title_of(subject: Subject, rows: pl.DataFrame) -> tuple[str, bool]:
    """A figure's title, and whether its data are simulated. An ingested cube belongs to no set."""
    title = subject.title if "cal_set" in rows.columns else subject.title.removesuffix(f", set {subject.cal_set}")
    return title, subject.observation["simulated"]


def draw_arrays(title: str, simulated: bool, panels: Mapping[str, tuple[Floats, str]]) -> Figure:
    """Images in the array's own pixels, each with its unit."""
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(title, simulated, (max(4.6 * columns, 7), 0.6 + 3.9 * rows))
    for number, (heading, (image, unit)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number, xlabel="x", ylabel="y")
        bar = figure.colorbar(axes.imshow(image, origin="lower", interpolation="nearest"), ax=axes, shrink=0.85)
        bar.set_label(unit, parse_math=False)
        axes.set_title(heading, fontsize="medium", parse_math=False)
    return figure
