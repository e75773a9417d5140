"""What `lws_checks` found, for the points and lines of each detector."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, Ints, spread
from isodb.engine.step import Inputs
from isodb.pipeline import problems
from isodb.pipeline.frames import runs
from isodb.pipeline.lws.analysis.points import DETECTOR
from isodb.schema.lws.analysis import CHECKS

_SIZES = ("fringe", "scale_err", "response_err", "line_loss", "line_err")


def of_rows(inputs: Inputs, rows: pl.DataFrame) -> pl.DataFrame:
    """For each row, its detector's `problems` as bits, and the sizes as shares of the flux; 0 where unknown."""
    checks = inputs.frame(CHECKS.name, [*DETECTOR[1:], *_SIZES, "problems"])
    checks = checks.with_columns(problems=problems.of_texts(checks["problems"]))
    found = rows.select(DETECTOR).join(checks, DETECTOR, "left", nulls_equal=True, maintain_order="left")
    return found.select(pl.col("problems", *_SIZES).fill_null(0))


class Judged(NamedTuple):
    """What the checks add to the points of each position and detector."""

    detectors: Ints  # their edges
    problems: Ints  # by detector
    systematic: Floats  # by point: `flux_sys_err`, with its detector's error of scale


def judged(inputs: Inputs, rows: pl.DataFrame) -> Judged:
    """Of the points of a stage."""
    detectors = runs(rows, DETECTOR)
    found = of_rows(inputs, rows[detectors[:-1]])
    scale = spread(found["scale_err"].to_numpy(), detectors) * rows["flux"].to_numpy()
    return Judged(detectors, found["problems"].to_numpy(), np.hypot(rows["flux_sys_err"].to_numpy(), scale))
