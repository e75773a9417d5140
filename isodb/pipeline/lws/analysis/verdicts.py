"""What `lws_checks` found, for the points and lines of each detector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.pipeline.lws.analysis.points import Part, whole
from isodb.pipeline.step import Inputs
from isodb.schema.lws.analysis import CHECKED, CHECKS

_KEYS = [column.name for column in CHECKED]


class Verdict(NamedTuple):
    """The sizes are shares of the flux, and 0 where they are not known."""

    problems: str | None = None
    fringe: float = 0.0
    scale_err: float = 0.0
    response_err: float = 0.0


def of_parts(inputs: Inputs, parts: Sequence[Part]) -> list[Verdict]:
    """For each part, which is of one detector, that detector's verdict."""
    rows = inputs.table(CHECKS.name, [*_KEYS, *Verdict._fields]).to_pylist() if inputs.has(CHECKS.name) else []
    known = {
        tuple(row[name] for name in _KEYS): Verdict(row["problems"], *(row[name] or 0 for name in Verdict._fields[1:]))
        for row in rows
    }
    return [known.get(part.key(_KEYS), Verdict()) for part in parts]


def joined(inputs: Inputs, rows: pl.DataFrame) -> pl.DataFrame:
    """Points with their detector's `problems`, and with its error of scale in `flux_sys_err`."""
    spectra = whole(rows)
    parts = spectra.parts(_KEYS)
    found = of_parts(inputs, parts)
    owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    scale = np.array([verdict.scale_err for verdict in found])[owner] * spectra["flux"]
    systematic = pl.Series("flux_sys_err", np.hypot(spectra["flux_sys_err"], scale), nan_to_null=True)
    problems = pl.Series("problems", [verdict.problems for verdict in found], pl.String).gather(owner)
    return rows.drop("flux_sys_err").hstack([systematic, problems])
