"""The positions and detectors of a batch, which the checks judge one by one."""

import numpy as np
import polars as pl

from isodb.algorithms.arrays import (
    Bools,
    Floats,
    owners,
    spread,
    sums,
)
from isodb.engine.step import Inputs
from isodb.pipeline.frames import codes, runs
from isodb.pipeline.lws.analysis import points
from isodb.pipeline.lws.analysis.points import DETECTOR, SPECTRUM
from isodb.pipeline.lws.analysis.settings import ChecksSettings
from isodb.pipeline.lws.analysis.stretches import Continua


class Detectors:
    """Each position and detector of a batch that has points. The arrays have a value for each."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.settings = inputs.settings(ChecksSettings)
        self.continua = Continua(inputs)
        self.points = runs(self.continua.rows, DETECTOR)  # edges
        self.keys = self.continua.rows.select(DETECTOR)[self.points[:-1]]
        self.observation, self.number = codes(self.keys["tdt"]), codes(self.keys["detector"])
        self.spectrum = owners(runs(self.keys, SPECTRUM))
        self.is_grating = points.is_grating(self.keys)

    def total(self, values: Floats | Bools, keys: list[str]) -> Floats:
        """For each: the sum over all that agree with it in these keys."""
        bounds = runs(self.keys, keys)
        return spread(sums(values, bounds), bounds)

    def largest(self, table: str, value: pl.Expr, keys: list[str]) -> Floats:
        """For each: the largest value among another table's rows that agree with it in these keys; else 0."""
        if not self.inputs.has(table):
            return np.zeros(len(self.keys))
        rows = self.inputs.frame(table, [*keys[1:], value.meta.output_name()])
        found = rows.group_by(keys).agg(largest=value.cast(pl.Float64).max())
        found = self.keys.join(found, keys, "left", nulls_equal=True, maintain_order="left")
        return found["largest"].fill_null(0).to_numpy()
