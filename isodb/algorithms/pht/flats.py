"""The four flat fields that a map gives of itself (section 5.5).

Each takes a level with `pixel` and `value`, in time order, and gives the factor of each row. All keep the pixels' mean
level, so that no single pixel sets the flux scale.
"""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, divide
from isodb.algorithms.projection import Overlaps

_VALUE = pl.col("value")


def _to_common(rows: pl.DataFrame, level: pl.Expr) -> Floats:
    own = pl.col("level")
    levels = rows.group_by("pixel").agg(level=level).select("pixel", factor=own.mean() / own)
    return rows.join(levels, on="pixel", how="left", maintain_order="left")["factor"].to_numpy()


def first_quartile(rows: pl.DataFrame) -> Floats:
    """<Q> / Q of each pixel's first quartile."""
    return _to_common(rows, _VALUE.quantile(0.25, "linear"))


def partial(rows: pl.DataFrame, chosen: pl.Expr) -> Floats:
    """From the mean of each pixel's `chosen` rows, which should all see the same brightness."""
    return _to_common(rows, _VALUE.filter(chosen).mean())


def median_filtered(rows: pl.DataFrame, width: int) -> Floats:
    """The inverse of each pixel's running median over `width` plateaus, scaled to keep the total of all values."""
    baseline = _VALUE.rolling_median(width, min_samples=1, center=True).over("pixel")
    return rows.select(_VALUE.sum() / (_VALUE / baseline).sum() / baseline).to_series().to_numpy()


def central(rows: pl.DataFrame, shared: Overlaps) -> Floats:
    """From each pixel's own map: its mean quotient to the first pixel's, over the cells that all of them cover."""
    good = rows["value"].is_not_null().to_numpy()
    numbers, pixel = np.unique(rows["pixel"].to_numpy(), return_inverse=True)
    weight = shared.area * (good * rows["exposure"].to_numpy())[shared.pixel]
    n_cells = shared.cell.max(initial=0) + 1
    total, summed = (
        np.bincount(pixel[shared.pixel] * n_cells + shared.cell, values, len(numbers) * n_cells).reshape(-1, n_cells)
        for values in (weight, weight * np.nan_to_num(rows["value"].to_numpy())[shared.pixel])
    )
    alive = total.any(axis=1)
    common = (total[alive] > 0).all(axis=0) & alive.any()
    if not common.any():
        return np.full(len(rows), np.nan)
    images = divide(summed, total)[:, common]
    quotients = divide(images, images[alive][0]).mean(axis=1)
    return divide(quotients[alive].mean(), quotients)[pixel]
