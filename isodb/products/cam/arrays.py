"""Columns that hold one of ISOCAM's images in each row."""

import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.schema.cam.instrument import SIDE


def as_images(column: pl.Series) -> Floats:
    """By row, y and x, with NaN for NULL."""
    return column.explode().to_numpy().reshape(-1, SIDE, SIDE)
